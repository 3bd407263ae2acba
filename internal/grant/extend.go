package grant

import (
	"slices"
	"strings"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
)

// maxExtensions counts denied ones too, so that a session and the messages about it stay small.
const maxExtensions = 20

// A RawExtension is an extension as the caller typed it.
type RawExtension struct {
	Reason  string
	Minutes *float64
}

func errNeedsApproval(scope string) error {
	return refusal.New(refusal.Forbidden, "scope %q requires approval, so its grants cannot be extended; ask for a new one", scope)
}

// maxMinutes returns how long extensions may make a grant with these terms, or 0 if it may have none.
func (p Policy) maxMinutes(t events.Terms) int {
	if !p.AllowExtension || p.NeedsApproval(t) {
		return 0
	}
	return p.scopeNamed(t.Scope).MaxTTLMinutes
}

// ExtensionRoom returns by how many minutes who may extend s now, or why they may not.
// They may if they could request the same grant now.
func (p Policy) ExtensionRoom(st *State, who Identity, s Session, now time.Time) (minutes int, err error) {
	if !p.AllowExtension {
		return 0, refusal.New(refusal.Forbidden, "this installation does not allow extensions, because policy.allow_extension is off; request a new grant")
	}
	if err := s.checkExtensible(now); err != nil {
		return 0, err
	}
	scope, extender := p.scopeNamed(s.Scope), st.Person(who.User)
	// Cookies and warnings go by the limit at the time of the request, so a policy can lower it, but not raise it.
	limit := min(scope.MaxTTLMinutes, s.MaxMinutes)
	minutes = s.minutesLeft(limit)
	switch {
	case scope.Name != s.Scope || !includes(scope.Roles, s.Roles) || slices.ContainsFunc(s.Covers, func(covered string) bool { return !scope.Opens(covered) }):
		return 0, refusal.New(refusal.Forbidden, "scope %q no longer gives all that this grant has; request a new grant", s.Scope)
	case p.NeedsApproval(s.Terms):
		return 0, errNeedsApproval(s.Scope)
	case !who.In(scope.Eligible):
		return 0, refusal.New(refusal.Forbidden, "extending a grant of scope %q requires one of the groups %s; ask a member to extend it", s.Scope, strings.Join(scope.Eligible, ", "))
	case s.Orphaned != nil:
		return 0, refusal.New(refusal.Conflict, "the grant has ended, because %s", s.Orphaned.Why)
	case s.UnverifiableSeq != 0 || s.RecordLimitSeq != 0:
		return 0, refusal.New(refusal.Conflict, "the gates have stopped accepting this grant; request a new one")
	case s.MaxMinutes == 0:
		return 0, refusal.New(refusal.Forbidden, "extensions were not allowed when this grant was requested; request a new one")
	case minutes < 1:
		return 0, refusal.New(refusal.Conflict, "this grant of scope %q may last %s in all, and has reached that; request a new one",
			s.Scope, text.Span(time.Duration(limit)*time.Minute))
	case len(s.Extensions) >= maxExtensions:
		return 0, refusal.New(refusal.Conflict, "%d extensions of this grant have been requested, which is the limit; request a new grant", maxExtensions)
	case len(extender.Passkeys()) > 0 && len(extender.PasskeysBefore(s.Requested.Seq)) == 0:
		return 0, refusal.New(refusal.Forbidden, "an extension requires a passkey that was enrolled before the request, and %s has none; request a new grant", who.User)
	}
	return minutes, p.CheckMFA(who)
}

func includes(all, some []string) bool {
	return !slices.ContainsFunc(some, func(item string) bool { return !slices.Contains(all, item) })
}

// Extend checks an extension in full. The event that it returns lacks only its caller and its step-up.
func (p Policy) Extend(st *State, who Identity, s Session, wish RawExtension, now time.Time) (d events.ExtensionRequested, err error) {
	room, err := p.ExtensionRoom(st, who, s, now)
	if err != nil {
		return d, err
	}
	d.Reason, err = Justification(wish.Reason)
	if err != nil {
		return d, err
	}
	d.Minutes, err = p.minutes("minutes", wish.Minutes, room)
	d.Round, d.Alerts = len(s.Extensions)+1, p.alertPolicy(now)
	return d, err
}

// CheckExtender says why the granter will not take x's passkey or scope, whatever the api has decided.
// An admin can give anyone a new passkey, so only one that is older than the request will do.
func (p Policy) CheckExtender(st *State, s Session, x Extension) error {
	if p.NeedsApproval(s.Terms) {
		return errNeedsApproval(s.Scope)
	}
	if key, _ := st.Person(x.Requester).PastPasskey(x.StepUp.CredentialID); key.Enrolled.Seq > s.Requested.Seq {
		return refusal.New(refusal.Forbidden, "an extension requires a passkey that was enrolled before the request, and this one was not; use an older one")
	}
	return nil
}
