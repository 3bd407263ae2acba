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

// Append decides against a subject's newest state and stores the result, guarded by the subject's last sequence.
// On a conflict it reads on and decides again. If the outcome of a write is unclear it reads back, so one call never
// stores two events. While the log is damaged, it refuses any event that [safeWhileDamaged] does not list.
//
// After nil, the event is on disk and in the ledger, and a token that it ends works at no gate.
// After an "unavailable" refusal, the event may still be stored.
func (l *Ledger) Append(ctx context.Context, signer *events.Signer, subject events.Subject, actor string, decide Decision) error {
	endedAccess, err := l.appendOnce(ctx, signer, subject, actor, decide)
	// Someone who is told that a session is already revoked relies on that as much as the one who revoked it.
	alreadyRevoked := refusal.CodeOf(err) == refusal.Conflict && subject.Kind() == events.KindSession && l.Session(subject.Key()).Status == grant.Revoked
	if endedAccess || alreadyRevoked {
		return cmp.Or(l.WaitOutLeases(ctx), err)
	}
	return err
}

// WaitOutLeases returns once no gate can miss what this ledger has read.
func (l *Ledger) WaitOutLeases(ctx context.Context) error {
	if err := l.cluster.WaitOutLeases(ctx, l.Seq()); err != nil {
		return refusal.LogDown(err)
	}
	return nil
}

func (l *Ledger) appendOnce(ctx context.Context, signer *events.Signer, subject events.Subject, actor string, decide Decision) (endedAccess bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	w, release, err := l.lockSubject(ctx, subject)
	if err != nil {
		return false, refusal.LogDown(err)
	}
	defer release()

	// The first attempt trusts the ledger, since the guard catches a stale write.
	// Nothing catches a stale refusal, so that stands only on a fresh state.
	var pause time.Duration
	for fresh := false; ; fresh = true {
		next := l.draft(w, events.Event{Subject: subject, At: events.Now(), Actor: actor}, decide)
		if next.landed != nil {
			return next.landed.endedAccess, next.landed.skipped
		}
		nothingToWrite := next.err != nil || next.event.Data == nil
		if nothingToWrite && fresh {
			return false, next.err
		}
		if !nothingToWrite {
			m, err := signer.Seal(next.event)
			if err != nil {
				return false, err
			}
			err = l.write(ctx, w, m, next.after)
			if err == nil {
				continue // the next draft finds that it has landed, and whether it counted
			}
			pause = pauseAfter(err, pause)
			if !errors.Is(err, events.ErrConflict) && !l.pauseToRetry(ctx, pause) {
				return false, l.unavailable(err)
			}
		}
		if err := l.syncWithRetry(ctx, subject); err != nil {
			return false, err
		}
	}
}

// A draft is what one look at the state calls for.
type draft struct {
	event events.Event
	// after is the sequence that guards the write.
	after uint64
	// err is the decision's refusal.
	err error
	// landed is set instead of the rest, if an earlier attempt has been stored.
	landed *landing
}

// A landing is what the fold made of an event that this ledger wrote.
type landing struct {
	skipped     error
	endedAccess bool
}

func (l *Ledger) draft(w *writer, e events.Event, decide Decision) draft {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if w.landed != nil {
		return draft{landed: w.landed}
	}
	data, err := decide(l.state, e.At)
	if damage := l.Damaged(); damage != nil && err == nil && data != nil && !safeWhileDamaged(data) {
		return draft{err: damage}
	}
	e.Data = data
	e.Prev = l.state.Head(e.Subject)
	return draft{event: e, after: l.lastSeq[e.Subject], err: err}
}

// syncWithRetry tries until ctx ends, even while NATS is away.
func (l *Ledger) syncWithRetry(ctx context.Context, subject events.Subject) error {
	for {
		err := l.Sync(ctx, subject)
		if err == nil || !l.pauseToRetry(ctx, retryPause) {
			return err
		}
	}
}

// AwaitWritable returns once a write is worth sending. A leader that is cut off keeps every write that it is sent, and
// afterwards takes 2 s to undo each, so none is sent without a lease. Creating a consumer counts as a write.
func (l *Ledger) AwaitWritable(ctx context.Context) error {
	if err := l.cluster.EmbeddedFailure(); err != nil {
		return err
	}
	for {
		_, err := l.cluster.Lease(ctx)
		if err == nil {
			return l.verifySameLog(ctx)
		}
		if !l.Log.Connected() || !wait.For(ctx, retryPause) {
			return err
		}
	}
}

func (l *Ledger) write(ctx context.Context, w *writer, m events.Message, after uint64) error {
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	if err := l.AwaitWritable(ctx); err != nil {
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
	l.noteWrite(err)
	if err != nil {
		return err
	}
	return l.WaitForSeq(ctx, seq)
}

// A writer lets one goroutine at a time append to a subject. That only saves conflicts: it is the guard in NATS
// that keeps the order. Its fields, apart from lock, are guarded by the ledger's lock.
type writer struct {
	lock    chan struct{}
	waiting int

	sentHashes map[string]bool
	landed     *landing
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
	stopWaiting := func() {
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
		stopWaiting()
		return nil, nil, ctx.Err()
	}
	l.mu.Lock()
	w.sentHashes, w.landed = map[string]bool{}, nil
	l.mu.Unlock()
	return w, func() { <-w.lock; stopWaiting() }, nil
}
