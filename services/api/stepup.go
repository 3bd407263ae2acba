package api

import (
	"crypto/rand"
	"encoding/json"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/webauthn"
)

// A stepUpTicket is the server's half of a challenge, which the caller carries between the two calls.
type stepUpTicket struct {
	ID        string `json:"i"`
	Nonce     []byte `json:"n"`
	ExpiresAt int64  `json:"e"`
}

func (t stepUpTicket) stepUp() events.StepUp {
	return events.StepUp{ID: t.ID, Nonce: t.Nonce, ExpiresAt: time.Unix(t.ExpiresAt, 0).UTC()}
}

func random() (b [32]byte) {
	rand.Read(b[:])
	return b
}

// approve gets the caller's passkey to approve exactly the event d. On the first call it returns
// the challenge, as an error. On the second it checks the answer and spends it.
// secrets are parts of the call that must not change between the two, and cannot be in the log.
func (a *api) approve(c *call, given client.Approval, subject events.Subject, d events.Approved, secrets ...string) (events.StepUp, error) {
	if given.StepUp != nil {
		if err := a.limiter.admit(c); err != nil {
			return events.StepUp{}, err
		}
	}
	own := events.PersonSubject(c.who.User)
	if err := a.Ledger.Sync(c, own); err != nil {
		return events.StepUp{}, err
	}
	person := a.Ledger.Person(c.who.User)
	if len(person.Passkeys()) == 0 {
		return events.StepUp{}, refusal.New(refusal.PasskeyRequired, "this requires a passkey, and %s has none; ask an admin for an invite", person.Name)
	}
	_, intent := d.Approval(subject)
	if given.StepUp == nil {
		return events.StepUp{}, a.challenge(person, subject, d, secrets)
	}
	stepUp, counters, err := a.verify(person, *given.StepUp, intent, secrets)
	if err != nil {
		return events.StepUp{}, err
	}
	// A request or an extension spends its step-up by its own event, so a synced passkey with nothing new to report needs no write.
	_, isExtension := d.(events.ExtensionRequested)
	if key, _ := person.Passkey(stepUp.CredentialID); (intent.OpensSession() || isExtension) && counters.SignCount == 0 && counters == key.Counters {
		return stepUp, nil
	}
	var spent events.Data
	if err = a.append(c, own, func(st *grant.State, _ time.Time) (events.Data, error) {
		spent, err = st.Person(person.Name).Spend(stepUp, counters, a.caller(c))
		return spent, err
	}); err != nil {
		return events.StepUp{}, err
	}
	if _, cloned := spent.(events.PasskeyRefused); cloned {
		a.Logger.Warn("a passkey's counter did not rise", "user", person.Name, "passkey", stepUp.CredentialID)
		return events.StepUp{}, stepUpFailed("its counter did not increase, which can mean that it was cloned; ops is being notified")
	}
	return stepUp, nil
}

func (a *api) challenge(p grant.Person, subject events.Subject, d events.Approved, secrets []string) error {
	_, intent := d.Approval(subject)
	nonce := random()
	t := stepUpTicket{ulid.Make().String(), nonce[:], events.Now().Add(grant.StepUpLifetime).Unix()}
	options, err := a.requestOptions(p, t, intent, subject)
	if err != nil {
		return err
	}
	problem := &client.Problem{
		Code: string(refusal.StepUpRequired), Detail: "sign this challenge with your passkey, and repeat the call with step_up within 5 minutes",
		StepUp: &client.Challenge{ID: a.stepUps.Seal(t, append(secrets, p.Name)...), Options: options, URL: a.approvalURL(t, p.Name, subject, d)},
	}
	if intent.OpensSession() {
		problem.SessionID = t.ID
	}
	return problem
}

func (a *api) requestOptions(p grant.Person, t stepUpTicket, intent events.Intent, subject events.Subject) (json.RawMessage, error) {
	offered := p.Passkeys()
	if subject.Kind() == events.KindSession { // a claim or an extension, for which the browser must not pick a newer one
		offered = p.PasskeysBefore(a.Ledger.Session(subject.Key()).Requested.Seq)
	}
	return a.Site.RequestOptions(t.stepUp().Challenge(a.Signer.Installation(), p.Name, intent), credentials(offered))
}

func (a *api) verify(p grant.Person, given client.StepUp, intent events.Intent, secrets []string) (stepUp events.StepUp, counters events.Counters, err error) {
	t, ok := a.stepUps.Open(given.ID, append(secrets, p.Name)...)
	if !ok {
		return stepUp, counters, stepUpFailed("its id was not given to you for this call")
	}
	if !events.Now().Before(t.stepUp().ExpiresAt) {
		return stepUp, counters, stepUpFailed("its challenge is more than 5 minutes old")
	}
	if stepUp, err = a.Site.Complete(t.stepUp(), given.Assertion); err != nil {
		return stepUp, counters, stepUpFailed(err.Error())
	}
	key, ok := p.Passkey(stepUp.CredentialID)
	if !ok {
		return stepUp, counters, stepUpFailed("that passkey is not one of yours")
	}
	if counters, err = webauthn.Verify(stepUp, stepUp.Challenge(a.Signer.Installation(), p.Name, intent), key.Credential); err != nil {
		return stepUp, counters, stepUpFailed(err.Error())
	}
	return stepUp, counters, nil
}

func stepUpFailed(why string) error {
	return refusal.New(refusal.StepUpFailed, "the passkey assertion was refused: %s. Call again without step_up for a new challenge", why)
}

func credentials(passkeys []grant.Passkey) (list []events.Credential) {
	for _, key := range passkeys {
		list = append(list, key.Credential)
	}
	return list
}
