// Package granter gives each request its one verdict, and notes when a grant expires.
// It takes nobody's word: it checks the stored assertion and counts the receipts itself.
package granter

import (
	"context"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/ledger"
	"github.com/breakglass/breakglass/webauthn"
)

// Run settles sessions until ctx ends, starting with any that a crash left behind. It wants its own policy's quorum
// and approvers as well as each request's. Any number of copies may run: the guard on the subject lets one verdict through.
func Run(ctx context.Context, l *ledger.Ledger, signer *events.Signer, own grant.Policy) {
	l.Reconcile(ctx, func(st *grant.State, plan *ledger.Plan) {
		s := st.SessionOn(plan.Subject)
		if damage := l.Damaged(); damage != nil && s.DenyForDamage(plan.Now, damage) == nil {
			return
		}
		unapproved := s.Status == grant.Pending && own.CheckSecondPerson(st, s) != nil
		if l.Damaged() != nil || unapproved || s.Decide(plan.Now, own.Quorum, nil) != nil {
			plan.Do("settle", func(ctx context.Context) error { return settle(ctx, l, signer, own, s.ID) })
		} else if s.Live() {
			plan.WakeAt(s.Due())
		}
	})
}

func settle(ctx context.Context, l *ledger.Ledger, signer *events.Signer, own grant.Policy, id string) error {
	return l.Append(ctx, signer, events.SessionSubject(id), string(events.Granter), func(st *grant.State, now time.Time) (events.Data, error) {
		if damage := l.Damaged(); damage != nil {
			return st.Session(id).DenyForDamage(now, damage), nil
		}
		return due(st, own, signer.Installation(), id, now), nil
	})
}

// due returns the event that a session is due, or nil.
func due(st *grant.State, own grant.Policy, installation, id string, now time.Time) events.Data {
	s := st.Session(id)
	var stepUp error
	if s.Status == grant.Pending {
		request := events.GrantRequested{Terms: s.Terms, StepUp: s.StepUp}
		stepUp = st.Person(s.Requester).CheckApproval(webauthn.Verify, installation, events.SessionSubject(id), s.Requested.At, request)
		if stepUp == nil && len(st.Person(s.Grantee).PasskeysBefore(s.Requested.Seq)) == 0 {
			return events.GrantDenied{Code: string(refusal.Forbidden), Reason: s.Grantee + " has no passkey any more, and could not claim the grant"}
		}
		if err := own.CheckSecondPerson(st, s); err != nil && stepUp == nil {
			return events.GrantDenied{Code: string(refusal.ApprovalRequired), Reason: err.Error()}
		}
	}
	return s.Decide(now, own.Quorum, stepUp)
}
