package evidence

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
)

// addPeople lists what happened to anyone in the period, or for one session to the people in it.
func (c *collector) addPeople(r *report, included map[events.Subject]bool) {
	inSession := maps.Clone(included)
	for subject, chain := range c.chains {
		for _, o := range chain {
			e := o.Event
			about, personal := e.Data.(events.Personal)
			inPeriod := !e.At.Before(c.Since) && e.At.Before(c.Until)
			wanted := inPeriod || (inSession[subject] && !c.isPeriod())
			words, detail := c.describe(e.Data)
			if !personal || !wanted || words == "" {
				continue
			}
			list := &r.Changes
			if _, signIn := e.Data.(events.FallbackSignedIn); signIn {
				list = &r.SignIns
			}
			*list = append(*list, change{e.Seq, e.At, events.TypeOf(e.Data), about.Person(), e.Actor, detail, words})
			c.include(included, subject)
		}
	}
	for _, list := range [][]change{r.SignIns, r.Changes} {
		slices.SortFunc(list, func(a, b change) int { return cmp.Compare(a.Seq, b.Seq) })
	}
	for _, p := range c.audit.State.People() {
		if subject := events.PersonSubject(p.Name); c.isPeriod() || inSession[subject] {
			c.addPasskeys(r, included, p)
		}
	}
}

func (c *collector) addPasskeys(r *report, included map[events.Subject]bool, p grant.Person) {
	for _, key := range p.PastPasskeys() {
		removedBefore := key.Removed.Happened() && key.Removed.At.Before(c.Since)
		if c.isPeriod() && (removedBefore || !key.Enrolled.At.Before(c.Until)) {
			continue
		}
		held := passkey{User: p.Name, Name: key.Name, EnrolledAt: key.Enrolled.At, InvitedBy: key.InvitedBy, ApprovedBy: p.PasskeyName(key.ApprovedBy)}
		if key.Removed.Happened() {
			held.RemovedAt = &key.Removed.At
		}
		r.Passkeys = append(r.Passkeys, held)
		c.include(included, events.PersonSubject(p.Name))
	}
}

// describe gives no words for what a review has no use for.
func (c *collector) describe(d events.Data) (words, detail string) {
	switch d := d.(type) {
	case events.FallbackSignedIn:
		return "Signed in", d.Caller.Method + " from " + d.Caller.ClientIP
	case events.InviteIssued:
		return "Invited", ""
	case events.PasskeyEnrolled:
		return "Passkey added", d.Name
	case events.PasskeyRefused:
		return "Passkey refused as a possible clone", c.audit.State.Person(d.User).PasskeyName(d.CredentialID)
	case events.PasskeyRemoved:
		return "Passkey removed", c.audit.State.Person(d.User).PasskeyName(d.CredentialID)
	case events.PasswordSet:
		return "Password set", strings.Join(d.Groups, ", ")
	case events.PasswordLocked:
		return "Password locked after wrong guesses", ""
	case events.PasswordUnlocked:
		return "Password unlocked", ""
	case events.PasswordRemoved:
		return "Password removed", ""
	case events.PersonRemoved:
		return "Offboarded", ""
	}
	return "", ""
}
