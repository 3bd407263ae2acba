package grant

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
)

const (
	// An ask takes no passkey and wakes people, so a person may have only so many.
	maxOpenAsks, maxAsksAnHour = 3, 10
	// reservedFor is how long after its reservation a session may be requested.
	reservedFor = 15 * time.Second
)

// scopeNamed returns a scope with no Name if there is none.
func (p Policy) scopeNamed(name string) Scope {
	if i := slices.IndexFunc(p.Scopes, func(s Scope) bool { return s.Name == name }); i >= 0 {
		return p.Scopes[i]
	}
	return Scope{}
}

// NeedsApproval reports whether terms would open any scope that has approvers.
func (p Policy) NeedsApproval(t events.Terms) bool {
	return slices.ContainsFunc(p.Scopes, func(s Scope) bool { return s.Approvers != nil && Session{Terms: t}.Opens(s.Name) })
}

// CheckStart refuses a plain request for terms that take a second person.
func (p Policy) CheckStart(t events.Terms) error {
	if !p.NeedsApproval(t) {
		return nil
	}
	return refusal.New(refusal.ApprovalRequired, "scope %q requires approval: the person who needs the access must make an ask, and a member of %s must approve it",
		t.Scope, strings.Join(p.scopeNamed(t.Scope).Approvers, ", "))
}

// MakeAsk completes an ask whose terms have been checked.
func (p Policy) MakeAsk(asker Person, d events.AskMade, now time.Time) (events.Data, error) {
	open, recent := 0, 0
	for _, a := range asker.asks {
		if asker.Ask(a.AskID, now).Status == AskOpen {
			open++
		}
		if now.Sub(a.Made.At) < time.Hour {
			recent++
		}
	}
	scope := p.scopeNamed(d.Scope)
	switch {
	case scope.Approvers == nil:
		return nil, refusal.Field("scope", "%q needs no approval; request it directly", d.Scope)
	case len(asker.Passkeys()) == 0:
		return nil, refusal.New(refusal.PasskeyRequired, "%s has no passkey, and would need one to use the grant; ask an admin for an invite", asker.Name)
	case open >= maxOpenAsks:
		return nil, refusal.New(refusal.Conflict, "you have %d open asks, which is the limit; withdraw one first", open)
	case recent >= maxAsksAnHour:
		return nil, refusal.New(refusal.RateLimited, "you have made %d asks within an hour, which is the limit", recent)
	}
	d.Approvers, d.ExpiresAt, d.AloneAfterSeconds = scope.Approvers, now.Add(scope.AskTTL), int64(scope.AloneAfter/time.Second)
	d.Channels, d.Required = p.Quorum.Channels, p.Quorum.Required
	return d, nil
}

// Approves reports whether who is among the approvers of any scope.
func (p Policy) Approves(who Identity) bool {
	return slices.ContainsFunc(p.Scopes, func(s Scope) bool { return who.In(s.Approvers) })
}

// MayReadAsk reports whether who may see a.
func (p Policy) MayReadAsk(who Identity, a Ask) bool {
	return who.User == a.User || p.ReadsAll(who) || who.In(p.scopeNamed(a.Scope).Approvers)
}

// CheckApprover says whether who may approve a, by the policy as it is now.
func (p Policy) CheckApprover(who Identity, a Ask) error {
	switch groups := p.scopeNamed(a.Scope).Approvers; {
	case who.User == a.User:
		return refusal.New(refusal.Forbidden, "you cannot approve your own ask")
	case groups == nil:
		return refusal.New(refusal.Conflict, "scope %q has no approvers any more; %s must ask again", a.Scope, a.User)
	case !who.In(groups):
		return refusal.New(refusal.Forbidden, "answering this ask requires one of the groups %s", strings.Join(groups, ", "))
	case who.IsShared():
		return refusal.New(refusal.Forbidden, "a shared fallback account cannot approve, since the asker may be the one who is using it")
	}
	return nil
}

// Reserve keeps a for the session that who is about to request, as its approver or else as its asker, alone.
func (p Policy) Reserve(a Ask, who Identity, alone bool, session string, now time.Time) (events.Data, error) {
	var refused error
	switch {
	case !alone:
		refused = p.CheckApprover(who, a)
	case who.User != a.User:
		refused = refusal.New(refusal.Forbidden, "only its asker may go on alone")
	case p.scopeNamed(a.Scope).AloneAfter == 0:
		refused = errNeverAlone
	default:
		_, refused = p.scope(who, a.Scope)
	}
	if err := cmp.Or(refused, p.CheckMFA(who), a.checkReserve(who.User, now)); err != nil {
		return nil, err
	}
	return events.AskReserved{OfAsk: a.OfAsk, SessionID: session}, nil
}

var errNeverAlone = refusal.New(refusal.Conflict, "this scope lets nobody go on alone; it requires an approver")

func (a Ask) checkUnanswered() error {
	switch {
	case a.Status == AskApproved:
		return refusal.New(refusal.Conflict, "the ask is approved already, by %s", a.AnsweredBy)
	case a.Status != AskOpen:
		return refusal.New(refusal.Conflict, "the ask is %s already", a.Status)
	case a.Reservation.Session != "":
		return refusal.New(refusal.Conflict, "%s has just answered this ask, and ops is being alerted. If that fails, it is open again within a minute", a.Reservation.By)
	}
	return nil
}

