package ledger

import (
	"context"
	"errors"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/store/broker"
)

var (
	errReplaced     = errors.New("the log no longer holds what this process has read from it, as after a restore; start it again to read the log from the beginning")
	errDifferentLog = errors.New("the log does not show what this process has read from it")
)

// awaitSameLog waits until the log shows the message that was read last. Reading on in another log would pass over its revocations.
func (l *Ledger) awaitSameLog(ctx context.Context, newest events.Message) error {
	l.awaitLease(ctx)
	if newest.Seq == 0 {
		return nil
	}
	if held, err := l.containsMessage(ctx, newest.Seq, newest.Hash()); !held && err == nil {
		return errReplaced
	}
	return nil
}

// awaitLease pauses, and then waits for a leader that has a majority. One without it would keep each request for a new
// consumer, and take 2 s to undo it after the partition.
func (l *Ledger) awaitLease(ctx context.Context) {
	for wait.For(ctx, retryPause) {
		if _, err := l.cluster.Lease(ctx); err == nil {
			return
		}
	}
}

// containsMessage asks until it knows whether this message is at seq, or ctx ends. A node that is behind may lack it for a moment.
func (l *Ledger) containsMessage(ctx context.Context, seq uint64, hash string) (bool, error) {
	const maxAbsences = 50
	for absences := 0; ctx.Err() == nil; wait.For(ctx, retryPause) {
		asking, cancel := context.WithTimeout(ctx, 500*time.Millisecond)
		m, err := l.Log.Next(asking, events.Everything, seq-1)
		cancel()
		switch {
		case err != nil:
		case m.Seq == 0 && absences < maxAbsences && l.Log.Clustered():
			absences++
		default:
			return m.Seq == seq && m.Hash() == hash, nil
		}
	}
	return false, ctx.Err()
}

// verifySameLog makes sure, once after each reconnection, that the log has not been restored from under this process.
// A restored log may lack a revocation, and an event that links to one which it lacks would break its chain forever.
func (l *Ledger) verifySameLog(ctx context.Context) error {
	breaks := l.timesLost.Load() + l.cluster.Reconnects()
	if breaks == l.reconnectsWhenVerified.Load() {
		return nil
	}
	if err := l.checkRestore(ctx); err != nil {
		return err
	}
	l.mu.RLock()
	newest := l.newestRead()
	l.mu.RUnlock()
	if newest.Seq != 0 {
		found, err := l.Log.Next(ctx, events.Everything, newest.Seq-1)
		if err != nil {
			return err
		}
		if found.Seq != newest.Seq || found.Hash() != newest.Hash() {
			return errDifferentLog
		}
	}
	l.reconnectsWhenVerified.Store(breaks)
	return nil
}

// checkRestore also logs an unfinished restore, since those who are refused hear only that the log is down.
func (l *Ledger) checkRestore(ctx context.Context) error {
	err := l.cluster.CheckRestore(ctx)
	if errors.Is(err, broker.ErrRestoring) {
		l.restoreWarning.Do(func() { l.logger.Error(err.Error()) })
	}
	return err
}

// newestRead counts what this process's gate has written too, which is not folded. The caller holds mu.
func (l *Ledger) newestRead() events.Message {
	if batch := l.lastBatch.Load(); batch != nil && batch.Seq > l.newest.Seq {
		return *batch
	}
	return l.newest
}
