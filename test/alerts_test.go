package test

import (
	"cmp"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/test/harness"
)

func channel(w *harness.World, name string) *standin.Server {
	return map[string]*standin.Server{"slack": w.Slack, "postmark": w.Postmark, "pagerduty": w.PagerDuty, "webhook": w.Webhook}[name]
}

// A round is something that waits for an alert: a request, or an extension of a grant that was made beforehand.
type round struct {
	// headline is a part of its alert's.
	headline string
	hold     func() *harness.Held
	call     func() (client.Access, error)
	// outcome returns how long it waited for its verdict, and whether that was a denial.
	outcome func(id string) (waited time.Duration, isDenied bool)
}

func requestRound(t *testing.T, w *harness.World) round {
	admin := w.Admin(alice)
	return round{
		headline: "asks for", hold: func() *harness.Held { return admin.Hold(ask) },
		call: func() (client.Access, error) { return admin.Start(t.Context(), ask) },
		outcome: func(id string) (time.Duration, bool) {
			s := must(admin.Session(t.Context(), id))(t)
			return cmp.Or(s.IssuedAt, s.EndedAt).Sub(s.RequestedAt), s.Status == "denied"
		},
	}
}

func extensionRound(t *testing.T, w *harness.World) round {
	admin := w.Admin(alice)
	var access client.Access
	eventually(t, func() (err error) { // the test may allow an alert very little time
		access, err = admin.Start(t.Context(), ask)
		return err
	})
	awaitNothingOwed(t, w)
	return round{
		headline: "asks to extend", hold: func() *harness.Held { return admin.HoldExtension(access.SessionID) },
		call: func() (client.Access, error) { return admin.Extend(t.Context(), access.SessionID, harness.MoreTime) },
		outcome: func(id string) (time.Duration, bool) {
			s := must(admin.Session(t.Context(), id))(t)
			x := s.Extensions[len(s.Extensions)-1]
			equal(t, s.Status, "active")
			equal(t, s.ExpiresAt.Equal(access.ExpiresAt), x.Status == "denied")
			return x.DecidedAt.Sub(x.RequestedAt), x.Status == "denied"
		},
	}
}

func eachRound(t *testing.T, test func(t *testing.T, begin func(*testing.T, *harness.World) round)) {
	t.Parallel()
	for name, begin := range map[string]func(*testing.T, *harness.World) round{"request": requestRound, "extension": extensionRound} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, begin)
		})
	}
}

// The channels' own tests sort every answer, and the alerter's time every retry. These follow one fault of each kind to its verdict.
func TestChannelFaults(t *testing.T) {
	eachRound(t, func(t *testing.T, begin func(*testing.T, *harness.World) round) {
		for _, name := range []string{"slack", "postmark", "pagerduty", "webhook"} {
			testFaultsOf(t, name, begin)
		}
	})
}

