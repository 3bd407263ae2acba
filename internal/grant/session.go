package grant

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/breakglass/breakglass/events"
)

// The limits that the fold holds, whatever an event or a setting says.
const (
	MaxAlertWait  = 30 * time.Second
	MaxTTLMinutes = 240
)

// A Status is where a session stands.
type Status string

// The statuses. The zero Status means that there is no such session.
const (
	Pending Status = "pending"
	Denied  Status = "denied"
	Active  Status = "active"
	Expired Status = "expired"
	Revoked Status = "revoked"
)

// StatusNames lists every status, for whatever offers or checks them.
func StatusNames() []string {
	return []string{string(Pending), string(Denied), string(Active), string(Expired), string(Revoked)}
}

// A Session is a request and what became of it. It is a value: folding returns a new one.
type Session struct {
	ID        string
	Status    Status
	Requester string
	// LastSeq is the sequence of the last event folded in.
	LastSeq uint64
	events.Terms
	Caller events.Caller
	StepUp events.StepUp
	AskID  string
	// RenewedBy is the newest grant that renews it.
	RenewedBy string

	// Targets are those that its scope opened when it was requested.
	Targets []string
	// MaxMinutes is as in [events.GrantRequested].
	MaxMinutes int

	// Round is the request's.
	Round
	Extensions []Extension
	Tokens     []Token
	Reach      Reach
	// UnverifiableSeq is the sequence of the first message that this reader could not check, and that may have been a revocation.
	UnverifiableSeq uint64
	// Orphaned is set if the session was live when the person whom it rests on was removed, or when damage ended all access.
	Orphaned *Removal
	// RecordLimitSeq is where some gate said that it takes no more of its uses. From there on no gate relays for it.
	RecordLimitSeq uint64

	Issued, Ended, Reviewed Moment
	// ExpiresAt is the expiry that is in force, and pastExpiries are those that it has replaced, oldest first.
	ExpiresAt    time.Time
	pastExpiries []pastExpiry
	ReviewWithin time.Duration

	Denial       events.GrantDenied
	RevokedBy    string
	RevokeReason string
	ReviewedBy   string
	ReviewNotes  string
	// ReviewOutcome is empty if the reviewer gave none.
	ReviewOutcome events.ReviewOutcome
	Reminded      bool
	// NotStopped lists the targets on which a gate could not stop work that the grant had started.
	NotStopped []string
}

// A Moment places an event in the log and in time. It is zero until the event has happened.
type Moment struct {
	Seq uint64
	At  time.Time
}

// Happened reports whether the event has taken place.
func (m Moment) Happened() bool { return m.Seq != 0 }

// A Token is the hash of a token, which is current from its sequence until the next one's.
type Token struct {
	Hash string
	Seq  uint64
}

// At returns s as it stands by the clock: a grant has ended at its expiry,
// whether or not GrantExpired has been written.
func (s Session) At(now time.Time) Session {
	if s.Status == Active && !now.Before(s.ExpiresAt) {
		s.Status, s.Ended.At = Expired, s.ExpiresAt
	}
	return s
}

// Live reports whether s is pending or active.
func (s Session) Live() bool { return s.Status == Pending || s.Status == Active }

// CanBeEnded reports whether a revoke or a removal counts at this time. That is so even past the expiry while
// an extension is pending, because its verdict may be stored long after its date.
func (s Session) CanBeEnded(now time.Time) bool {
	_, isExtending := s.PendingExtension()
	return isExtending || s.At(now).Live()
}

// Apply folds e into s. If the rules forbid e, it says why, and s stands unchanged.
func (s Session) Apply(e events.Event) (Session, error) {
	next := s
	if err := next.apply(e); err != nil {
		return s, fmt.Errorf("%s: %w", events.TypeOf(e.Data), err)
	}
	next.LastSeq = e.Seq
	return next, nil
}

