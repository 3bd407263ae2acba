package ledger

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/wait"
)

type reconnected struct {
	oldLeader
	times atomic.Uint64
}

func (r *reconnected) Reconnects() uint64 { return r.times.Load() }

func TestAfterABreakOnlyTheSameLogIsReadOrWritten(t *testing.T) {
	ctx, leases := t.Context(), new(reconnected)
	l, conn, _ := unstarted(t, leases)
	ended := make(chan error, 1)
	go func() { ended <- l.Run(ctx) }()
	<-l.Ready()
	batch := events.Message{Subject: l.GateSubject("0"), Body: []byte("uses")}
	must(l.AppendBatch(ctx, batch))
	leases.times.Add(1)
	must(l.AppendBatch(ctx, batch))

	wantRefused := func(after string) {
		if _, err := l.AppendBatch(ctx, batch); !errors.Is(err, errDifferentLog) {
			t.Fatalf("after %s: got %v", after, err)
		}
		if err := l.syncOnce(ctx, events.KindSession.All()); !errors.Is(err, errDifferentLog) {
			t.Fatalf("after %s: a read gave %v", after, err)
		}
		if err := l.write(ctx, &writer{sentHashes: map[string]bool{}}, batch, 0); !errors.Is(err, errDifferentLog) {
			t.Fatalf("after %s: a guarded write gave %v", after, err)
		}
		if stored := must(l.Log.Last(ctx, batch.Subject)); stored.Seq != 0 {
			t.Fatalf("after %s: it was stored at %d", after, stored.Seq)
		}
	}
	if err := conn.JS.DeleteStream(ctx, events.Stream); err != nil {
		t.Fatal(err)
	}
	must(conn.EnsureLog(ctx))
	if err := <-ended; !errors.Is(err, errReplaced) {
		t.Fatal(err)
	}
	wantRefused("a new stream on the same connection")

	l.timesLost.Store(0) // as before Run has noticed
	leases.times.Add(1)
	wantRefused("a new connection")
}

func TestWhatAGateDoesNotAwaitCountsAsReadToo(t *testing.T) {
	l, _ := running(t, nil)
	<-l.Ready()
	count := events.Message{Subject: l.GateSubject("counts-0"), Body: []byte("refusals")}
	if err := l.AppendUnguarded(t.Context(), count); err != nil {
		t.Fatal(err)
	}
	await(t, "the count is the newest that was read", func() bool {
		l.mu.RLock()
		defer l.mu.RUnlock()
		return l.newestRead().Subject == count.Subject
	})
}

func TestTheLogIsRecognisedBeforeAnythingNeedsIt(t *testing.T) {
	leases := new(reconnected)
	leases.times.Add(1)
	l, _ := running(t, leases)
	await(t, "it is recognised", func() bool { return l.reconnectsWhenVerified.Load() == 1 })
}

func await(t *testing.T, what string, holds func() bool) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	for !holds() {
		if !wait.For(ctx, time.Millisecond) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}