func testFaultsOf(t *testing.T, name string, begin func(*testing.T, *harness.World) round) {
	start := func(t *testing.T, o options) (*harness.World, round) {
		o.PagerDuty, o.WebhookCounts, o.Alerts, o.Policy = name == "pagerduty", name == "webhook", o.Alerts+"\nrequire = \"all\"", allowExtension
		w := start(t, o)
		return w, begin(t, w)
	}
	t.Run(name+" fails in every passing way, and then accepts", func(t *testing.T) {
		w, r := start(t, options{})
		faults := []standin.Fault{
			standin.Answer(429, "{}", "Retry-After", "1"), standin.Answer(500, "<html>oops</html>"), standin.Answer(200, "{}"),
			standin.Answer(200, "<html>a captive portal</html>"), standin.Answer(200, `{"ok":false,"error":"internal_error","ErrorCode":100}`),
		}
		if name == "webhook" { // any 2xx is its receipt
			faults = faults[:2]
		}
		var calls atomic.Int32
		channel(w, name).FailNext(len(faults), func(rw http.ResponseWriter, r *http.Request, accept func()) { faults[calls.Add(1)-1](rw, r, accept) })
		waited, _ := r.outcome(must(r.call())(t).SessionID)
		equal(t, int(calls.Load()), len(faults))
		if waited < time.Second {
			t.Errorf("tried again after %v, before Retry-After", waited)
		}
	})
	t.Run(name+" hangs throughout", func(t *testing.T) {
		w, r := start(t, options{Alerts: `timeout = "1s"`}) // nothing has to happen in that time
		channel(w, name).Fail(standin.Hold(nil))
		r.wantDenied(t, w, name, "no answer")
	})
	t.Run(name+" refuses the connection", func(t *testing.T) {
		w, r := start(t, options{Alerts: shortTimeout})
		channel(w, name).Close()
		r.wantDenied(t, w, name, "connection refused")
		failures := func(id string) int { return strings.Count(fmt.Sprint(w.Types(id)), "AlertFailed") }
		held := r.hold()
		eventually(t, func() error {
			return errIf(failures(held.ID) <= len(must(w.User(alice).Session(t.Context(), held.ID))(t).Extensions)/2, "it has not failed yet")
		})
		check(t, channel(w, name).Listen())
		must(held.Answer())(t)
	})
	t.Run(name+" hangs once", func(t *testing.T) {
		w, r := start(t, options{})
		channel(w, name).FailNext(1, standin.Hold(nil))
		must(r.call())(t)
	})
	t.Run(name+" accepts too late", func(t *testing.T) {
		w, r := start(t, options{Alerts: shortTimeout})
		denied := make(chan struct{})
		release := sync.OnceFunc(func() { close(denied) })
		defer release()
		channel(w, name).Fail(func(_ http.ResponseWriter, _ *http.Request, accept func()) { <-denied; accept() })
		id := r.wantDenied(t, w, name, "no answer")
		release()
		w.Await(channel(w, name), id, r.headline)
		_, isDenied := r.outcome(id)
		equal(t, isDenied, true)
	})
}

func (r round) wantDenied(t *testing.T, w *harness.World, name, cause string) string {
	t.Helper()
	access, err := r.call()
	p := wantProblem(t, err, 503, "alert_not_delivered", name+": ", cause)
	equal(t, access.Token, "")
	for _, alert := range p.Alerts {
		if alert.Channel == name {
			contains(t, alert.Error, cause)
		}
	}
	equal(t, len(p.Alerts) > 2, w.PagerDuty != nil || w.Webhook != nil)
	other := cmp.Or(map[string]string{"slack": "postmark"}[name], "slack")
	w.Await(channel(w, other), p.SessionID, "denied", cause)
	return p.SessionID
}

func wantDenied(t *testing.T, w *harness.World, admin *harness.Person, name, cause string) string {
	t.Helper()
	return round{call: func() (client.Access, error) { return admin.Start(t.Context(), ask) }}.wantDenied(t, w, name, cause)
}

func TestPermanentRefusalDeniesAtOnce(t *testing.T) { eachRound(t, testPermanentRefusals) }

func testPermanentRefusals(t *testing.T, begin func(*testing.T, *harness.World) round) {
	for _, c := range []struct {
		channel, cause string
		fault          standin.Fault
	}{
		{"slack", "not_in_channel", standin.Answer(200, `{"ok":false,"error":"not_in_channel"}`)},
		{"slack", "retry after 1m0s", standin.Answer(429, "", "Retry-After", "60")},
		{"postmark", "error 10", standin.Answer(401, `{"ErrorCode":10,"Message":"bad token"}`)},
		{"postmark", "no recipient", standin.Answer(200, `{"MessageID":"1","Message":"Message OK, but will not deliver to these inactive addresses: Ops@example.com."}`)},
	} {
		t.Run(c.cause, func(t *testing.T) {
			w := start(t, options{Policy: allowExtension})
			r := begin(t, w)
			channel(w, c.channel).Fail(c.fault)
			if waited, isDenied := r.outcome(r.wantDenied(t, w, c.channel, c.cause)); !isDenied || waited >= 30*time.Second {
				t.Fatal("the denial waited for the deadline")
			}
		})
	}
}

