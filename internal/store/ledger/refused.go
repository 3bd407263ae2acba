package ledger

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/store/broker"
)

// A refusedWrites is a run of writes that NATS has refused for lack of storage, with none stored in between.
type refusedWrites struct {
	first, last time.Time
	cause       error
}

// isStorageRefusal reports whether NATS has said that it cannot store. Trying again at once will not help.
func isStorageRefusal(err error) bool {
	const accountLimit, noResources, noStorage, storeFailed = 10002, 10023, 10047, 10077
	refused, ok := errors.AsType[*jetstream.APIError](err)
	return ok && slices.Contains([]jetstream.ErrorCode{accountLimit, noResources, noStorage, storeFailed}, refused.ErrorCode)
}

func (l *Ledger) noteWrite(err error) {
	switch {
	case err == nil:
		l.refused.Store(nil)
	case isStorageRefusal(err):
		run := refusedWrites{time.Now(), time.Now(), err}
		if earlier := l.refused.Load(); earlier != nil {
			run.first = earlier.first
		}
		l.refused.Store(&run)
	}
}

// WriteRefusal returns NATS's answer if it has lately refused every write for some time, and otherwise nil.
// It forgets that after a while, since a process that is not ready gets no work, and so would never write again.
func (l *Ledger) WriteRefusal() error {
	const atLeast, forgottenAfter = 2 * time.Second, 30 * time.Second
	if run := l.refused.Load(); run != nil && run.last.Sub(run.first) >= atLeast && time.Since(run.last) < forgottenAfter {
		return run.cause
	}
	return nil
}

// pauseAfter returns how long to wait after a write has failed, given the pause before that write.
func pauseAfter(err error, last time.Duration) time.Duration {
	if isStorageRefusal(err) {
		return max(2*last, 5*retryPause)
	}
	return retryPause
}

// pauseToRetry waits before another attempt, and reports whether one is worth making.
func (l *Ledger) pauseToRetry(ctx context.Context, pause time.Duration) bool {
	return l.cluster.EmbeddedFailure() == nil && wait.For(ctx, pause)
}

// unavailable returns the refusal for a call that has given up after err.
func (l *Ledger) unavailable(err error) error {
	if l.cluster.EmbeddedFailure() == nil && !isStorageRefusal(err) {
		return refusal.LogDown(err)
	}
	return &refusal.Error{Code: refusal.Unavailable, Cause: err, Detail: broker.ErrStoreFailed.Error() + "; the operator must free space on NATS's disk"}
}
