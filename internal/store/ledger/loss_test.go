package ledger

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/dev/softkey"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/test/logbook"
)

func (l *Ledger) setCut(through uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.loss.CutThrough = through
	l.notifyChanged()
}

func TestADamagedLedgerOnlyEndsAccess(t *testing.T) {
	ctx := t.Context()
	l, api := running(t, nil)
	<-l.Ready()
	live, _ := logbook.Request(t, l.Keys.Installation, "a", softkey.New(logbook.Origin), events.Now())
	if err := l.Append(ctx, api, live.Subject, "a", Always(live.Data)); err != nil {
		t.Fatal(err)
	}
	l.setCut(99)

	request, _ := logbook.Request(t, l.Keys.Installation, "a", softkey.New(logbook.Origin), events.Now())
	invite := events.Event{Subject: events.PersonSubject("a"), Data: events.InviteIssued{Whose: events.Whose{User: "a"}}}
	for _, e := range []events.Event{request, invite} {
		err := l.Append(ctx, api, e.Subject, "a", Always(e.Data))
		if stored := must(l.Log.Last(ctx, e.Subject)); refusal.CodeOf(err) != refusal.Unavailable || stored.Seq != 0 {
			t.Errorf("%T: got %v, stored at %d", e.Data, err, stored.Seq)
		}
	}
	if s, err := l.TrustedSession(live.Subject.Key()); err == nil || s.ID != "" {
		t.Errorf("a gate would judge by %+v", s)
	}
	if err := l.Append(ctx, api, live.Subject, "b", Always(events.GrantRevoked{Reason: "not expected"})); err != nil {
		t.Errorf("revoking: %v", err)
	}
}

func TestAJobThatDamageStopsRunsAgainOnceThatIsMended(t *testing.T) {
	l, api := running(t, nil)
	<-l.Ready()
	l.setCut(99)
	var failures atomic.Int32
	go l.Reconcile(t.Context(), func(st *grant.State, plan *Plan) {
		subject := events.PersonSubject("a")
		if plan.Subject != events.ChannelsSubject || st.Head(subject) != "" {
			return
		}
		plan.Do("invite", func(ctx context.Context) error {
			err := l.Append(ctx, api, subject, "a", func(*grant.State, time.Time) (events.Data, error) {
				return events.InviteIssued{Whose: events.Whose{User: "a"}}, nil
			})
			if err != nil {
				failures.Add(1)
			}
			return err
		})
	})
	await(t, "the job has failed", func() bool { return failures.Load() > 0 })
	l.setCut(0)
	await(t, "the job has succeeded", func() bool { return l.Seq() == 1 })
	if failures.Load() != 1 {
		t.Errorf("it failed %d times", failures.Load())
	}
}

type restoring struct{ reconnected }

func (*restoring) CheckRestore(context.Context) error { return broker.ErrRestoring }

func TestNothingIsWrittenDuringARestore(t *testing.T) {
	cluster := new(restoring)
	l, _ := running(t, cluster)
	<-l.Ready()
	cluster.times.Add(1)
	if _, err := l.AppendBatch(t.Context(), events.Message{Subject: l.GateSubject("0")}); !errors.Is(err, broker.ErrRestoring) {
		t.Errorf("got %v", err)
	}
}