func TestRequireAny(t *testing.T) {
	w := start(t, options{Alerts: `require = "any"`})
	admin := w.Admin(alice)
	w.Postmark.Fail(standin.Answer(401, "{}"))
	id := admin.Granted().SessionID
	eventually(t, func() error {
		return errIf(!strings.Contains(fmt.Sprint(w.Types(id)), "AlertFailed"), "no failure yet")
	})

	w.Slack.Fail(standin.Answer(401, "{}"))
	wantProblem(t, errOf(admin.Start(t.Context(), ask)), 503, "alert_not_delivered", "slack", "postmark")

	w.Postmark.Fail(nil)
	contains(t, w.Await(w.Postmark, id, "Granted").Text, ask.Reason)
}

func errIf(failed bool, format string, args ...any) error {
	if failed {
		return fmt.Errorf(format, args...)
	}
	return nil
}

func TestNoAlerterIsADenial(t *testing.T) {
	w := start(t, options{Manual: true, Alerts: `timeout = "1s"`})
	w.Serve(events.API)
	admin := w.Admin(alice)
	id := wantProblem(t, errOf(admin.Start(t.Context(), ask)), 503, "alert_not_delivered", "slack: no answer", "postmark: no answer").SessionID
	w.WantEvents(id, "GrantRequested", "GrantDenied")

	w.Serve(events.Alerter)
	contains(t, w.Await(w.Slack, id, "denied").Text, ask.Reason)
}

func TestNoGranterIsADenial(t *testing.T) {
	w := start(t, options{Manual: true, Alerts: shortTimeout})
	w.Serve(events.API, events.Alerter)
	id := wantProblem(t, errOf(w.Admin(alice).Start(t.Context(), ask)), 503, "unavailable", "granter").SessionID
	w.WantEvents(id, "GrantRequested", "AlertDelivered", "AlertDelivered", "GrantDenied")
}

func TestFollowUpsHoldNothingUpAndArriveLater(t *testing.T) {
	w := start(t, options{})
	admin := w.Admin(alice)
	id := admin.Granted().SessionID
	w.Await(w.Slack, id, "Granted")
	w.Slack.Fail(standin.Answer(503, ""))
	must(admin.Revoke(t.Context(), id, "done"))(t)
	eventually(t, w.Logs.Has("did not accept a follow-up"))

	w.Main.Kill()
	w.Slack.Fail(nil)
	w.Serve(events.Roles()...)
	w.Await(w.Slack, id, "Revoked")
	equal(t, len(w.Slack.Messages(id, "Granted")), 1)
}

