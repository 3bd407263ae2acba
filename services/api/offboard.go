package api

import (
	"context"
	"slices"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/ledger"
)

// removePerson takes one event, which every gate obeys. The revocations follow from it, even if this call goes no further.
func (a *api) removePerson(c *call, in client.Approval) (out nothing, err error) {
	user, err := grant.UserName("user", c.r.PathValue("user"))
	if err != nil {
		return out, err
	}
	subject, removed := events.PersonSubject(user), events.PersonRemoved{Whose: events.Whose{User: user}, EndsGrants: true}
	if removed.StepUp, err = a.approve(c, in, subject, removed); err != nil {
		return out, err
	}
	if err := a.replacePassword(c, user, func(st *grant.State, _ time.Time) (events.Data, error) {
		p := st.Person(user)
		removed.Passkeys, removed.HadPassword = len(p.Passkeys()), p.Password.Set.Happened()
		return removed, nil
	}); err != nil {
		return out, err
	}
	// The answer waits for them, so that whoever looks next sees no grant left.
	ctx, cancel := context.WithTimeout(c, 10*time.Second)
	defer cancel()
	if err := a.Ledger.Await(ctx, func(st *grant.State) bool {
		return !slices.ContainsFunc(st.Live(), func(s grant.Session) bool { return s.EndOrphan(events.Now()) != nil })
	}); err != nil {
		return out, refusal.LogDown(err)
	}
	return out, a.Ledger.WaitOutLeases(c)
}

// EndOrphans revokes the live sessions that a removal or an acknowledgement has ended, until ctx ends,
// starting with any that a crash left behind. Any number of copies may run.
func EndOrphans(ctx context.Context, l *ledger.Ledger, signer *events.Signer) {
	l.Reconcile(ctx, func(st *grant.State, plan *ledger.Plan) {
		s := st.SessionOn(plan.Subject)
		if s.EndOrphan(plan.Now) == nil {
			return
		}
		plan.Do("revoke", func(ctx context.Context) error {
			return l.Append(ctx, signer, plan.Subject, s.Orphaned.By, func(st *grant.State, now time.Time) (events.Data, error) {
				return st.Session(s.ID).EndOrphan(now), nil
			})
		})
	})
}
