package grant

import (
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
)

// Decide returns the event that s is due from the granter, or nil while it must wait. own is what the granter
// wants whatever the request says, and stepUp is the result of checking the assertion of the pending round.
func (s Session) Decide(now time.Time, own Quorum, stepUp error) events.Data {
	round, isPending := s.PendingRound()
	switch {
	case !isPending && s.Status == Active && !now.Before(s.ExpiresAt):
		return events.GrantExpired{}
	case !isPending:
		return nil
	case s.removal() != nil:
		return s.Deny(s.removal().denial())
	case stepUp != nil:
		return s.Deny(denied(refusal.StepUpFailed, "the passkey assertion did not hold: %v", stepUp))
	case s.UnverifiableSeq != 0:
		return s.Deny(denied(refusal.Unavailable, "the granter cannot read the message at sequence %d, which may be a revocation; "+
			"give it the newest trusted.json and version", s.UnverifiableSeq))
	}
	switch isAlerted, denial := round.settle(now, own); {
	case denial != nil:
		return s.Deny(denial)
	case !isAlerted:
		return nil
	case round.Number == 0:
		return events.GrantIssued{ExpiresAt: now.Add(s.TTL())}
	}
	return events.GrantExtended{Round: round.Number, ExpiresAt: s.Extension(round.Number).Until()}
}

// Deny returns the event that denies the pending request or extension.
func (s Session) Deny(d *Denial) events.Data {
	if x, found := s.PendingExtension(); found {
		return events.ExtensionDenied{Round: x.Number, Code: string(d.Code), Reason: d.Reason}
	}
	return events.GrantDenied{Code: string(d.Code), Reason: d.Reason}
}

// DenyForDamage is [Session.Decide] for a log that is damaged. It denies a round that is under way, and leaves older
// sessions alone: their real verdict or end may be what is lost.
func (s Session) DenyForDamage(now time.Time, damage error) events.Data {
	if round, isPending := s.PendingRound(); !isPending || !round.InWindow(now) {
		return nil
	}
	return s.Deny(denied(refusal.Unavailable, "%v", damage))
}

// TimeOut returns the denial of a round that has no verdict at its deadline, or nil.
func (s Session) TimeOut(now time.Time) events.Data {
	round, isPending := s.PendingRound()
	if !isPending || now.Before(round.Deadline) {
		return nil
	}
	return s.Deny(round.denial(now, Quorum{}))
}

// Withdraw returns the event that ends a round whose caller was told that it had failed, or nil.
func (s Session) Withdraw(round int, now time.Time) events.Data {
	switch {
	case round == 0 && s.At(now).Status == Active:
		return events.GrantRevoked{Reason: "its verdict reached the log only after the caller had been turned away"}
	case s.At(now).Status == Active && s.checkWithdrawal(round) == nil:
		return events.ExtensionWithdrawn{Round: round}
	case s.IsPending(round) && now.Before(s.RoundAt(round).Deadline):
		return s.Deny(denied(refusal.Unavailable, "it reached the log only after its caller had been turned away"))
	}
	return s.TimeOut(now)
}

// Due returns when the clock alone next changes a live session.
func (s Session) Due() time.Time {
	if round, isPending := s.PendingRound(); isPending {
		return round.Deadline
	}
	return s.ExpiresAt
}

// CheckClaim says whether p may take a token for s, and with which passkeys. One that was enrolled after the request
// will not do: ops was told of a grant to whoever held the passkeys then, and an admin can give anyone a new one.
func (s Session) CheckClaim(p Person, now time.Time) ([]Passkey, error) {
	if err := s.checkClaim(p.Name, now); err != nil {
		return nil, err
	}
	earlier := p.PasskeysBefore(s.Requested.Seq)
	switch {
	case s.UnverifiableSeq != 0:
		return nil, refusal.New(refusal.Unavailable, "the message at sequence %d cannot be read here and may be a revocation, so a gate would refuse the token; ask for a new grant", s.UnverifiableSeq)
	case len(earlier) == 0 && len(p.Passkeys()) > 0:
		return nil, refusal.New(refusal.Forbidden, "a claim requires a passkey that was enrolled before the request, and %s has none left; ask for a new grant", p.Name)
	}
	return earlier, nil
}

func (s Session) checkClaim(user string, now time.Time) error {
	if user != s.Grantee {
		return refusal.New(refusal.Forbidden, "only the grantee may claim this grant")
	}
	if status := s.At(now).Status; status != Active {
		return refusal.New(refusal.Conflict, "the session is %s; only an active grant can be claimed", status)
	}
	return nil
}

// Revoke ends s on behalf of who.
func (p Policy) Revoke(s Session, who Identity, reason string, now time.Time) (events.Data, error) {
	if !p.MayRevoke(who, s) {
		return nil, refusal.New(refusal.Forbidden, "%s", p.WhyNotRevoke(who))
	}
	reason, err := Note("reason", reason)
	if err != nil {
		return nil, err
	}
	return s.Revoke(reason, now)
}

// Revoke ends s, for a caller who has been found to have that right.
func (s Session) Revoke(reason string, now time.Time) (events.Data, error) {
	if err := s.checkRevoke(now); err != nil {
		return nil, err
	}
	return events.GrantRevoked{Reason: reason}, nil
}

func (s Session) checkRevoke(now time.Time) error {
	if !s.CanBeEnded(now) {
		return refusal.New(refusal.Conflict, "the session is %s already; there is nothing to revoke", s.At(now).Status)
	}
	return nil
}