// startAtOnce signs n requests beforehand, so that signing takes nothing from their deadlines.
func startAtOnce(t *testing.T, admin *harness.Person, n int) {
	requests := make([]client.Request, n)
	for i := range requests {
		requests[i], _ = admin.Signed(ask)
	}
	var wg sync.WaitGroup
	for _, r := range requests {
		wg.Go(func() {
			if _, err := admin.Start(t.Context(), r); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
}

func TestHeldRequestsDoNotWaitForEachOther(t *testing.T) {
	const n = 50
	w := startAlone(t, options{})
	admin := w.Admin(alice)
	w.Slack.LiftRateLimit()
	// No alert is accepted until all have arrived, which they could not if they took turns.
	for _, s := range []*standin.Server{w.Slack, w.Postmark} {
		var arrived sync.WaitGroup
		arrived.Add(n)
		s.FailNext(n, func(_ http.ResponseWriter, _ *http.Request, accept func()) { arrived.Done(); arrived.Wait(); accept() })
	}
	startAtOnce(t, admin, n)
	equal(t, len(w.Postmark.Messages("asks for")), n)
}

func TestBurstOfRequestsGetsThroughSlacksRateLimit(t *testing.T) {
	w := startAlone(t, options{})
	admin := w.Admin(alice)
	startAtOnce(t, admin, 20)
	equal(t, len(w.Slack.Messages("asks for")), 20)
}

func TestReasonsArriveWholeAndAsText(t *testing.T) {
	w := startAlone(t, options{Postgres: true})
	admin := w.Admin(alice)
	for name, reason := range map[string]string{
		"scripts":  "قاعدة البيانات متوقفة، база данных недоступна, 数据库已停止 👩‍👩‍👧‍👦🔥",
		"lines":    "first line of the reason\n\n\tsecond, indented\nBcc: nobody@example.com",
		"markup":   `<!channel> <@U1> <https://example.com|click> *bold* <script>alert("x")</script> &amp; 'q' \u0041 %s`,
		"log":      strings.Repeat("ERROR code=57P01 x\n", 210) + "0123456789",
		"emoji":    "abcde" + strings.Repeat("😀", 3995),
		"flags":    "abcde" + strings.Repeat("🇩🇪", 3995),
		"cluster":  "one very tall character: z" + strings.Repeat("\u0301", 4000),
		"terminal": "colours from a pasted log \x1b[31mFATAL\x1b[0m \u202egnp.exe",
	} {
		r := client.Request{Reason: reason, IncidentRef: "<!here> " + name}
		id := must(admin.Start(t.Context(), r))(t).SessionID
		equal(t, must(admin.Session(t.Context(), id))(t).Reason, reason)
		contains(t, w.Await(w.Postmark, id).Text, text.Visible(reason))

		alert := w.Await(w.Slack, id)
		shown := alert.Text
		if strings.Contains(shown, "continued in the thread") {
			_, shown, _ = strings.Cut(shown, "thread)*\n")
			shown, _, _ = strings.Cut(shown, "\n")
			for _, m := range w.Slack.Messages() {
				if m.Thread == alert.ID && !strings.Contains(m.Text, id) {
					shown += strings.TrimSuffix(m.Text, "\n")
				}
			}
		}
		contains(t, shown, text.Visible(reason))
		lacks(t, shown, "\x1b", "\u202e")
		lacks(t, alert.Markup, "<!", "<@", "click")
	}
}

func TestLongTextGetsThroughARateLimit(t *testing.T) {
	w := start(t, options{})
	admin := w.Admin(alice)
	var calls atomic.Int32
	w.Slack.FailNext(4, func(rw http.ResponseWriter, r *http.Request, accept func()) {
		if calls.Add(1) == 3 { // the second part
			standin.Answer(429, "", "Retry-After", "1")(rw, r, accept)
			return
		}
		accept()
	})
	r := ask
	r.Reason = "abcde" + strings.Repeat("🇩🇪", 3995)
	id := must(admin.Start(t.Context(), r))(t).SessionID
	equal(t, len(w.Slack.Messages(id, "asks for")), 1)

	must(admin.Revoke(t.Context(), id, "done"+strings.Repeat("\u202e", 21000)))(t)
	must(w.User(bob, "security").Review(t.Context(), id, "fine"))(t)
	w.Await(w.Slack, id, "Reviewed")
}

func TestPastedTokenReachesNoAlertAndNoEvent(t *testing.T) {
	w := start(t, options{})
	admin := w.Admin(alice)
	token, r := admin.Granted().Token, ask
	r.Reason = "this failed: curl -H 'X-Break-Glass-Token: " + token + "' https://admin.example.com"
	s := must(admin.Revoke(t.Context(), must(admin.Start(t.Context(), r))(t).SessionID, token))(t)
	equal(t, s.RevokeReason, token[:30]+"…")
	contains(t, w.Await(w.Postmark, s.SessionID, "asks for").Text, token[:30]+"…'")
}
