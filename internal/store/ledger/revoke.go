package ledger

import (
	"context"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
)

// RevokeAll revokes each live session that the ledger knows and that matches. It can be repeated after a failure.
func (l *Ledger) RevokeAll(ctx context.Context, api *events.Signer, actor, reason string, match func(grant.Session) bool) error {
	var live []grant.Session
	l.View(func(st *grant.State) { live = st.Live() })
	for _, s := range live {
		if !match(s) {
			continue
		}
		if err := l.Append(ctx, api, events.SessionSubject(s.ID), actor, func(st *grant.State, now time.Time) (events.Data, error) {
			if !st.Session(s.ID).At(now).Live() {
				return nil, nil
			}
			return events.GrantRevoked{Reason: reason}, nil
		}); err != nil {
			return err
		}
	}
	return l.WaitOutLeases(ctx) // for those that an api has revoked meanwhile
}
