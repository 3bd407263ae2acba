package grant

import (
	"errors"
	"time"

	"github.com/breakglass/breakglass/events"
)

// A Verifier checks that a credential signed a challenge. It keeps the rules free of cryptography.
type Verifier func(s events.StepUp, challenge []byte, c events.Credential) (events.Counters, error)

// CheckApproval checks a stored step-up again: that a passkey which p holds signed, in time,
// exactly what the event d says. p is the event's actor.
func (p Person) CheckApproval(verify Verifier, installation string, subject events.Subject, at time.Time, d events.Approved) error {
	// The api checks the expiry as a call arrives. Its event can take seconds more to land,
	// and an enrolment's comes only with the second call.
	grace := time.Minute
	if _, enrolment := d.(events.PasskeyEnrolled); enrolment {
		grace += StepUpLifetime
	}
	stepUp, intent := d.Approval(subject)
	key, ok := p.Passkey(stepUp.CredentialID)
	if !ok {
		return errors.New("its passkey is not one that " + p.Name + " has enrolled")
	}
	if at.After(stepUp.ExpiresAt.Add(grace)) {
		return errors.New("its challenge had expired")
	}
	_, err := verify(stepUp, stepUp.Challenge(installation, p.Name, intent), key.Credential)
	return err
}
