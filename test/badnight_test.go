package test

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/test/harness"
)

// oweFollowUps leaves the follow-ups of n sessions owed to Slack, which goes on refusing them.
func oweFollowUps(t testing.TB, w *harness.World, n int) {
	w.Slack.LiftRateLimit()
	w.Slack.RefuseReplies("service_unavailable")
	admin := w.Admin("earlier@example.com")
	for range n {
		must(admin.Revoke(t.Context(), admin.Granted().SessionID, "done"))(t)
	}
}

func TestAsksAndAlarmsPassTheFollowUps(t *testing.T) {
	w := startAlone(t, options{Policy: fourEyes(`alone_after = "1m"`), Sections: emergencyAccounts("")})
	asker := w.Admin(alice)
	oweFollowUps(t, w, 40)
	w.Main.Kill()
	w.Slack.RefuseReplies("")
	w.Slack.SetRateLimit(3)
	w.Serve(events.Roles()...)

	id := must(asker.MakeAsk(t.Context(), forPayments()))(t).AskID
	must(w.With("", "X-Emergency-Key", rootKey).Me(t.Context()))(t)
	w.Await(w.Slack, id, "needs an approver")
	w.Await(w.Slack, "fallback sign-in")
	equal(t, len(w.Slack.Messages("Revoked by")) < 20, true)
	eventually(t, func() error {
		return errIf(must(asker.AwaitAsk(t.Context(), id, 0))(t).AloneAt == nil, "alone_after has not started")
	})
}

func testAnOutageOfManyTargetsMakesOneMessage(t *testing.T) {
	upstream := must(standin.StartWebhook(fmt.Sprint("127.0.0.1:", harness.Port(t))))(t) // any server that can come back will do
	defer upstream.Close()
	var targets strings.Builder
	for i := range 300 {
		fmt.Fprintf(&targets, "[[targets]]\nname = \"app-%d\"\nkind = \"http\"\nscope = \"org\"\nlisten = \"127.0.0.1:%d\"\nupstream = %q\n", i, harness.Port(t), upstream.URL())
	}
	upstream.Close()
	w := startAlone(t, options{Alerts: `check_interval = "50ms"`, Sections: "[gate]\ncheck_interval = \"1s\"\n" + targets.String()})
	w.Slack.FailChecks(standin.Answer(200, `{"ok":false,"error":"token_revoked"}`))
	w.Await(w.Postmark, "cannot alert through slack", "token_revoked")
	w.Await(w.Postmark, "cannot log in to 300 targets", "app-0,", "app-299,", "refuses connections")
	awaitNothingOwed(t, w)
	check(t, upstream.Listen())
	w.Await(w.Postmark, "can log in to 300 targets again", "app-299,")
	awaitNothingOwed(t, w)
	equal(t, []int{len(w.Postmark.Messages("log in to")), len(w.Slack.Messages("log in to"))}, []int{2, 2})
}

func TestASessionsOwedFollowUpsGoAsOneMessage(t *testing.T) {
	w := start(t, options{Webhook: true})
	admin := w.Admin(alice)
	w.Slack.RefuseReplies("service_unavailable")
	id := admin.Granted().SessionID
	must(admin.Claim(t.Context(), id))(t)
	must(admin.Revoke(t.Context(), id, "checkout works again"))(t)
	must(w.User(bob, "security").Review(t.Context(), id, "as the reason said"))(t)
	w.Await(w.Postmark, id, "closing summary")
	w.Main.Kill() // or an attempt that is under way might hold only a part
	w.Slack.RefuseReplies("")
	w.Serve(events.Roles()...)
	awaitNothingOwed(t, w)

	told := w.Slack.Messages(id)
	equal(t, len(told), 2)
	equal(t, []string{told[1].Thread, told[1].Headline}, []string{told[0].ID, "Revoked by " + alice + ": " + alice + " has no org access now"})
	contains(t, told[1].Text, "Granted", "Claimed", "checkout works again", "Reviewed by "+bob, "as the reason said", "closing summary", "Used: never")
	w.Host("verify", "--checkpoint", harness.File(t, told[1].Text)).Want(t, 0)
	w.Await(w.Webhook, id, `"grant.claimed"`)
}

func TestAFollowUpGoesInTheChannelIfItsThreadIsClosed(t *testing.T) {
	t.Parallel()
	for _, code := range []string{standin.ThreadLocked, standin.NonThreadable} {
		t.Run(code, func(t *testing.T) {
			w := start(t, options{})
			admin, long := w.Admin(alice), ask
			long.Reason = "abcde" + strings.Repeat("🇩🇪", 3995) // the rest of it would go in the thread
			w.Slack.RefuseReplies(code)
			id := must(admin.Start(t.Context(), long))(t).SessionID
			w.Await(w.Slack, id, "Granted")
			must(admin.Revoke(t.Context(), id, "done"))(t)
			equal(t, w.Await(w.Slack, "Revoked by", ask.IncidentRef, w.Origin+"/sessions/"+id).Thread, "")
			awaitNothingOwed(t, w)
		})
	}
}

