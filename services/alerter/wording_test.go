package alerter

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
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
	m := both.alert(b.State, chat, b.Session(id), b.Session(id).Round, b.Now)
	if want := "🚨 Break-glass: admin asks for 1 h 30 min of org access for helper (INC-7)"; m.Headline != want {
		t.Errorf("headline: %q", m.Headline)
	}
	if m.Quote != "a pasted ␛[31mlog\nin two lines" || m.Link != logbook.Origin+"/sessions/"+id || m.Reference != "Session "+id {
		t.Errorf("got %+v", m)
	}
	for _, fact := range []alerting.Fact{
		{Label: "Scope", Value: "org, which also opens every other scope"}, {Label: "From", Value: "127.0.0.1, signed in with the sign-in proxy"},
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
		"slack: Claimed: admin got a new token; any earlier one has stopped working": func(b *logbook.Book) events.Event {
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
		"slack postmark: 🚨 Break-glass fallback sign-in: admin, with a personal password": func(b *logbook.Book) events.Event {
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
		for _, ch := range both.channels {
			if isOwed(b.State, ch, n) {
				owed = append(owed, ch.name)
			}
		}
		if got := strings.Join(owed, " ") + ": " + both.message(b.State, chat, []grant.Notice{n}, nil, b.Now).Headline; got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}

func TestFollowUpStandsAloneWhereThereIsNoThread(t *testing.T) {
	b := logbook.New(t)
	e := b.On(b.Grant("admin"), "ops", events.GrantRevoked{Reason: "done"})
	n, _ := b.Notice(e.Subject, e.ID)
	if m := both.message(b.State, chat, []grant.Notice{n}, nil, b.Now); m.Thread != "slack-1" || m.Quote != "done" {
		t.Errorf("in a thread: %+v", m)
	}
	if m := both.message(b.State, mail, []grant.Notice{n}, nil, b.Now); m.Thread != "" || m.Quote != logbook.Reason || !slices.Contains(m.Facts, alerting.Fact{Label: "Why revoked", Value: "done"}) {
		t.Errorf("alone: %+v", m)
	}
}

func TestAlertWarnsOfNewPasskeys(t *testing.T) {
	warnings := func(b *logbook.Book, id string) (found []string) {
		for _, fact := range both.alert(b.State, chat, b.Session(id), b.Session(id).Round, b.Now).Facts {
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

func words(m alerting.Message) string { return fmt.Sprintln(m.Headline, m.Facts, m.Quote) }

func wantWords(t *testing.T, m alerting.Message, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(words(m), want) {
			t.Errorf("%q is not in %s", want, words(m))
		}
	}
}

func TestTheEndOfOneGrantNamesThoseThatAreLeft(t *testing.T) {
	b := logbook.New(t)
	first, second, pending := b.Grant("admin"), b.Grant("admin"), b.Ask("admin")
	b.Grant("someone else")
	e := b.On(first, "ops", events.GrantRevoked{})
	n, _ := b.Notice(e.Subject, e.ID)
	m := both.message(b.State, chat, []grant.Notice{n}, nil, b.Now)
	wantWords(t, m, "Revoked by ops: one grant has ended, but admin still holds 2 others", second, pending)
	if m.RevokesAll != first || !m.Resurface || !strings.Contains(m.Amends.Standing, "admin still held 2 other grants") {
		t.Errorf("got %+v", m)
	}
	sealed, _ := b.Notice(e.Subject, e.ID+"/checkpoint")
	wantWords(t, both.message(b.State, mail, []grant.Notice{sealed}, nil, b.Now), "one grant of org access to admin has ended", "Still holds", second)
	b.On(pending, "granter", events.GrantDenied{})
	wantWords(t, both.message(b.State, chat, []grant.Notice{n}, nil, b.Now.Add(time.Hour)), "admin has no org access now")
}

func TestAlertWarnsOfARevokeInTheLastDay(t *testing.T) {
	b := logbook.New(t)
	alert := func() alerting.Message {
		id := b.Ask("admin")
		defer b.On(id, "admin", events.GrantRevoked{})
		return both.alert(b.State, chat, b.Session(id), b.Session(id).Round, b.Now)
	}
	alert()
	if m := alert(); strings.Contains(words(m), "evoke") || m.RevokesAll != "" {
		t.Errorf("after their own revoke: %s", words(m))
	}
	revoked, held := b.Grant("admin"), b.Grant("admin")
	b.On(revoked, "ops", events.GrantRevoked{Reason: "not expected"})
	b.Now = b.Now.Add(19 * time.Second)
	wantWords(t, alert(), "🚨 Break-glass AGAIN, after a revoke: admin asks for", "ops revoked the org access of admin 19s before", revoked, "not expected", "Also holds", held)
	b.Now = b.Now.Add(24 * time.Hour)
	if m := alert(); strings.Contains(words(m), "evoke") {
		t.Errorf("after a day: %s", words(m))
	}
}

func TestTargetsAreToldOfAsTheyStandAtTheEnd(t *testing.T) {
	for checks, want := range map[string][]string{
		"-a":          {"cannot log in to a: a grant would not open it", "a is down"},
		"-a +a":       {"can log in to a again"},
		"-b -a -c +c": {"cannot log in to 2 targets", "a: a is down", "Failing: a, b\nWorking again: c"},
		"+a +b":       {"can log in to 2 targets again", "Working again: a, b"},
	} {
		b := logbook.New(t)
		for check := range strings.FieldsSeq(checks) {
			d := events.TargetChecked{Target: check[1:]}
			if check[0] == '-' {
				d.Error = d.Target + " is down"
			}
			b.Add(events.TargetsSubject, "gate", d)
		}
		wantWords(t, both.message(b.State, mail, b.Notices(events.ChannelsSubject), nil, b.Now), want...)
	}
}

func TestAPageStaysOpenHoweverSoonTheGrantEnds(t *testing.T) {
	pager := &channel{name: "pagerduty", Profile: alerting.Profile{Pages: true, MinOpen: 15 * time.Minute}}
	b := logbook.New(t)
	request := b.Signed("admin")
	request.Alerts.Channels = append(request.Alerts.Channels, pager.name)
	id := request.StepUp.ID
	b.On(id, "admin", request)
	b.Deliver(id, "slack", "postmark")
	issued := grant.Notice{Event: b.On(id, "granter", events.GrantIssued{ExpiresAt: b.Now.Add(time.Minute)})}
	ended := grant.Notice{Event: b.On(id, "admin", events.GrantRevoked{})}
	if at := resolvableAt(b.State, pager, ended); !at.Equal(issued.At.Add(pager.MinOpen)) {
		t.Errorf("it is resolved at %v", at)
	}
	// The pager missed the alert, and is paged although the grant is over.
	if isStalePage(b.State, pager, issued, b.Now.Add(time.Minute)) || !isStalePage(b.State, pager, issued, b.Now.Add(time.Hour)) {
		t.Error("the page is not sent exactly while it would be held open")
	}
	b.Now = b.Now.Add(10 * time.Minute)
	b.On(id, "alerter", events.NoticeSent{About: issued.ID, Channel: pager.name, MessageID: id})
	if at := resolvableAt(b.State, pager, ended); !at.Equal(b.Now.Add(pager.MinOpen)) {
		t.Errorf("a late page is resolved at %v", at)
	}
}

func TestARouteIsToldOnlyOfItsOwnScopes(t *testing.T) {
	b, team := logbook.New(t), &channel{name: "postmark:team", Channel: threading{}, Profile: alerting.Profile{Scopes: []string{"org"}}}
	inHR := func(terms *events.Terms) { terms.Scope = "hr" }
	b.On(b.Grant("admin", inHR), "ops", events.GrantRevoked{Reason: "read the salaries"})
	b.Grant("admin", inHR)
	own := b.Grant("admin")
	asked := b.Session(b.Ask("admin"))
	m := both.alert(b.State, team, asked, asked.Round, b.Now)
	wantWords(t, m, own)
	if strings.Contains(words(m), "hr access") || strings.Contains(m.Headline, "AGAIN") {
		t.Errorf("got %s", words(m))
	}
}

func TestABacklogOfClaimsHidesNoGrantAndFitsOneMessage(t *testing.T) {
	b := logbook.New(t)
	request := b.Signed("admin")
	request.Alerts.Required = 1
	id := request.StepUp.ID
	b.On(id, "admin", request)
	b.Deliver(id, "postmark")
	b.On(id, "granter", events.GrantIssued{ExpiresAt: b.Now.Add(time.Minute)})
	for range 100 {
		b.On(id, "admin", events.GrantClaimed{})
	}
	m := both.message(b.State, chat, b.Notices(events.SessionSubject(id)), nil, b.Now)
	wantWords(t, m, "95 more times")
	if !strings.HasPrefix(m.Headline, "Granted: admin has org access") || len(words(m)) > 3000 {
		t.Errorf("got %s", words(m))
	}
}

func TestThreadNamesTenDestinationsAndThenCounts(t *testing.T) {
	b := logbook.New(t)
	id := b.Grant("admin")
	for i := range 30 {
		reached := events.FirstUsed{Session: id, Destinations: []events.Destination{{Target: "fleet", Host: fmt.Sprint("root@web-", i/2)}}, ClientIPs: []string{"198.51.100.7"}}
		b.Add(events.TargetsSubject, "gate", reached)
	}
	var headlines []string
	for _, n := range b.Notices(events.SessionSubject(id))[1:] {
		headlines = append(headlines, both.message(b.State, chat, []grant.Notice{n}, nil, b.Now).Headline)
	}
	if len(headlines) != 11 || headlines[9] != "Reached fleet (root@web-9) at 03:00:00 UTC" || !strings.HasSuffix(headlines[10], "used on 15 targets and hosts") {
		t.Errorf("got %q", headlines)
	}
}
