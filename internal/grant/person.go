package grant

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
)

// How long the tickets that the api hands out are good for.
const (
	StepUpLifetime = 5 * time.Minute
	InviteLifetime = 24 * time.Hour
)

// A Person is what the log knows of someone. It is a value, like [Session].
type Person struct {
	Name string
	// LastSeq is the sequence of the last event folded in.
	LastSeq uint64
	// passkeys keeps removed ones too, since old assertions are checked against them.
	passkeys []Passkey
	spent    []spentTicket
	asks     []Ask

	// Groups are those that the person had when they last enrolled or asked. Nothing is decided by them.
	Groups   []string
	Password Password
	// Removed is when the person was last offboarded, and restored when everyone's sign-ins and invites were last ended.
	Removed, restored Moment
	// signInsEndedSeq is the sequence of the last event that ended the person's sign-ins.
	signInsEndedSeq uint64
	era             string
}

// A Passkey is an enrolled credential.
type Passkey struct {
	events.Credential
	Name              string
	Enrolled, Removed Moment
	LastUsedAt        time.Time
	// InvitedBy made the invite that this passkey goes back to, and is empty for the host's command.
	InvitedBy string
	// ApprovedBy is the passkey that approved this one, if it did not come from that invite itself.
	ApprovedBy string
}

type spentTicket struct {
	id    string
	until time.Time
}

// Passkeys returns the passkeys that p can use.
func (p Person) Passkeys() []Passkey {
	return slices.DeleteFunc(slices.Clone(p.passkeys), func(k Passkey) bool { return k.Removed.Happened() })
}

// PastPasskeys returns those that were removed too.
func (p Person) PastPasskeys() []Passkey { return slices.Clone(p.passkeys) }

// PasskeysBefore returns the usable ones that were enrolled before a place in the log.
func (p Person) PasskeysBefore(seq uint64) []Passkey {
	return slices.DeleteFunc(p.Passkeys(), func(k Passkey) bool { return k.Enrolled.Seq > seq })
}

// Passkey returns the usable passkey with this credential id.
func (p Person) Passkey(id string) (Passkey, bool) {
	i := p.passkeyIndex(id)
	if i < 0 {
		return Passkey{}, false
	}
	return p.passkeys[i], true
}

// passkeyIndex passes over removed passkeys.
func (p Person) passkeyIndex(id string) int {
	return slices.IndexFunc(p.passkeys, func(k Passkey) bool { return k.CredentialID == id && !k.Removed.Happened() })
}

// PastPasskey is [Person.Passkey] for one that may have been removed since.
func (p Person) PastPasskey(id string) (Passkey, bool) {
	for _, k := range slices.Backward(p.passkeys) {
		if k.CredentialID == id {
			return k, true
		}
	}
	return Passkey{}, false
}

// PasskeyName returns what the owner called a passkey, even one that is removed.
func (p Person) PasskeyName(id string) string {
	if k, known := p.PastPasskey(id); known {
		return k.Name
	}
	return id
}

// Spent reports whether a step-up or invite that has not expired has been used.
func (p Person) Spent(id string) bool {
	return slices.ContainsFunc(p.spent, func(t spentTicket) bool { return t.id == id })
}

// Spend uses up a step-up whose signature is good. A counter that has failed to rise
// gives PasskeyRefused, and the step-up must then not be honoured.
func (p Person) Spend(stepUp events.StepUp, reported events.Counters, caller events.Caller) (events.Data, error) {
	key, ok := p.Passkey(stepUp.CredentialID)
	who := events.Whose{User: p.Name}
	switch {
	case p.Spent(stepUp.ID):
		return nil, refusal.New(refusal.StepUpUsed, "this assertion has been used; call again without step_up for a new challenge")
	case !ok:
		return nil, refusal.New(refusal.StepUpFailed, "that passkey has been removed")
	case key.SignCount > 0 && reported.SignCount <= key.SignCount: // synced passkeys stay at 0
		return events.PasskeyRefused{
			Whose: who, CredentialID: key.CredentialID, StepUpID: stepUp.ID,
			SignCount: reported.SignCount, StoredCount: key.SignCount, Caller: caller,
		}, nil
	}
	return events.PasskeyUsed{Whose: who, CredentialID: key.CredentialID, StepUpID: stepUp.ID, Counters: reported}, nil
}

