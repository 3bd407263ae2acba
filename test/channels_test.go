package test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/test/harness"
)

const anyTwo = "require = 2\n"

// awaitNothingOwed waits until every follow-up has been sent.
func awaitNothingOwed(t testing.TB, w *harness.World) {
	t.Helper()
	eventually(t, func() error {
		st, subjects := grant.NewState(), []events.Subject{events.ChannelsSubject}
		for _, m := range w.Messages(events.Everything) {
			e, err := w.Open(m)
			_, subjects = st.Admit(m, e, err), append(subjects, m.Subject)
		}
		i := slices.IndexFunc(subjects, func(s events.Subject) bool { return len(st.Notices(s)) > 0 })
		return errIf(i >= 0, "owed: %+v", st.Notices(subjects[max(i, 0)]))
	})
}

func awaitIncidents(t testing.TB, w *harness.World, key string, resolved ...bool) {
	t.Helper()
	eventually(t, func() error {
		got := w.PagerDuty.Incidents(key)
		return errIf(!slices.EqualFunc(got, resolved, func(i standin.Incident, want bool) bool { return i.Resolved == want }), "got %+v", got)
	})
}

func TestAnyTwoOfThreeAreEnough(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"slack", "postmark", "pagerduty"} {
		t.Run(name+" is down", func(t *testing.T) {
			w := start(t, options{PagerDuty: true, Alerts: anyTwo})
			admin, down := w.Admin(alice), channel(w, name)
			down.Fail(standin.Hold(nil))
			s := must(admin.Session(t.Context(), admin.Granted().SessionID))(t)
			equal(t, len(slices.DeleteFunc(s.Alerts, func(a client.Alert) bool { return a.DeliveredAt != nil })), 1)

			down.Fail(standin.Answer(401, "{}"))
			missed := admin.Granted().SessionID
			eventually(t, func() error { return errIf(!slices.Contains(w.Types(missed), "AlertFailed"), "no failure yet") })
			other := channel(w, map[string]string{"slack": "pagerduty", "postmark": "slack", "pagerduty": "postmark"}[name])
			other.Fail(standin.Answer(401, "{}"))
			wantProblem(t, errOf(admin.Start(t.Context(), ask)), 503, "alert_not_delivered", name)
			down.Fail(nil)
			contains(t, w.Await(down, missed, "Granted").Text, ask.Reason)
		})
	}
}

func TestPagerIsPagedOnlyForWhatShouldWakeSomeone(t *testing.T) {
	w := start(t, options{PagerDuty: true, Alerts: anyTwo + `check_interval = "50ms"`, Sections: emergencyAccounts("")})
	admin := w.Admin(alice)
	id := admin.Granted().SessionID
	w.Await(w.PagerDuty, alice+" asks for", ask.Reason, w.Origin+"/sessions/"+id)
	awaitIncidents(t, w, id, false)
	must(admin.Claim(t.Context(), id))(t)
	must(admin.Revoke(t.Context(), id, "done"))(t)
	must(w.User(bob, "security").Review(t.Context(), id, "fine"))(t)
	awaitNothingOwed(t, w)
	awaitIncidents(t, w, "", true)
	contains(t, w.Host("replay", "--session", id).Stdout, "under our own id, "+id)

	must(w.With("", "X-Emergency-Key", rootKey).Me(t.Context()))(t)
	w.Await(w.PagerDuty, "fallback sign-in")
	w.Postmark.FailChecks(standin.Answer(401, "{}"))
	awaitIncidents(t, w, "channel postmark", false)
	w.Postmark.FailChecks(nil)
	awaitIncidents(t, w, "channel postmark", true)
	awaitNothingOwed(t, w)
	w.Main.Kill() // it checks PagerDuty when it starts, and then only once a day
	w.PagerDuty.FailChecks(standin.Answer(400, "Invalid routing key"))
	w.Serve(events.Roles()...)
	w.Await(w.Slack, "cannot alert through pagerduty", "Invalid routing key")
	w.Host("doctor").Want(t, 1, "Invalid routing key")
	w.PagerDuty.FailChecks(nil)
	w.Await(w.Slack, "can alert through pagerduty again")
	awaitNothingOwed(t, w)
	awaitIncidents(t, w, "", true, false, true)
}

