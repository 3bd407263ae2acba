package ledger

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/dev/softkey"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/internal/store/keys"
	"github.com/breakglass/breakglass/test/logbook"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// unstarted gives a ledger on an empty log of its own.
func unstarted(t *testing.T, cluster Cluster) (l *Ledger, conn *broker.Conn, api *events.Signer) {
	quiet, dir := slog.New(slog.DiscardHandler), keys.Dir(t.TempDir())
	must(dir.Generate())
	conn = must(broker.Connect(broker.Config{}, t.TempDir(), quiet))
	t.Cleanup(conn.Close)
	if cluster == nil {
		cluster = conn
	}
	l = New(must(conn.EnsureLog(t.Context())), must(dir.Keyring()), cluster, Bookmark{}, quiet)
	return l, conn, must(dir.Load(events.API))
}

func running(t *testing.T, cluster Cluster) (*Ledger, *events.Signer) {
	l, _, api := unstarted(t, cluster)
	go func() { _ = l.Run(t.Context()) }()
	return l, api
}

type appendFunc func(ctx context.Context, m events.Message, after uint64) (uint64, error)

func (f appendFunc) Append(ctx context.Context, m events.Message, after uint64) (uint64, error) {
	return f(ctx, m, after)
}

func TestUnclearAppendStoresExactlyOneEvent(t *testing.T) {
	for _, fate := range []string{"lost", "landed", "lands during the retry", "meets a stray"} {
		t.Run(fate, func(t *testing.T) {
			l, api := running(t, nil)
			ctx, log := t.Context(), l.Log

			var attempts []events.Message
			l.store = appendFunc(func(ctx context.Context, m events.Message, after uint64) (uint64, error) {
				switch attempts = append(attempts, m); {
				case len(attempts) == 1 && fate == "meets a stray":
					must(log.AppendUnguarded(ctx, events.Message{Subject: m.Subject}))
				case len(attempts) == 1 && fate == "landed":
					must(log.Append(ctx, m, after))
					fallthrough
				case len(attempts) == 1:
					return 0, errors.New("timeout")
				case fate == "lands during the retry":
					must(log.Append(ctx, attempts[0], after))
				}
				return log.Append(ctx, m, after)
			})
			subject, d := events.PersonSubject("a"), events.InviteIssued{Whose: events.Whose{User: "a"}}
			if err := l.Append(ctx, api, subject, "a", Always(d)); err != nil {
				t.Fatal(err)
			}
			stored := 0
			for m, err := range log.Read(ctx, 0, subject) {
				if must(m, err).KeyID != "" {
					stored++
				}
			}
			if stored != 1 {
				t.Errorf("%d events after %d attempts", stored, len(attempts))
			}
		})
	}
}

// oldLeader has a lease that outlasts every caller, until it is gone.
type oldLeader struct{ gone bool }

func (*oldLeader) Lease(context.Context) (time.Time, error) { return time.Now().Add(time.Hour), nil }

func (*oldLeader) CheckRestore(context.Context) error { return nil }

func (*oldLeader) EmbeddedFailure() error { return nil }

func (*oldLeader) Reconnects() uint64 { return 0 }

func (o *oldLeader) WaitOutLeases(context.Context, uint64) error {
	if o.gone {
		return nil
	}
	return context.DeadlineExceeded
}

func TestNobodyIsToldOfARevocationWhileAnOldLeaderCanHideIt(t *testing.T) {
	old := new(oldLeader)
	l, api := running(t, old)
	request, _ := logbook.Request(t, l.Keys.Installation, "a", softkey.New(logbook.Origin), events.Now())
	if err := l.Append(t.Context(), api, request.Subject, "a", Always(request.Data)); err != nil {
		t.Fatal(err)
	}
	revoke := func() error {
		return l.Append(t.Context(), api, request.Subject, "b", func(st *grant.State, now time.Time) (events.Data, error) {
			return st.SessionOn(request.Subject).Revoke("not expected", now)
		})
	}
	first, second := revoke(), revoke()
	_, all := l.RevokeAll(t.Context(), api, "b", "not expected", func(grant.Session) bool { return true })
	for _, err := range []error{first, second, all} {
		if refusal.CodeOf(err) != refusal.Unavailable {
			t.Errorf("got %v", err)
		}
	}
	old.gone = true
	if err := revoke(); refusal.CodeOf(err) != refusal.Conflict {
		t.Errorf("got %v", err)
	}
}

// lostNode gives one lease, and the connection to it is lost at once.
type lostNode struct {
	oldLeader
	leases atomic.Uint64
}

func (n *lostNode) Lease(ctx context.Context) (time.Time, error) {
	n.leases.Add(1)
	return n.oldLeader.Lease(ctx)
}

func (n *lostNode) Reconnects() uint64 { return min(n.leases.Load(), 1) }

func TestAReadIsNotBelievedOnAnotherNodesLease(t *testing.T) {
	first := new(lostNode)
	l, _ := running(t, first)
	if err := l.Sync(t.Context(), events.PersonSubject("a")); err != nil || first.leases.Load() != 2 {
		t.Errorf("it took %d leases: %v", first.leases.Load(), err)
	}
}

// cutOffLeader has no lease while it is cut off.
type cutOffLeader struct {
	oldLeader
	isCutOff atomic.Bool
}

func (c *cutOffLeader) Lease(ctx context.Context) (time.Time, error) {
	if c.isCutOff.Load() {
		return time.Time{}, errors.New("no quorum")
	}
	return c.oldLeader.Lease(ctx)
}

func TestNothingIsSentToALeaderThatIsCutOff(t *testing.T) {
	leader := new(cutOffLeader)
	l, api := running(t, leader)
	request, _ := logbook.Request(t, l.Keys.Installation, "a", softkey.New(logbook.Origin), events.Now())
	leader.isCutOff.Store(true)
	for name, write := range map[string]func(context.Context) error{
		"an event": func(ctx context.Context) error { return l.Append(ctx, api, request.Subject, "a", Always(request.Data)) },
		"a batch": func(ctx context.Context) error {
			return l.AppendUnguarded(ctx, events.Message{Subject: l.GateSubject("0")})
		},
	} {
		ctx, cancel := context.WithTimeout(t.Context(), 3*retryPause)
		err := write(ctx)
		cancel()
		if last, unread := l.Log.Last(t.Context(), events.Everything); err == nil || unread != nil || last.Seq != 0 {
			t.Errorf("%s: got %v, and the log ends at %d (%v)", name, err, last.Seq, unread)
		}
	}
}

func TestWritesThatNATSRefusesAreRetriedLessAndLessOften(t *testing.T) {
	l, api := running(t, nil)
	var attempts int
	l.store = appendFunc(func(context.Context, events.Message, uint64) (uint64, error) {
		attempts++
		return 0, &jetstream.APIError{Code: 503, ErrorCode: 10077, Description: "maximum bytes exceeded"}
	})
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
	defer cancel()
	err := l.Append(ctx, api, events.PersonSubject("a"), "a", Always(events.InviteIssued{Whose: events.Whose{User: "a"}}))
	if refusal.CodeOf(err) != refusal.Unavailable || attempts > 3 {
		t.Errorf("got %v after %d attempts", err, attempts)
	}
}