func (s *Session) apply(e events.Event) error {
	if d, ok := e.Data.(events.GrantRequested); ok {
		return s.open(e, d)
	}
	if s.Status == "" {
		return errors.New("no request came before it")
	}
	switch d := e.Data.(type) {
	case events.AlertDelivered:
		return s.editRound(d.Round, func(r Round) (Round, error) { return r.withReceipt(e.At, d) })
	case events.AlertFailed:
		return s.editRound(d.Round, func(r Round) (Round, error) {
			return r.withAlert(Alert{Channel: d.Channel, Error: d.Error, GivenUp: d.Final})
		})
	case events.ExtensionRequested:
		return s.openExtension(e, d)
	case events.GrantExtended:
		return s.extend(e, d)
	case events.ExtensionDenied:
		return s.denyExtension(e, d)
	case events.ExtensionWithdrawn:
		return s.withdrawExtension(e, d)
	case events.GrantIssued:
		return s.issue(e, d)
	case events.GrantDenied:
		if s.Status != Pending {
			return errors.New("the request has its verdict already")
		}
		s.Status, s.Ended, s.Denial = Denied, moment(e), d
	case events.GrantClaimed:
		if err := s.checkClaim(e.Actor, e.At); err != nil {
			return err
		}
		s.Tokens = append(slices.Clip(s.Tokens), Token{d.TokenHash, e.Seq})
	case events.GrantRevoked:
		if err := s.checkRevoke(e.At); err != nil {
			return err
		}
		s.Status, s.Ended, s.RevokedBy, s.RevokeReason = Revoked, moment(e), e.Actor, d.Reason
		s.abandonExtension(e, "the grant was revoked by "+e.Actor)
	case events.GrantExpired:
		// A granter of an earlier release knows only the first expiry, and ends an extended grant there.
		if s.Status != Active || e.At.Before(s.ExpiryAt(s.Issued.Seq)) {
			return errors.New("no grant was due to expire")
		}
		s.Status, s.Ended = Expired, Moment{e.Seq, earliest(s.ExpiresAt, e.At)}
		s.abandonExtension(e, "the grant expired")
	case events.ReviewOverdue:
		if s.Remind(e.At) == nil {
			return errors.New("no reminder was due")
		}
		s.Reminded = true
	case events.GrantReviewed:
		if err := s.checkReview(e.Actor, d.AllowSelfReview, e.At); err != nil {
			return err
		}
		s.Reviewed, s.ReviewedBy, s.ReviewNotes, s.ReviewOutcome = moment(e), e.Actor, d.Notes, d.Outcome
		s.abandonExtension(e, "the grant expired")
	}
	return nil
}

func moment(e events.Event) Moment { return Moment{e.Seq, e.At} }

func (s *Session) open(e events.Event, d events.GrantRequested) error {
	switch {
	case s.Status != "":
		return errors.New("the session has a request already")
	case !isSessionID(d.StepUp.ID) || d.StepUp.ID != e.Subject.Key():
		return errors.New("its step-up was made for another session")
	case d.TTLMinutes < 1 || d.TTLMinutes > MaxTTLMinutes:
		return fmt.Errorf("it asks for %d minutes", d.TTLMinutes)
	case d.TokenHash != "" && d.Grantee != e.Actor:
		return errors.New("it carries a token for someone other than the requester")
	}
	*s = Session{
		ID: e.Subject.Key(), Status: Pending, Requester: e.Actor, Terms: d.Terms, Caller: d.Caller, StepUp: d.StepUp, AskID: d.AskID,
		Targets: d.Opens, MaxMinutes: d.MaxMinutes, Round: newRound(0, e, d.Alerts), ReviewWithin: time.Duration(d.ReviewWithinSeconds) * time.Second,
	}
	if d.TokenHash != "" {
		s.Tokens = []Token{{d.TokenHash, e.Seq}}
	}
	return nil
}

func (s *Session) issue(e events.Event, d events.GrantIssued) error {
	if s.Status != Pending {
		return errors.New("the request has its verdict already")
	}
	if err := s.checkAlerted(e.At); err != nil {
		return err
	}
	if d.ExpiresAt.After(e.At.Add(s.TTL())) || !d.ExpiresAt.After(e.At) {
		return errors.New("it does not keep to the signed duration")
	}
	s.Status, s.Issued, s.ExpiresAt = Active, moment(e), d.ExpiresAt
	return nil
}

// TTL is how long the grant lasts from its issue, unless it is extended.
func (s Session) TTL() time.Duration { return time.Duration(s.TTLMinutes) * time.Minute }
