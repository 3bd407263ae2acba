// Package granter gives each request and each extension its one verdict, and notes when a grant expires.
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
		if l.Damaged() != nil || objection(st, own, s) != nil || s.Decide(plan.Now, own.Quorum, nil) != nil {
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
	stepUp := checkStepUp(st, installation, s)
	if denial := objection(st, own, s); denial != nil && stepUp == nil {
		return s.Deny(denial)
	}
	return s.Decide(now, own.Quorum, stepUp)
}

// checkStepUp checks the assertion of the round that is pending, if one is.
func checkStepUp(st *grant.State, installation string, s grant.Session) error {
	subject := events.SessionSubject(s.ID)
	if x, found := s.PendingExtension(); found {
		signed := events.ExtensionRequested{Minutes: x.Minutes, Reason: x.Reason, StepUp: x.StepUp}
		return st.Person(x.Requester).CheckApproval(webauthn.Verify, installation, subject, x.Requested.At, signed)
	}
	if s.Status == grant.Pending {
		signed := events.GrantRequested{Terms: s.Terms, StepUp: s.StepUp}
		return st.Person(s.Requester).CheckApproval(webauthn.Verify, installation, subject, s.Requested.At, signed)
	}
	return nil
}

// objection returns why the pending round must be denied whatever its receipts are, or nil.
func objection(st *grant.State, own grant.Policy, s grant.Session) *grant.Denial {
	if x, found := s.PendingExtension(); found {
		if err := own.CheckExtender(st, s, x); err != nil {
			return &grant.Denial{Code: refusal.Forbidden, Reason: err.Error()}
		}
	}
	if s.Status != grant.Pending {
		return nil
	}
	if len(st.Person(s.Grantee).PasskeysBefore(s.Requested.Seq)) == 0 {
		return &grant.Denial{Code: refusal.Forbidden, Reason: s.Grantee + " has no passkey any more, and could not claim the grant"}
	}
	if err := own.CheckSecondPerson(st, s); err != nil {
		return &grant.Denial{Code: refusal.ApprovalRequired, Reason: err.Error()}
	}
	return nil
}
