package ledger

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
)

type appender interface {
	Append(ctx context.Context, m events.Message, after uint64) (uint64, error)
}

// A Decision returns the event to append, nil if there is nothing to do, or a refusal.
// It may be called several times, each as by [Ledger.View].
type Decision func(st *grant.State, now time.Time) (events.Data, error)

// Always decides on d, whatever the state.
func Always(d events.Data) Decision {
	return func(*grant.State, time.Time) (events.Data, error) { return d, nil }
}

// Append decides against a subject's newest state and stores the result, guarded by the
// subject's last sequence. On a conflict it reads on and decides again. When the outcome of
// a write is unclear it reads back, so one call never stores two events.
//
// After nil, the event is on disk and in the ledger, and a token that it ends works at no gate. After an "unavailable" refusal it may yet land.
func (l *Ledger) Append(ctx context.Context, signer *events.Signer, subject events.Subject, actor string, decide Decision) error {
	var decided events.Data
	err := l.appendOnce(ctx, signer, subject, actor, func(st *grant.State, now time.Time) (_ events.Data, err error) {
		decided, err = decide(st, now)
		return decided, err
	})
	// Whoever is told that it is revoked already relies on that as much as whoever revoked it.
	revokedAlready := refusal.CodeOf(err) == refusal.Conflict && subject.Kind() == events.KindSession && l.Session(subject.Key()).Status == grant.Revoked
	if revokedAlready || (err == nil && endsAToken(decided)) {
		return cmp.Or(l.WaitOutLeases(ctx), err)
	}
	return err
}

// WaitOutLeases returns once no gate can miss what this ledger has read.
func (l *Ledger) WaitOutLeases(ctx context.Context) error {
	if l.Leases == nil {
		return nil
	}
	if err := l.Leases.WaitOutLeases(ctx, l.Seq()); err != nil {
		return refusal.LogDown(err)
	}
	return nil
}

func endsAToken(d events.Data) bool {
	switch d.(type) {
	case events.GrantRevoked, events.GrantClaimed, events.PersonRemoved:
		return true
	}
	return false
}

func (l *Ledger) appendOnce(ctx context.Context, signer *events.Signer, subject events.Subject, actor string, decide Decision) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	w, release, err := l.lockSubject(ctx, subject)
	if err != nil {
		return refusal.LogDown(err)
	}
	defer release()

	// The first attempt trusts the ledger, since the guard catches a stale write.
	// Nothing catches a stale refusal, so that stands only on a fresh state.
	for fresh := false; ; fresh = true {
		next := l.draft(w, events.Event{Subject: subject, At: events.Now(), Actor: actor}, decide)
		if next.alreadyLanded {
			return next.err
		}
		nothingToWrite := next.err != nil || next.event.Data == nil
		if nothingToWrite && fresh {
			return next.err
		}
		if !nothingToWrite {
			m, err := signer.Seal(next.event)
			if err != nil {
				return err
			}
			err = l.write(ctx, w, m, next.after)
			if err == nil {
				continue // the next draft finds that it has landed, and whether it counted
			}
			if !errors.Is(err, events.ErrConflict) && !wait.For(ctx, retryPause) {
				return refusal.LogDown(err)
			}
		}
		if err := l.syncWithRetry(ctx, subject); err != nil {
			return err
		}
	}
}

// A draft is what one look at the state calls for.
type draft struct {
	event events.Event
	// after is the sequence that guards the write.
	after         uint64
	alreadyLanded bool
	// err is the decision's refusal, or why the event that landed was skipped.
	err error
}

func (l *Ledger) draft(w *writer, e events.Event, decide Decision) draft {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if w.landed {
		return draft{alreadyLanded: true, err: w.skipped}
	}
	data, err := decide(l.state, e.At)
	e.Data = data
	e.Prev = l.state.Head(e.Subject)
	return draft{event: e, after: l.lastSeq[e.Subject], err: err}
}

// syncWithRetry tries until ctx ends, even while NATS is away.
func (l *Ledger) syncWithRetry(ctx context.Context, subject events.Subject) error {
	for {
		err := l.Sync(ctx, subject)
		if err == nil || !wait.For(ctx, retryPause) {
			return err
		}
	}
}

func (l *Ledger) write(ctx context.Context, w *writer, m events.Message, after uint64) error {
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	if err := l.verifySameLog(ctx); err != nil {
		return err
	}
	l.mu.Lock()
	w.sentHashes[m.Hash()] = true
	store := l.store.Append
	if l.loss.hasGaps() || len(l.state.Gaps()) > 0 {
		store = l.Log.AppendPastLost
	}
	l.mu.Unlock()
	seq, err := store(ctx, m, after)
	if err != nil {
		return err
	}
	return l.WaitForSeq(ctx, seq)
}

// A writer is the turn to append to one subject. Taking turns within a process only saves
// conflicts; the guard is what keeps order. All but turn is guarded by the ledger's lock.
type writer struct {
	lock    chan struct{}
	waiting int

	sentHashes map[string]bool
	landed     bool
	skipped    error
}

func (l *Ledger) lockSubject(ctx context.Context, subject events.Subject) (*writer, func(), error) {
	l.mu.Lock()
	w := l.writers[subject]
	if w == nil {
		w = &writer{lock: make(chan struct{}, 1)}
		l.writers[subject] = w
	}
	w.waiting++
	l.mu.Unlock()
	leave := func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		w.waiting--
		if w.waiting == 0 {
			delete(l.writers, subject)
		}
	}
	select {
	case w.lock <- struct{}{}:
	case <-ctx.Done():
		leave()
		return nil, nil, ctx.Err()
	}
	l.mu.Lock()
	w.sentHashes, w.landed, w.skipped = map[string]bool{}, false, nil
	l.mu.Unlock()
	return w, func() { <-w.lock; leave() }, nil
}