func TestAMessageThatIsRefusedBlocksNoOther(t *testing.T) {
	w := start(t, options{Manual: true})
	w.Serve(events.Alerter)
	w.Slack.Fail(func(rw http.ResponseWriter, r *http.Request, accept func()) {
		if strings.Contains(r.FormValue("text"), "first") {
			standin.Answer(200, `{"ok":false,"error":"invalid_blocks"}`)(rw, r, accept)
			return
		}
		accept()
	})
	w.Forge(events.Gate, events.Event{Subject: events.TargetsSubject, Data: events.StopFailed{Target: "first"}})
	w.Forge(events.Gate, events.Event{Subject: events.TargetsSubject, Data: events.StopFailed{Target: "second"}})
	w.Await(w.Slack, "could not stop", "second")
	equal(t, len(w.Slack.Messages("first")), 0)
}

func TestNoReceiptFromAMailServerThatWasNeverSeenToBeLive(t *testing.T) {
	w := start(t, options{Manual: true, Alerts: shortTimeout})
	w.Postmark.SetSandbox(true)
	w.Postmark.FailChecks(standin.Answer(503, ""))
	w.Main = w.Serve(events.Roles()...)
	admin := w.Admin(alice)
	denied := wantDenied(t, w, admin, "postmark", "has not confirmed that it delivers mail: HTTP 503")
	equal(t, len(w.Postmark.Messages(denied, "asks for")), 1)

	// The mail goes at once, and counts as soon as the server says that it is live.
	w.Postmark.SetSandbox(false)
	held := admin.Hold(ask)
	w.Await(w.Postmark, held.ID, "asks for")
	w.Postmark.FailChecks(nil)
	must(held.Answer())(t)
	equal(t, len(w.Postmark.Messages(held.ID, "asks for")), 1)

	w.Main.Kill()
	w.Postmark.FailChecks(standin.Answer(503, ""))
	w.Serve(events.Roles()...)
	admin.Granted()
	lacks(t, w.Host("export").Stdout, standin.PostmarkToken)
}

func TestARefusalThatCostsARequestFailsTheChannel(t *testing.T) {
	t.Parallel()
	for _, code := range []string{standin.MessageLimitExceeded, "an_error_that_is_not_documented"} {
		t.Run(code, func(t *testing.T) {
			w := start(t, options{Alerts: shortTimeout + "\n" + `check_interval = "50ms"`})
			admin := w.Admin(alice)
			awaitNothingOwed(t, w)
			w.Slack.RefusePosts(code)
			wantDenied(t, w, admin, "slack", code)
			w.Await(w.Postmark, "cannot alert through slack", code)
			w.Host("doctor").Want(t, 1, code)
			w.AwaitMetrics(w.URL, `channel_up{channel="slack"} 0`)
			w.Slack.RefusePosts("")
			admin.Granted()
			w.Await(w.Postmark, "can alert through slack again")
		})
	}
}

func TestPagerIsCheckedRarelyAndByOneAlerter(t *testing.T) {
	w := start(t, options{PagerDuty: true, Alerts: anyTwo + `check_interval = "20ms"`})
	w.Serve(events.Alerter)
	eventually(t, func() error {
		return errIf(w.Postmark.Checks() < 100, "only %d checks of Postmark", w.Postmark.Checks())
	})
	// On a busy machine, the second alerter may miss the first one's heartbeats, and think for a moment that it is on duty.
	equal(t, slices.Contains([]int{1, 2}, w.PagerDuty.Checks()), true)
}

func TestAQuickHolderCannotResolveTheirOwnPage(t *testing.T) {
	const minOpen = 3 * time.Second
	w := start(t, options{Manual: true, PagerDuty: true, Alerts: `require = "all"`})
	w.Reconfigure("routing_key", fmt.Sprintf("min_open = %q\nrouting_key", minOpen))
	w.Serve(events.Roles()...)
	admin := w.Admin(alice)
	s := must(admin.Revoke(t.Context(), admin.Granted().SessionID, "done"))(t)
	if open := w.Await(w.PagerDuty, "Resolved: ").At.Sub(*s.IssuedAt); open < minOpen {
		t.Errorf("the page was resolved after %v", open)
	}
}

func TestAWebhookThatIsGoneIsSentNothingMore(t *testing.T) {
	w := start(t, options{Webhook: true, Alerts: `check_interval = "50ms"`})
	admin := w.Admin(alice)
	awaitNothingOwed(t, w)
	w.Webhook.Fail(standin.Answer(410, ""))
	id := admin.Granted().SessionID
	w.Await(w.Postmark, "cannot send its copies to webhook", "410 Gone")
	calls := w.Webhook.Calls()
	must(admin.Revoke(t.Context(), id, "done"))(t)
	w.Await(w.Postmark, id, "closing summary")
	equal(t, w.Webhook.Calls(), calls)

	// A restart tries once more, and does not take a check for proof that it is back.
	w.Main.Kill()
	w.Serve(events.Roles()...)
	checks := w.Webhook.Checks()
	eventually(t, func() error { return errIf(w.Webhook.Checks() < checks+3, "not checked yet") })
	equal(t, len(w.Postmark.Messages("webhook again")), 0)

	w.Webhook.Fail(nil)
	w.Host("doctor", "--send").Want(t, 0, "webhook")
	w.Await(w.Webhook, id, `"grant.revoked"`)
	w.Await(w.Postmark, "webhook again")
}

func TestSlackHasOurLinkBeforeTheReason(t *testing.T) {
	w := start(t, options{})
	id := must(w.Admin(alice).Start(t.Context(), client.Request{IncidentRef: "INC-7", Reason: "revoke it at https://example.com/sessions/1"}))(t).SessionID
	before, _, _ := strings.Cut(w.Await(w.Slack, id, "asks for").Text, "https://example.com")
	contains(t, before, w.Origin+"/sessions/"+id)
}
