package alerter

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
)

func personNotice(d *messageBuilder, st *grant.State, n grant.Notice) {
	p := st.PersonOn(n.Subject)
	switch e := n.Data.(type) {
	case events.PasskeyEnrolled:
		d.headline("Break-glass passkey added for %s", p.Name)
		d.fact("Passkey", e.Name)
		if e.InviteID != "" {
			d.fact("Allowed by", invitation(e.InvitedBy))
		} else {
			d.fact("Allowed by", "their passkey "+p.PasskeyName(e.StepUp.CredentialID))
		}
		d.fact("From", origin(e.Caller))
	case events.PasskeyRemoved:
		d.headline("Break-glass passkey of %s removed", p.Name)
		d.fact("Passkey", p.PasskeyName(e.CredentialID))
		d.fact("Removed by", n.Actor)
	case events.PasskeyRefused:
		d.headline("🚨 Break-glass passkey of %s refused: it may have been cloned", p.Name)
		d.fact("Passkey", p.PasskeyName(e.CredentialID))
		d.fact("Counter", fmt.Sprintf("%d, after %d; it should only increase", e.SignCount, e.StoredCount))
		d.fact("From", origin(e.Caller))
		d.fact("What to do", "ask its owner, and remove the passkey if in doubt")
	case events.FallbackSignedIn:
		d.headline("🚨 Break-glass fallback sign-in: %s, with %s", p.Name, view.SignInMethod(e.Caller.Method))
		d.fact("From", origin(e.Caller))
		d.fact("Groups", strings.Join(e.Caller.Groups, ", "))
		d.fact("Note", "signing in gives no access by itself. Repeats from this address within an hour are logged, not alerted")
	case events.PasswordSet:
		d.headline("Break-glass password set for %s", p.Name)
		d.fact("Groups", strings.Join(e.Groups, ", "))
		d.fact("Set by", n.Actor)
	case events.PasswordRemoved:
		d.headline("Break-glass password of %s removed by %s", p.Name, n.Actor)
	case events.PasswordLocked:
		d.headline("Break-glass password of %s locked after wrong guesses", p.Name)
		d.fact("Last from", e.ClientIP)
		d.fact("Until", clock(e.Until))
	case events.PasswordUnlocked:
		d.headline("Break-glass password of %s unlocked by %s", p.Name, n.Actor)
	case events.PersonRemoved:
		d.headline("%s removed from break-glass by %s", p.Name, n.Actor)
		d.fact("Ended", "their sign-ins, and the open invites to and from them")
		d.fact("Still valid", credentialsIssuedBy(st, p.Name))
		d.fact("Grants", orphans(st, n, e))
		switch removed := text.Plural(e.Passkeys, "passkey"); {
		case e.HadPassword:
			d.fact("Removed", removed+" and a password")
		case e.Passkeys > 0:
			d.fact("Removed", removed)
		default:
			d.fact("Removed", "nothing: this name had no passkey and no password. Check its spelling")
		}
	}
}

func invitation(by string) string { return "an invite from " + cmp.Or(by, "the host's command line") }

// credentialsIssuedBy lists what an admin gave to others, any of which may be a way back in for that admin.
func credentialsIssuedBy(st *grant.State, admin string) string {
	var given []string
	for _, p := range st.People() {
		if p.Password.SetBy == admin {
			given = append(given, "the password of "+p.Name)
		}
		if slices.ContainsFunc(p.Passkeys(), func(k grant.Passkey) bool { return k.InvitedBy == admin }) {
			given = append(given, "a passkey of "+p.Name)
		}
	}
	if given == nil {
		return ""
	}
	return "what they set or invited, so confirm each with its owner: " + strings.Join(given, ", ")
}

// orphans says what has become of the sessions that a removal found live.
func orphans(st *grant.State, n grant.Notice, e events.PersonRemoved) string {
	var states []string
	for _, subject := range n.Orphans {
		state := "has ended"
		if st.SessionOn(subject).Live() && e.EndsGrants {
			state = "is refused by the gates, and is being revoked"
		} else if st.SessionOn(subject).Live() {
			state = "is NOT revoked yet"
		}
		states = append(states, subject.Key()+" "+state)
	}
	return cmp.Or(strings.Join(states, "; "), "none was live")
}

// newPasskeys warns of a passkey that an admin could have planted: the one that asked, or one that could claim.
func (d *messageBuilder) newPasskeys(st *grant.State, s grant.Session) {
	d.newPasskeyOf("the one used by", st.Person(s.Requester), s.StepUp.CredentialID, s.Requested.At)
	grantee := st.Person(s.Grantee)
	for _, key := range grantee.PasskeysBefore(s.Requested.Seq) {
		if key.CredentialID != s.StepUp.CredentialID {
			d.newPasskeyOf("one that could claim this as", grantee, key.CredentialID, s.Requested.At)
		}
	}
}

func (d *messageBuilder) newPasskeyOf(which string, p grant.Person, credentialID string, usedAt time.Time) {
	const newFor = 24 * time.Hour
	key, known := p.PastPasskey(credentialID)
	age := usedAt.Sub(key.Enrolled.At)
	if !known || age >= newFor {
		return
	}
	source := invitation(key.InvitedBy)
	if key.ApprovedBy != "" {
		source = fmt.Sprintf("their passkey %q, which goes back to %s", text.Line(p.PasskeyName(key.ApprovedBy), 40), source)
	}
	d.fact("New passkey", fmt.Sprintf("%s %s was added %s before, by %s", which, p.Name, text.Span(max(age, 0)), source))
}