// The first attempt lands only after the grant has ended, and after a later one was accepted.
func TestLateRetryReopensNoIncident(t *testing.T) {
	w := start(t, options{PagerDuty: true, Alerts: anyTwo + shortTimeout})
	admin, ended, landed := w.Admin(alice), make(chan struct{}), make(chan struct{})
	release := sync.OnceFunc(func() { close(ended) })
	defer release()
	w.PagerDuty.FailNext(1, func(_ http.ResponseWriter, _ *http.Request, accept func()) { <-ended; accept(); close(landed) })
	id := admin.Granted().SessionID
	awaitIncidents(t, w, id, false)
	must(admin.Revoke(t.Context(), id, "done"))(t)
	w.Await(w.Postmark, id, "closing summary")
	release()
	<-landed
	awaitNothingOwed(t, w)
	awaitIncidents(t, w, id, true)

	// One that the pager missed altogether is not opened once it is over.
	w.PagerDuty.Fail(standin.Answer(400, "{}"))
	id = admin.Granted().SessionID
	must(admin.Revoke(t.Context(), id, "done"))(t)
	w.Await(w.Postmark, id, "closing summary")
	w.PagerDuty.Fail(nil)
	awaitNothingOwed(t, w)
	awaitIncidents(t, w, id)
}

func TestWebhookGetsEverythingAndHoldsNothingUp(t *testing.T) {
	w := start(t, options{Webhook: true})
	admin := w.Admin(alice)
	w.Await(w.Webhook, `"passkey.enrolled"`)
	w.Webhook.Fail(standin.Answer(500, ""))
	id := admin.Granted().SessionID
	equal(t, len(must(admin.Revoke(t.Context(), id, "done"))(t).Alerts), 2)
	w.Await(w.Postmark, id, "closing summary")
	w.Main.Kill()
	w.Webhook.Fail(nil)
	w.Main = w.Serve(events.Roles()...)
	awaitNothingOwed(t, w)

	var types []string
	for _, m := range w.Webhook.Messages(id) {
		var body struct {
			Type string
			Data struct{ Session client.Session }
		}
		check(t, json.Unmarshal([]byte(m.Text), &body))
		equal(t, body.Data.Session.Reason, ask.Reason)
		if body.Type != "record.sealed" {
			types = append(types, body.Type)
		}
	}
	equal(t, types, []string{"grant.requested", "grant.issued", "grant.revoked"})
	contains(t, w.Await(w.Webhook, `"record.sealed"`).Text, `"checkpoint": "`)
	w.Host("doctor", "--send").Want(t, 0, "webhook")
	w.Await(w.Webhook, `"test.alert"`)
	lacks(t, w.Logs.String()+w.Host("export").Stdout, "key=private", standin.WebhookSecret[6:])
}

func TestChannelThatIsTakenOutIsOwedNothing(t *testing.T) {
	const route = "[[alerts.routes]]\nscopes = [\"org\"]\nslack_channel = \"C0GONE00000\""
	w := start(t, options{Sections: route})
	w.Admin(alice).Granted()
	w.Await(w.Postmark, "cannot send its copies to slack:C0GONE00000", "channel_not_found")
	w.Main.Kill()
	w.Reconfigure(route, "")
	w.Serve(events.Roles()...)
	awaitNothingOwed(t, w)
}