// CheckEnrolment says whether the invite or step-up behind d is still good for a passkey.
func (p Person) CheckEnrolment(d events.PasskeyEnrolled) error {
	const maxPasskeys = 20
	switch {
	case d.InviteID == "" && p.passkeyIndex(d.StepUp.CredentialID) < 0:
		return refusal.New(refusal.StepUpFailed, "the passkey that approved this enrolment has been removed")
	case d.InviteID != "" && (d.InvitedAt.Before(p.Removed.At) || d.InvitedAt.Before(p.restored.At)):
		return refusal.New(refusal.Forbidden, "the invite has been withdrawn; ask for a new one")
	case p.Spent(enrolmentTicket(d)):
		return refusal.New(refusal.Conflict, "this invite or approval has been used for a passkey already; get a new one")
	case len(p.Passkeys()) >= maxPasskeys:
		return refusal.New(refusal.Conflict, "you have %d passkeys, which is the limit; remove one first", maxPasskeys)
	}
	return nil
}

func enrolmentTicket(d events.PasskeyEnrolled) string { return "enrol:" + d.InviteID + d.StepUp.ID }

// Apply folds e into p. If the rules forbid e, it says why, and p stands unchanged.
func (p Person) Apply(e events.Event) (Person, error) {
	next := p
	next.passkeys = slices.Clone(p.passkeys)
	if err := next.apply(e); err != nil {
		return p, fmt.Errorf("%s: %w", events.TypeOf(e.Data), err)
	}
	next.LastSeq = e.Seq
	return next, nil
}

func (p *Person) apply(e events.Event) error {
	if d, ok := e.Data.(events.Personal); ok {
		if events.PersonSubject(d.Person()) != e.Subject {
			return errors.New("it stands on someone else's subject")
		}
		p.Name = d.Person()
	}
	switch d := e.Data.(type) {
	case events.PasskeyEnrolled:
		if err := p.CheckEnrolment(d); err != nil {
			return err
		}
		key := Passkey{Credential: d.Credential, Name: d.Name, Enrolled: moment(e), InvitedBy: d.InvitedBy}
		if approver, held := p.Passkey(d.StepUp.CredentialID); held && d.InviteID == "" {
			key.InvitedBy, key.ApprovedBy = approver.InvitedBy, approver.CredentialID
		}
		p.passkeys = append(p.passkeys, key)
		p.Groups = d.Caller.Groups
		p.spend(enrolmentTicket(d), e.At, InviteLifetime)
	case events.PasskeyUsed:
		p.spend(d.StepUpID, e.At, StepUpLifetime)
		return p.editPasskey(d.CredentialID, func(k *Passkey) { k.Counters, k.LastUsedAt = d.Counters, e.At })
	case events.PasskeyRefused:
		p.spend(d.StepUpID, e.At, StepUpLifetime)
	case events.AskEvent:
		return p.applyAsk(e, d)
	case events.NoticeSent:
		p.noteAskReceipt(e, d)
	case events.PasskeyRemoved:
		return p.editPasskey(d.CredentialID, func(k *Passkey) { k.Removed = moment(e) })
	}
	return p.applySignIn(e)
}

func (p *Person) editPasskey(id string, edit func(*Passkey)) error {
	i := p.passkeyIndex(id)
	if i < 0 {
		return errors.New("no such passkey is enrolled")
	}
	edit(&p.passkeys[i])
	return nil
}

// spend remembers a ticket for twice its life, which allows for clocks that differ.
func (p *Person) spend(id string, now time.Time, life time.Duration) {
	p.spent = slices.DeleteFunc(slices.Clone(p.spent), func(t spentTicket) bool { return now.After(t.until) })
	p.spent = append(p.spent, spentTicket{id, now.Add(2 * life)})
}
