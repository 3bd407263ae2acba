package alerter

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/logbook"
)

type threading struct {
	alerting.Channel
	threads bool
}

func (c threading) Threads() bool { return c.threads }

var (
	chat = &channel{name: "slack", Channel: threading{threads: true}}
	mail = &channel{name: "postmark", Channel: threading{}}
	both = &alerter{Options: Options{PublicURL: logbook.Origin}, channels: []*channel{chat, mail}}
)

func TestAlertSaysWhoWhatAndWhy(t *testing.T) {
	b := logbook.New(t)
	id := b.Ask("admin", func(terms *events.Terms) {
		terms.Grantee, terms.Covers, terms.TTLMinutes, terms.Reason = "helper", []string{"*"}, 90, "a pasted \x1b[31mlog\nin two lines"
	})
	m := both.alert(b.State, b.Session(id))
	if want := "🚨 Break-glass: admin asks for 1 h 30 min of org access for helper (INC-7)"; m.Headline != want {
		t.Errorf("headline: %q", m.Headline)
	}
	if m.Quote != "a pasted ␛[31mlog\nin two lines" || m.Link != logbook.Origin+"/sessions/"+id || m.Reference != "Session "+id {
		t.Errorf("got %+v", m)
	}
	for _, fact := range []alerting.Fact{
		{Label: "Scope", Value: "org, which also opens every other scope"}, {Label: "From", Value: "127.0.0.1, signed in by proxy"},
		{Label: "Asked at", Value: "2026-01-01 03:00:00 UTC"},
	} {
		if !slices.Contains(m.Facts, fact) {
			t.Errorf("%v is not in %v", fact, m.Facts)
		}
	}
}

func TestFollowUps(t *testing.T) {
	whose, person := events.Whose{User: "admin"}, events.PersonSubject("admin")
	for want, happen := range map[string]func(*logbook.Book) events.Event{
		"slack: Claimed: admin took a new token; any earlier one has stopped working": func(b *logbook.Book) events.Event {
			return b.On(b.Grant("admin"), "admin", events.GrantClaimed{})
		},
		"slack: Revoked by ops: admin has no org access now": func(b *logbook.Book) events.Event {
			return b.On(b.Grant("admin"), "ops", events.GrantRevoked{})
		},
		"slack: Expired: the org access of admin ended at 2026-01-01 03:01:00 UTC": func(b *logbook.Book) events.Event {
			id := b.Grant("admin")
			b.Now = b.Now.Add(time.Hour)
			return b.On(id, "granter", events.GrantExpired{})
		},
		"slack postmark: Granted: admin has org access until 2026-01-01 03:01:00 UTC": func(b *logbook.Book) events.Event {
			request := b.Signed("admin")
			request.Alerts.Required = 1 // and the mail was missed
			b.On(request.StepUp.ID, "admin", request)
			b.Deliver(request.StepUp.ID, "slack")
			return b.On(request.StepUp.ID, "granter", events.GrantIssued{ExpiresAt: b.Now.Add(time.Minute)})
		},
		"slack postmark: Break-glass denied: admin got no org access (INC-7)": func(b *logbook.Book) events.Event {
			return b.On(b.Ask("admin"), "granter", events.GrantDenied{})
		},
		"slack postmark: 🚨 Break-glass fallback sign-in: admin, by password": func(b *logbook.Book) events.Event {
			return b.Add(person, "admin", events.FallbackSignedIn{Whose: whose, Caller: events.Caller{Method: "password"}})
		},
		"slack postmark: Break-glass password set for admin": func(b *logbook.Book) events.Event {
			return b.Add(person, "other", events.PasswordSet{Whose: whose})
		},
		"postmark: 🚨 Break-glass cannot alert through slack: emergency access may be denied": func(b *logbook.Book) events.Event {
			return b.Add(events.ChannelsSubject, "alerter", events.ChannelChecked{Channel: "slack", Error: "invalid_auth"})
		},
		"slack postmark: Break-glass can alert through slack again": func(b *logbook.Book) events.Event {
			return b.Add(events.ChannelsSubject, "alerter", events.ChannelChecked{Channel: "slack"})
		},
	} {
		b := logbook.New(t)
		e := happen(b)
		n, _ := b.Notice(e.Subject, e.ID)
		var owed []string
		for _, ch := range both.pendingChannels(b.State, n) {
			owed = append(owed, ch.name)
		}
		if got := strings.Join(owed, " ") + ": " + both.notice(b.State, chat, n, "").Headline; got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}

func TestFollowUpStandsAloneWhereThereIsNoThread(t *testing.T) {
	b := logbook.New(t)
	e := b.On(b.Grant("admin"), "ops", events.GrantRevoked{Reason: "done"})
	n, _ := b.Notice(e.Subject, e.ID)
	if m := both.notice(b.State, chat, n, ""); m.Thread != "slack-1" || m.Quote != "done" {
		t.Errorf("in a thread: %+v", m)
	}
	if m := both.notice(b.State, mail, n, ""); m.Thread != "" || m.Quote != logbook.Reason || !slices.Contains(m.Facts, alerting.Fact{Label: "Why revoked", Value: "done"}) {
		t.Errorf("alone: %+v", m)
	}
}

func TestAlertWarnsOfNewPasskeys(t *testing.T) {
	warnings := func(b *logbook.Book, id string) (found []string) {
		for _, fact := range both.alert(b.State, b.Session(id)).Facts {
			if fact.Label == "New passkey" {
				found = append(found, fact.Value)
			}
		}
		return found
	}
	b := logbook.New(t)
	b.Enrol("admin", "")
	b.Now = b.Now.Add(24*time.Hour - time.Minute)
	if got, want := warnings(b, b.Ask("admin")), "the one used by admin was added 23 h 59 min before, by an invite from the host's command line"; !slices.Equal(got, []string{want}) {
		t.Errorf("got %q", got)
	}
	b.Now = b.Now.Add(time.Minute)
	if got := warnings(b, b.Ask("admin")); got != nil {
		t.Errorf("after a day: %q", got)
	}

	// A second passkey does not hide who invited the first.
	first := b.Enrol("helper", "mallory")
	b.Add(events.PersonSubject("helper"), "helper", events.PasskeyEnrolled{
		Whose: events.Whose{User: "helper"}, Credential: events.Credential{CredentialID: "second"}, StepUp: events.StepUp{CredentialID: first.CredentialID},
	})
	b.Add(events.PersonSubject("helper"), "helper", events.PasskeyRemoved{Whose: events.Whose{User: "helper"}, CredentialID: first.CredentialID})
	want := `one that could claim this as helper was added 0 min before, by their passkey "laptop", which goes back to an invite from mallory`
	if got := warnings(b, b.Ask("admin", func(terms *events.Terms) { terms.Grantee = "helper" })); !slices.Equal(got, []string{want}) {
		t.Errorf("got %q", got)
	}
}
