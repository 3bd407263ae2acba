package grant

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
)

// ExtensionMargin is how long before the expiry an extension must have its verdict. It allows for clocks that differ,
// so that no gate has begun to close the grant's connections by then.
const ExtensionMargin = 10 * time.Second

// An ExtensionStatus is where an extension stands.
type ExtensionStatus string

// The statuses of an extension.
const (
	ExtensionPending   ExtensionStatus = "pending"
	ExtensionGranted   ExtensionStatus = "granted"
	ExtensionDenied    ExtensionStatus = "denied"
	ExtensionWithdrawn ExtensionStatus = "withdrawn"
)

// An Extension is a request to move a grant's expiry, and what became of it.
type Extension struct {
	Round
	Status    ExtensionStatus
	Requester string
	Minutes   int
	Reason    string
	Caller    events.Caller
	StepUp    events.StepUp
	// From is the expiry that was in force when it was requested.
	From               time.Time
	Decided, Withdrawn Moment
	Denial             Denial
	// orphaned is set if its requester was removed while it was pending.
	orphaned *Removal
}

// A pastExpiry was in force until the event at replacedSeq.
type pastExpiry struct {
	at          time.Time
	replacedSeq uint64
}

// Until returns the expiry that x asks for.
func (x Extension) Until() time.Time { return x.From.Add(time.Duration(x.Minutes) * time.Minute) }

// WasGranted reports whether x moved the expiry, even if it was withdrawn later.
func (x Extension) WasGranted() bool {
	return x.Status == ExtensionGranted || x.Status == ExtensionWithdrawn
}

// Extension returns the extension with this round's number, or one with no Status.
func (s Session) Extension(round int) Extension {
	if round < 1 || round > len(s.Extensions) {
		return Extension{}
	}
	return s.Extensions[round-1]
}

// PendingExtension returns the extension that waits for a verdict. There is at most one, and it is the newest.
func (s Session) PendingExtension() (x Extension, found bool) {
	x = s.Extension(len(s.Extensions))
	return x, x.Status == ExtensionPending
}

// ExpiryAt returns the expiry that was in force at a position in the log.
func (s Session) ExpiryAt(seq uint64) time.Time {
	for _, past := range s.pastExpiries {
		if seq < past.replacedSeq {
			return past.at
		}
	}
	return s.ExpiresAt
}

// LatestExpiry returns how far extensions could move the expiry, by the policy at the time of the request.
func (s Session) LatestExpiry() time.Time {
	if latest := s.Issued.At.Add(time.Duration(min(s.MaxMinutes, MaxTTLMinutes)) * time.Minute); latest.After(s.ExpiresAt) {
		return latest
	}
	return s.ExpiresAt
}

// minutesLeft returns by how much the grant can be extended, if it may last for maxMinutes from its issue.
func (s Session) minutesLeft(maxMinutes int) int {
	return int(s.Issued.At.Add(time.Duration(maxMinutes)*time.Minute).Sub(s.ExpiresAt) / time.Minute)
}

// HasUsedStepUp reports whether an assertion has asked for an extension of s already.
func (s Session) HasUsedStepUp(id string) bool {
	return slices.ContainsFunc(s.Extensions, func(x Extension) bool { return x.StepUp.ID == id })
}

// removal returns what has ended the session, or its pending extension, from another subject.
func (s Session) removal() *Removal {
	if x, found := s.PendingExtension(); found && s.Orphaned == nil {
		return x.orphaned
	}
	return s.Orphaned
}

// editExtension returns an extension that can be changed without changing any earlier snapshot of s.
func (s *Session) editExtension(round int) *Extension {
	s.Extensions = slices.Clone(s.Extensions)
	return &s.Extensions[round-1]
}

func (s *Session) moveExpiry(seq uint64, to time.Time) {
	s.pastExpiries = append(slices.Clip(s.pastExpiries), pastExpiry{s.ExpiresAt, seq})
	s.ExpiresAt = to
}

// checkExtensible holds the rules that no policy can change.
func (s Session) checkExtensible(now time.Time) error {
	_, isExtending := s.PendingExtension()
	switch status := s.At(now).Status; {
	case status != Active || s.Reviewed.Happened():
		return refusal.New(refusal.Conflict, "the session is %s, and only an active grant can be extended; request a new one", status)
	case s.AskID != "":
		return errNeedsApproval(s.Scope)
	case isExtending:
		return refusal.New(refusal.Conflict, "another extension of this grant is waiting for its alert; wait for that one")
	case !now.Before(s.ExpiresAt.Add(-ExtensionMargin)):
		return refusal.New(refusal.Conflict, "the grant ends within %v, which is too soon to alert ops; request a new one", ExtensionMargin)
	}
	return nil
}

