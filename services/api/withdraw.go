package api

import (
	"context"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
)

// retryWhileGrantsLast calls try until it reports that it is done, or any grant would be over.
func (a *api) retryWhileGrantsLast(try func(context.Context) (isDone bool)) {
	ctx, cancel := context.WithTimeout(a.Lifetime, grant.MaxTTLMinutes*time.Minute)
	defer cancel()
	for wait.For(ctx, verdictGrace) {
		if try(ctx) {
			return
		}
	}
}

// withdraw ends a round whose caller was turned away with no verdict. A verdict that was signed
// in time may still be on its way to the log, and must not leave access that nobody expects.
func (a *api) withdraw(id string, round int) {
	a.retryWhileGrantsLast(func(ctx context.Context) bool {
		var isSettled bool
		err := a.Ledger.Append(ctx, a.Signer, events.SessionSubject(id), string(events.API), func(st *grant.State, now time.Time) (events.Data, error) {
			s := st.Session(id)
			next := s.Withdraw(round, now)
			_, isPending := s.PendingRound() // if a later round is denied, this one is in force again
			isSettled = next == nil && !isPending
			return next, nil
		})
		return err == nil && isSettled
	})
}

// withdrawIfStored withdraws an extension whose own append was reported as failed, if it is in the log after all.
// A request needs nothing like it, because nobody was given its token.
func (a *api) withdrawIfStored(id, stepUpID string, failedAt time.Time) {
	a.retryWhileGrantsLast(func(ctx context.Context) bool {
		isTooLateToGrant := time.Since(failedAt) > grant.MaxAlertWait
		if a.Ledger.Sync(ctx, events.SessionSubject(id)) != nil {
			return false
		}
		for _, x := range a.Ledger.Session(id).Extensions {
			// One that is dated later is the caller's second try with the same assertion.
			if x.StepUp.ID == stepUpID && !x.Requested.At.After(failedAt) {
				a.withdraw(id, x.Number)
				return true
			}
		}
		return isTooLateToGrant
	})
}
