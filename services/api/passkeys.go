package api

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/identity/invite"
	"github.com/breakglass/breakglass/internal/store/ledger"
	"github.com/breakglass/breakglass/internal/view"
)

// An enrolmentTicket carries what allowed an enrolment from its first call to its second.
type enrolmentTicket struct {
	Challenge []byte        `json:"c"`
	BegunAt   time.Time     `json:"t"`
	Invite    invite.Invite `json:"v,omitzero"`
	StepUp    events.StepUp `json:"s,omitzero"`
}

func (t enrolmentTicket) event(user string) events.PasskeyEnrolled {
	return events.PasskeyEnrolled{Whose: events.Whose{User: user}, InviteID: t.Invite.ID, InvitedBy: t.Invite.By, InvitedAt: t.Invite.IssuedAt, StepUp: t.StepUp}
}

func (a *api) beginEnrolment(c *call, in client.EnrolmentStart) (out client.Challenge, err error) {
	challenge, own := random(), events.PersonSubject(c.who.User)
	t := enrolmentTicket{Challenge: challenge[:], BegunAt: events.Now()}
	if strings.TrimSpace(in.Invite) == "" {
		t.StepUp, err = a.approve(c, in.Approval, own, t.event(c.who.User))
	} else if t.Invite, err = invite.Open(a.Signer, in.Invite, c.who.User, t.BegunAt); err == nil {
		err = a.Ledger.Sync(c, events.KindPerson.All())
	}
	if err != nil {
		return out, err
	}
	person := a.Ledger.Person(c.who.User)
	a.Ledger.View(func(st *grant.State) { err = st.CheckEnrolment(t.event(person.Name)) })
	if err != nil {
		return out, err
	}
	out.ID = a.enrolments.Seal(t, person.Name)
	out.Options, err = a.Site.CreationOptions(t.Challenge, person.Name, credentials(person.Passkeys()))
	return out, err
}

func (a *api) finishEnrolment(c *call, in client.EnrolmentFinish) (out client.Passkey, err error) {
	t, ok := a.enrolments.Open(in.ID, c.who.User)
	if !ok || events.Now().Sub(t.BegunAt) > grant.StepUpLifetime {
		return out, refusal.Field("id", "is not from an enrolment that you began in the last 5 minutes; begin again")
	}
	enrolled := t.event(c.who.User)
	enrolled.Caller = a.caller(c)
	if enrolled.Name, err = grant.Label("name", cmp.Or(strings.TrimSpace(in.Name), "passkey")); err != nil {
		return out, err
	}
	if enrolled.Credential, err = a.Site.Enrol(t.Challenge, in.Credential); err != nil {
		return out, refusal.Field("credential", "was refused: %v", err)
	}
	if err := a.Ledger.SyncAll(c); err != nil {
		return out, err
	}
	if err := a.append(c, events.PersonSubject(c.who.User), func(st *grant.State, _ time.Time) (events.Data, error) {
		if _, taken := st.Owner(enrolled.CredentialID); taken {
			return nil, refusal.New(refusal.Conflict, "that passkey is enrolled already")
		}
		if err := st.CheckEnrolment(enrolled); err != nil {
			return nil, err
		}
		return enrolled, nil
	}); err != nil {
		return out, err
	}
	person := a.Ledger.Person(c.who.User)
	key, _ := person.Passkey(enrolled.CredentialID)
	return view.Passkey(person, key), nil
}

type passkeyQuery struct {
	User  string `query:"user" doc:"Whose passkeys; only an admin may list someone else's."`
	Query string `query:"q" doc:"Only those of people whose name contains this."`
	Limit *int   `query:"limit" minimum:"1" maximum:"1000" doc:"At most so many, by the name of their owner. With none, all."`
}

func (a *api) passkeys(c *call, in passkeyQuery) (list client.PasskeyList, err error) {
	user := text.Fold(in.User)
	if err := a.requireAdmin(c); err != nil {
		if user != "" && user != c.who.User {
			return list, err
		}
		user = c.who.User
	}
	limit, err := pageSize(in.Limit)
	if err != nil {
		return list, err
	}
	if err := a.Ledger.Sync(c, events.KindPerson.All()); err != nil {
		return list, err
	}
	part := text.Fold(in.Query)
	a.Ledger.View(func(st *grant.State) {
		people := st.EachPerson()
		if user != "" {
			people = slices.Values([]grant.Person{st.Person(user)})
		}
		for p := range people {
			if !strings.Contains(p.Name, part) {
				continue
			}
			for _, key := range p.Passkeys() {
				if in.Limit != nil && len(list.Passkeys) == limit {
					list.More = true
					return
				}
				list.Passkeys = append(list.Passkeys, view.Passkey(p, key))
			}
		}
	})
	return list, nil
}

func (a *api) removePasskey(c *call, in client.Approval) (out nothing, err error) {
	if err := a.Ledger.Sync(c, events.KindPerson.All()); err != nil {
		return out, err
	}
	removed := events.PasskeyRemoved{CredentialID: c.r.PathValue("id")}
	missing := refusal.New(refusal.NotFound, "no passkey has that id")
	var owner grant.Person
	a.Ledger.View(func(st *grant.State) { owner, _ = st.Owner(removed.CredentialID) })
	if removed.User = owner.Name; owner.Name == "" {
		return out, missing
	}
	if err := a.requireAdmin(c); err != nil && owner.Name != c.who.User {
		return out, err
	}
	subject := events.PersonSubject(owner.Name)
	if removed.StepUp, err = a.approve(c, in, subject, removed); err != nil {
		return out, err
	}
	return out, a.append(c, subject, func(st *grant.State, _ time.Time) (events.Data, error) {
		if _, ok := st.Person(owner.Name).Passkey(removed.CredentialID); !ok {
			return nil, missing
		}
		return removed, nil
	})
}

func (a *api) invite(c *call, in client.InviteRequest) (out client.Invite, err error) {
	user, err := grant.UserName("user", in.User)
	if err != nil {
		return out, err
	}
	made, subject := invite.New(user, c.who.User, events.Now()), events.PersonSubject(user)
	issued := events.InviteIssued{Whose: events.Whose{User: user}, InviteID: made.ID, ExpiresAt: made.ExpiresAt()}
	if issued.StepUp, err = a.approve(c, in.Approval, subject, issued); err != nil {
		return out, err
	}
	return made.Seal(a.Signer, a.Site.Origin()), a.append(c, subject, ledger.Always(issued))
}