func (s *Session) openExtension(e events.Event, d events.ExtensionRequested) error {
	if err := s.checkExtensible(e.At); err != nil {
		return err
	}
	switch {
	case d.Round != len(s.Extensions)+1:
		return fmt.Errorf("round %d is not the next", d.Round)
	case d.Minutes < 1 || d.Minutes > s.minutesLeft(MaxTTLMinutes):
		return fmt.Errorf("it asks for %d more minutes", d.Minutes)
	case s.HasUsedStepUp(d.StepUp.ID):
		return errors.New("its step-up has asked for another extension")
	}
	round := newRound(d.Round, e, d.Alerts)
	round.Deadline = earliest(round.Deadline, s.ExpiresAt.Add(-ExtensionMargin))
	s.Extensions = append(slices.Clip(s.Extensions), Extension{
		Round: round, Status: ExtensionPending, Requester: e.Actor, Minutes: d.Minutes, Reason: d.Reason, Caller: d.Caller, StepUp: d.StepUp, From: s.ExpiresAt,
	})
	return nil
}

var errNotPending = errors.New("that extension is not waiting for a verdict")

func (s *Session) extend(e events.Event, d events.GrantExtended) error {
	x := s.Extension(d.Round)
	if x.Status != ExtensionPending {
		return errNotPending
	}
	if err := x.checkAlerted(e.At); err != nil {
		return err
	}
	if !d.ExpiresAt.Equal(x.Until()) {
		return errors.New("it does not keep to the signed duration")
	}
	// A removal stands on another subject, so it can overtake an honest verdict. That verdict is no fault, and has no effect.
	if removal := s.removal(); removal != nil {
		s.settleExtension(e, ExtensionDenied, *removal.denial())
		return nil
	}
	s.settleExtension(e, ExtensionGranted, Denial{})
	s.moveExpiry(e.Seq, d.ExpiresAt)
	return nil
}

// effectOf returns d, unless that is a verdict which a removal overtook. Then it returns the denial that d amounted to.
func (s Session) effectOf(d events.Data) events.Data {
	if verdict, ok := d.(events.GrantExtended); ok && !s.Grants(d) {
		denial := s.Extension(verdict.Round).Denial
		return events.ExtensionDenied{Round: verdict.Round, Code: string(denial.Code), Reason: denial.Reason}
	}
	return d
}

func (s *Session) denyExtension(e events.Event, d events.ExtensionDenied) error {
	if s.Extension(d.Round).Status != ExtensionPending {
		return errNotPending
	}
	s.settleExtension(e, ExtensionDenied, Denial{refusal.Code(d.Code), d.Reason})
	return nil
}

// abandonExtension ends the pending extension, if there is one, so that no later verdict can revive the grant.
func (s *Session) abandonExtension(e events.Event, why string) {
	if _, found := s.PendingExtension(); found {
		s.settleExtension(e, ExtensionDenied, Denial{refusal.Conflict, why})
	}
}

func (s *Session) settleExtension(e events.Event, status ExtensionStatus, denial Denial) {
	x := s.editExtension(len(s.Extensions))
	x.Status, x.Decided, x.Denial = status, moment(e), denial
}

// checkWithdrawal allows an extension to be withdrawn only while no later one builds on its expiry.
func (s Session) checkWithdrawal(round int) error {
	buildsOnIt := func(x Extension) bool { return x.Status == ExtensionPending || x.Status == ExtensionGranted }
	if s.Status != Active || s.Extension(round).Status != ExtensionGranted || slices.ContainsFunc(s.Extensions[round:], buildsOnIt) {
		return errors.New("that extension is not the one in force")
	}
	return nil
}

func (s *Session) withdrawExtension(e events.Event, d events.ExtensionWithdrawn) error {
	if err := s.checkWithdrawal(d.Round); err != nil {
		return err
	}
	x := s.editExtension(d.Round)
	x.Status, x.Withdrawn = ExtensionWithdrawn, moment(e)
	// If the earlier expiry has passed, the grant has worked until now, and the record must say so.
	expiry := x.From
	if e.At.After(expiry) {
		expiry = earliest(e.At, s.ExpiresAt)
	}
	s.moveExpiry(e.Seq, expiry)
	return nil
}