func (a Ask) checkReserve(user string, now time.Time) error {
	switch err := a.checkUnanswered(); {
	case err != nil || user != a.User:
		return err
	case a.AloneAfterSeconds <= 0:
		return errNeverAlone
	case a.AloneAt().IsZero():
		return refusal.New(refusal.Conflict, "too few channels have accepted the ask, and the wait for an approver starts only once they have")
	case now.Before(a.AloneAt()):
		return refusal.New(refusal.Conflict, "an approver has until %s; only then may you go on alone", a.AloneAt().UTC().Format("15:04:05 UTC"))
	}
	return nil
}

// Decline ends a on behalf of an approver, or of its asker, who withdraws it.
func (p Policy) Decline(a Ask, who Identity, reason string) (events.Data, error) {
	if groups := p.scopeNamed(a.Scope).Approvers; who.User != a.User && !who.In(groups) {
		return nil, refusal.New(refusal.Forbidden, "only its asker may end an ask, or one of the groups %s", strings.Join(groups, ", "))
	}
	reason, err := Note("reason", reason)
	if err := cmp.Or(err, a.checkUnanswered()); err != nil {
		return nil, err
	}
	return events.AskClosed{OfAsk: a.OfAsk, Status: string(AskDeclined), Reason: reason}, nil
}

// ConcludeAsk returns the event that an ask is due because of its session or the clock, or nil.
// It releases a reservation only once that session can never be issued, so that an ask makes one grant at most.
func (st *State) ConcludeAsk(id string, now time.Time) events.Data {
	a := st.Ask(id, now)
	reserved := a.Reservation.Session
	switch s := st.Session(reserved); {
	case a.Status == "" || a.Closed.Happened() || s.Status == Pending:
		return nil
	case s.Issued.Happened():
		return events.AskClosed{OfAsk: a.OfAsk, Status: string(a.statusIfGranted()), SessionID: reserved}
	// Someone said no, which neither a retry nor going on alone should undo. Only an asker who was going on alone may try again.
	case s.Status == Revoked && (!s.WentAlone() || s.RevokedBy != s.Requester):
		return events.AskClosed{OfAsk: a.OfAsk, Status: string(AskLapsed), SessionID: reserved, Reason: "its request was revoked by " + s.RevokedBy}
	case s.Status != "" || (reserved != "" && now.Sub(a.Reservation.At) > reservedFor+MaxAlertWait):
		return events.AskReleased{OfAsk: a.OfAsk, SessionID: reserved}
	case reserved == "" && a.Status == AskLapsed:
		return events.AskClosed{OfAsk: a.OfAsk, Status: string(AskLapsed), Reason: a.WhyItEnded}
	}
	return nil
}

// CheckSecondPerson holds a pending request to the ask that it names, and to p. The zero Policy asks for nothing more.
func (p Policy) CheckSecondPerson(st *State, s Session) error {
	if s.AskID == "" {
		if p.NeedsApproval(s.Terms) {
			return errors.New("its scope requires approval, and it names no ask")
		}
		return nil
	}
	a := st.Person(s.Grantee).Ask(s.AskID, s.Requested.At)
	switch reserved := a.Reservation; {
	case a.Status != AskOpen:
		return errors.New("the ask that it names is not open")
	case reserved.Session != s.ID || reserved.By != s.Requester || s.Requested.At.Sub(reserved.At).Abs() > reservedFor:
		return errors.New("the ask that it names was not reserved for it, or too long before")
	case !sameTerms(a.Terms, s.Terms):
		return errors.New("its terms are not those of the ask that it names")
	case !p.NeedsApproval(s.Terms):
		return nil
	case slices.ContainsFunc(p.Scopes, func(o Scope) bool {
		return o.Approvers != nil && s.Opens(o.Name) && !p.scopeNamed(s.Scope).Opens(o.Name)
	}):
		return errors.New("it covers a scope with approvers, which by the granter's policy its own scope does not")
	case s.WentAlone():
		return p.checkWait(a, s.Requested.At)
	}
	if err := p.CheckApprover(Identity{User: s.Requester, Groups: s.Caller.Groups, Method: s.Caller.Method}, a); err != nil {
		return fmt.Errorf("%s may not approve it: %w", s.Requester, err)
	}
	return nil
}

func (p Policy) checkWait(a Ask, now time.Time) error {
	wait, alerted := p.scopeNamed(a.Scope).AloneAfter, a.AlertedAt(Quorum{a.Channels, a.Required})
	if p.Quorum.Required > 0 {
		alerted = a.AlertedAt(p.Quorum)
	}
	if wait == 0 || alerted.IsZero() || now.Sub(alerted) < wait {
		return errors.New("the granter's policy does not let its asker go on alone, or not yet")
	}
	return nil
}

// sameTerms compares what a passkey would sign.
func sameTerms(a, b events.Terms) bool {
	_, one := events.GrantRequested{Terms: a}.Approval("")
	_, other := events.GrantRequested{Terms: b}.Approval("")
	return slices.Equal(one, other)
}

// WentAlone reports whether s is an ask that nobody else approved.
func (s Session) WentAlone() bool { return s.AskID != "" && s.Requester == s.Grantee }

// ApprovedBy returns the second person, if s had one.
func (s Session) ApprovedBy() string {
	if s.AskID == "" || s.WentAlone() {
		return ""
	}
	return s.Requester
}