func TestRoutesSendCopiesThatCountForNothing(t *testing.T) {
	route := fmt.Sprintf("[[alerts.routes]]\nscopes = [\"Payments\"]\nslack_channel = %q\nmail_to = [\"team@example.com\"]", standin.SlackTeamChannel)
	w := start(t, options{Sections: route, Policy: "[[policy.scopes]]\nname = \"org\"\n[[policy.scopes]]\nname = \"payments\"\n[[policy.scopes]]\nname = \"global\"\ncovers = [\"*\"]"})
	w.Slack.LiftRateLimit()
	admin := w.Admin(alice)
	copies := func(s *standin.Server, id string) (headlines []string) {
		for _, m := range s.Messages(id) {
			if m.To == standin.SlackTeamChannel || m.To == "team@example.com" {
				headlines = append(headlines, strings.Fields(m.Headline)[0])
			}
		}
		return headlines
	}
	for scope, want := range map[string][]string{"org": nil, "payments": {"🚨", "Revoked"}, "global": {"🚨", "Revoked"}} {
		r := ask
		r.Scope = scope
		id := must(admin.Start(t.Context(), r))(t).SessionID
		equal(t, len(must(admin.Revoke(t.Context(), id, "done"))(t).Alerts), 2)
		awaitNothingOwed(t, w)
		equal(t, [][]string{copies(w.Slack, id), copies(w.Postmark, id)}, [][]string{want, want})
	}

	r := ask
	r.Scope = "payments"
	w.Postmark.Suppress("team@example.com")
	must(admin.Start(t.Context(), r))(t)
	w.Host("doctor").Want(t, 1, "postmark:team@example.com", "access does not depend on it")
	w.Postmark.Suppress("ops@example.com")
	wantProblem(t, errOf(admin.Start(t.Context(), r)), 503, "alert_not_delivered", "postmark")
}

func TestLatePageForAnAskReopensNoIncident(t *testing.T) {
	w := start(t, options{PagerDuty: true, Alerts: anyTwo, Policy: fourEyes("")})
	asker, withdrawn, landed := w.Admin(alice), make(chan struct{}), make(chan struct{})
	w.PagerDuty.FailNext(1, func(rw http.ResponseWriter, _ *http.Request, accept func()) {
		if conn, _, err := http.NewResponseController(rw).Hijack(); err == nil {
			conn.Close()
		}
		<-withdrawn
		accept()
		close(landed)
	})
	r := forPayments()
	r.IncidentRef = "<!channel> [a](b)"
	id := must(asker.MakeAsk(t.Context(), r))(t).AskID
	contains(t, w.Await(w.PagerDuty, id, r.IncidentRef).Headline, "‹!channel› (a)(b)")
	must(asker.DeclineAsk(t.Context(), id, "mended it"))(t)
	w.Await(w.Slack, id, "Withdrawn")
	close(withdrawn)
	<-landed
	awaitNothingOwed(t, w)
	awaitIncidents(t, w, id, true)
}

func TestChannelThatIsWellAgainIsNotPagedFor(t *testing.T) {
	w := start(t, options{PagerDuty: true, Alerts: anyTwo + `check_interval = "50ms"`})
	w.PagerDuty.Fail(standin.Answer(400, "{}"))
	w.Postmark.FailChecks(standin.Answer(401, "{}"))
	w.Await(w.Slack, "cannot alert through postmark")
	w.Postmark.FailChecks(nil)
	w.Await(w.Slack, "can alert through postmark again")
	w.PagerDuty.Fail(nil)
	awaitNothingOwed(t, w)
	awaitIncidents(t, w, "channel postmark")
}

func TestCopyGivesNoReceiptWhateverTheRequestSays(t *testing.T) {
	w := start(t, options{Manual: true, Webhook: true, Alerts: `require = "any"` + "\n" + shortTimeout})
	w.Reconfigure("counts = false", "counts = true")
	w.Serve(events.API, events.Granter)
	w.Reconfigure("counts = true", "counts = false")
	w.Serve(events.Alerter)
	admin := w.Admin(alice)
	w.Slack.Fail(standin.Answer(401, "{}"))
	w.Postmark.Fail(standin.Answer(401, "{}"))
	wantProblem(t, errOf(admin.Start(t.Context(), ask)), 503, "alert_not_delivered", "webhook")
}
