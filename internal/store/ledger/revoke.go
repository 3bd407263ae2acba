package ledger

import (
	"cmp"
	"context"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
)

// RevokeAll revokes each live session that the ledger knows and that matches, and returns them as they then stand.
// One that fails does not stop the others, and the call can be repeated.
func (l *Ledger) RevokeAll(ctx context.Context, api *events.Signer, actor, reason string, match func(grant.Session) bool) ([]grant.Session, error) {
	var (
		sessions []grant.Session
		revoking errgroup.Group
	)
	l.View(func(st *grant.State) { sessions = st.Live() })
	sessions = slices.DeleteFunc(sessions, func(s grant.Session) bool { return !s.CanBeEnded(events.Now()) || !match(s) })
	revoking.SetLimit(32)
	for i, s := range sessions {
		revoking.Go(func() error {
			err := l.Append(ctx, api, events.SessionSubject(s.ID), actor, func(st *grant.State, now time.Time) (events.Data, error) {
				if !st.Session(s.ID).CanBeEnded(now) {
					return nil, nil
				}
				return events.GrantRevoked{Reason: reason}, nil
			})
			sessions[i] = l.Session(s.ID).At(events.Now())
			return err
		})
	}
	err := revoking.Wait()
	return sessions, cmp.Or(err, l.WaitOutLeases(ctx)) // for those that an api has revoked meanwhile
}
