package test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/softkey"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/test/harness"
)

// enrolledBrowser returns a browser in which an admin has enrolled from an invite link.
func enrolledBrowser(t testing.TB, w *harness.World) *harness.Browser {
	b := harness.NewBrowser(t).As(alice, "platform-admins")
	b.Go(w.Origin + "/passkeys#invite=" + w.Invite(alice))
	b.Paste("[name=name]", "laptop")
	b.Click("#enrol button")
	b.Sees("never used", "Your passkey is added")
	w.Await(w.Slack, "passkey added for "+alice)
	w.Await(w.Postmark, "passkey added for "+alice)
	return b
}

func fillRequest(b *harness.Browser) {
	b.Paste("[name=reason]", ask.Reason)
	b.Paste("[name=incident_ref]", ask.IncidentRef)
}

func TestConsoleFromRefusalToReview(t *testing.T) {
	w := startAlone(t, options{Postgres: true, Policy: twoScopes, Sections: "[gate]\ncookie_domain = \"localhost\""})
	app := httptest.NewServer(http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(rw, "%s served to %s", r.URL.Path, r.Header.Get("X-Break-Glass-User"))
	}))
	t.Cleanup(app.Close)
	front := strings.Replace(harness.Proxy(t, "nginx", w.URL, "org", app.URL), "127.0.0.1", "localhost", 1)
	b := enrolledBrowser(t, w)
	b.Inspect("passkeys")

	// By keyboard alone, from the application's refusal to the token.
	b.Go(front + "/flags")
	b.Sees("Ask for emergency access")
	b.Until(`document.activeElement.name === "reason"`)
	b.Keys("Checkout is down.....")
	b.Sees("At least 20 characters: 3 more")
	b.Keys("\b\b\b\b\b: a bad feature flag must be turned off by hand.\tINC-1042")
	b.Sees("✓ 64 characters")
	b.Inspect("request")
	release := make(chan struct{})
	w.Postmark.Fail(standin.Hold(release))
	b.Keys("\r")
	b.Sees("slack accepted the alert", "waiting for postmark")
	b.Until(`/^\d+ s$/.test(document.querySelector("#held time").textContent)`)
	b.Inspect("held")
	close(release)
	token := b.Text("#token-value")
	contains(t, b.Text("#token-curl"), token, front+"/flags")
	b.Sees("You have access for 59 min")
	b.Inspect("token")
	id := token[3:29]

	b.Click("#token form button")
	b.Sees("/flags served to " + alice)
	lacks(t, b.Eval("document.cookie"), token)
	check(t, w.Use(token).Err())
	wantProblem(t, w.Gate("global", question(token)).Err(), 403, "wrong_scope")
	eventually(t, func() error {
		return errIf(!strings.Contains(w.User(alice).Send("GET", "/sessions/"+id, "").Body, "wrong_scope"), "no uses yet")
	})

	// Ops follows the alert's link, and taps once more.
	b.As(bob, "platform-admins").Go(w.Origin + "/sessions")
	b.Sees("Active now", "INC-1042", "You have no passkey")
	b.Inspect("sessions")
	b.Go(w.Origin + "/sessions/" + id)
	b.Sees("Alert accepted by slack", "Alert accepted by postmark", "Granted to "+alice, "GET /flags", "1 refused")
	lacks(t, b.Eval("document.documentElement.outerHTML"), token)
	b.Inspect("session-active")
	b.Click("#revoke button")
	b.Sees("Revoked by " + bob)
	b.Until(`document.activeElement.textContent.startsWith("Revoked. No gate")`)
	b.Inspect("session-revoked")
	wantProblem(t, w.Use(token).Err(), 403, "grant_revoked")

	b.As(alice, "platform-admins").Go(w.Origin + "/request?renews=" + id + "&return_to=" + url.QueryEscape("https://other.example.com/"))
	b.Sees("Renew emergency access", "Revoked by "+bob, "with no reason given")
	b.Inspect("renew")
	equal(t, b.Text("[name=incident_ref]")+b.Eval("document.forms.request.reason.value"), "INC-1042")
	lacks(t, b.Eval("document.documentElement.outerHTML"), "other.example.com")

	eventually(t, w.TablesEqualLog)
	b.As("reviewer@example.com", "security").Go(w.Origin + "/reviews")
	b.Inspect("reviews")
	b.Click(".rows a")
	b.Paste("[name=review_outcome]", "ok")
	b.Paste("[name=review_notes]", "One flag changed, as the reason said.")
	b.Inspect("session-review")
	b.Click("#review button")
	b.Sees("Reviewed by reviewer@example.com")
}

func TestConsoleWhenThingsGoWrong(t *testing.T) {
	w := startAlone(t, options{Policy: `contact = "the duty engineer"`, PostgresURL: fmt.Sprintf("postgres://127.0.0.1:%d/down", harness.Port(t))})
	b := enrolledBrowser(t, w)
	b.Go(w.Origin + "/")
	fillRequest(b)

	b.Cancels(true)
	b.Click("#request > button")
	b.Sees("was cancelled")
	b.Cancels(false)
	equal(t, count[events.GrantRequested](w), 0)

	w.Slack.FailNext(1, standin.Answer(200, `{"ok":false,"error":"token_revoked"}`))
	b.Click("#request > button")
	b.Sees("slack: token_revoked", "contact the duty engineer", "asking again is safe")
	equal(t, b.Text("[name=reason]")+b.Eval("location.pathname"), ask.Reason+"/request")
	b.Inspect("denied")

	w.AwaitMetrics(w.URL, "notices_owed 0")
	w.Postmark.Fail(standin.Answer(503, "{}"))
	b.Click("#request > button")
	b.Sees("retrying postmark: HTTP 503")
	b.Inspect("retrying")
	b.Click("#held button")
	b.Sees("You cancelled the request")
	equal(t, count[events.GrantRevoked](w), 1)

	release := make(chan struct{})
	w.Postmark.Fail(standin.Hold(release))
	b.Eval(`[1, 2].forEach(() => document.querySelector("#request > button").click())`)
	b.Sees("slack accepted the alert")
	b.Reload()
	b.Sees("Ops is being alerted")
	close(release)
	b.Click("#claim button")
	check(t, w.Use(b.Text("#token-value")).Err())
	equal(t, []int{count[events.GrantRequested](w), count[events.GrantIssued](w)}, []int{3, 1})

	b.Go(w.Origin + "/sessions")
	b.Sees("Postgres is unavailable")
	b.Click(".rows a")
	b.Sees("cannot be listed now")
	b.Click("#revoke button")
	b.Sees("Revoked by")
}

func TestConsoleSignInAndAdmin(t *testing.T) {
	d := harness.StartDirectory(t)
	w := startAlone(t, options{Sections: strings.Replace(emergencyAccounts(""), "contractors", "key-admins", 1) +
		fmt.Sprintf("[auth.passwords]\nenabled = true\n[auth.ldap]\nurl = \"ldap://%s\"", d.Addr) + harness.DirectorySettings})
	b := harness.NewBrowser(t)
	b.Go(w.Origin + "/passkeys#invite=" + w.Invite("emergency:root"))
	b.Sees("Directory account", "Personal break-glass password", "Emergency key")
	b.Inspect("login")
	b.Click("details:last-of-type summary")
	b.Paste("[name=key]", rootKey)
	b.Click("details:last-of-type button")
	b.Click("#enrol button") // the invite has come through the sign-in
	b.Sees("never used")

	b.Go(w.Origin + "/admin")
	b.Paste("#invite input", bob)
	b.Click("#invite > button")
	contains(t, b.Text("#invite-link"), w.Origin+"/passkeys#invite=")
	b.Paste("#password [name=actor_id]", bob)
	b.Paste("#password [name=password]", password)
	b.Click("#password [value=platform-admins]")
	b.Click("#password button")
	b.Sees("platform-admins · set", "no passkey", "ready")
	b.Inspect("admin")
	b.Click("details summary")
	b.Paste("#offboard input", bob)
	b.Click("#offboard button")
	w.Await(w.Slack, bob+" removed from")
	b.Until(`!document.body.innerText.includes("· set")`)

	b.Click(".who button")
	b.Paste("[name=username]", "admin")
	b.Paste("[data-post='/auth/login'] [name=password]", "wrong")
	b.Click("[data-post='/auth/login'] button")
	b.Sees("The name or the password is wrong")
	b.Paste("[data-post='/auth/login'] [name=password]", "admin-password")
	b.Click("[data-post='/auth/login'] button")
	b.Sees("Ask for emergency access", "You have no passkey")
	b.Go(w.Origin + "/admin")
	b.Sees("key-admins")
}

func TestMarkupStaysTextOnEveryPage(t *testing.T) {
	const markup = `<img src=x onerror=alert(1)>"'</textarea>`
	w, ctx := start(t, options{Postgres: true, Sections: "[auth.passwords]\nenabled = true\n[gate]\ncookie_domain = \"localhost\""}), t.Context()
	p := w.User(markup, "platform-admins", "security", "key-admins", markup).Enrolled()
	must(p.Enrol(ctx, softkey.New(w.Origin), markup, ""))(t)
	must(p.SetCredential(ctx, client.NewCredential{ActorID: markup, Password: password, Groups: []string{markup}}))(t)
	r := client.Request{Reason: markup + "\u202e", IncidentRef: markup}
	must(p.Start(ctx, r))(t)
	access := must(p.Start(ctx, r))(t)
	check(t, w.Gate("org", question(access.Token, "X-Forwarded-Uri", markup, "X-Forwarded-Host", markup, "X-Forwarded-Method", markup)).Err())
	must(p.Revoke(ctx, access.SessionID, markup))(t)
	p.AwaitUses(access.SessionID, 1)
	eventually(t, w.TablesEqualLog)
	quoted := url.QueryEscape(markup)
	for _, path := range []string{
		"/request?again=" + access.SessionID + "&return_to=http://localhost/" + quoted, "/sessions?q=" + quoted, "/sessions/" + access.SessionID,
		"/reviews", "/passkeys", "/admin", "/cli", "/login?next=/" + quoted,
	} {
		reply := p.Send("GET", path, "")
		equal(t, reply.Status, 200)
		contains(t, strings.ReplaceAll(reply.Body, "%3cimg%20", "&lt;img "), "&lt;img src=x")
		lacks(t, reply.Body, "<img src=x", `"'<`)
		if !strings.HasPrefix(path, "/request") { // there it is the text of a field
			lacks(t, reply.Body, "\u202e")
		}
		contains(t, reply.Header.Get("Content-Security-Policy"), "default-src 'none'", "frame-ancestors 'none'")
	}
}

func TestGateCookie(t *testing.T) {
	w := start(t, options{Sections: "[gate]\ncookie_domain = \"localhost\""})
	admin := w.Admin(alice)
	access := admin.Granted()
	set := func(p *harness.Person, to string) harness.Reply {
		return p.Send("POST", "/console/gate-cookie", fmt.Sprintf(`{"token":%q,"return_to":%q}`, access.Token, to))
	}
	contains(t, set(admin, "http://app.localhost:3000/a").Header.Get("Set-Cookie"), access.Token, "Domain=localhost", "HttpOnly", "SameSite=Lax")
	for _, to := range []string{"https://other.example.com/", "http://notlocalhost/", "http://localhost@other.example.com/", `http://other.example.com\.localhost/`, "javascript://localhost/", "//localhost"} {
		wantProblem(t, set(admin, to).Err(), 422, "invalid", "return_to")
	}
	wantProblem(t, set(w.User(bob, "security"), "").Err(), 403, "forbidden")
	wantProblem(t, set(w.With(""), "").Err(), 401, "unauthenticated")

	must(admin.Revoke(t.Context(), access.SessionID, "done"))(t)
	admin.Header.Set("Cookie", client.TokenCookie+"="+access.Token)
	contains(t, admin.Send("GET", "/request?renews="+access.SessionID, "").Header.Get("Set-Cookie"), "breakglass_token=;", "Max-Age=0")
}

func TestOpsIsRemindedOnce(t *testing.T) {
	w := start(t, options{Postgres: true, Policy: `review_within = "1s"`})
	admin := w.Admin(alice)
	s := must(admin.Revoke(t.Context(), admin.Granted().SessionID, "done"))(t)
	if reminder := w.Await(w.Slack, s.SessionID, "Review overdue"); reminder.At.Before(*s.ReviewDueAt) {
		t.Fatal("reminded early")
	}
	eventually(t, w.TablesEqualLog)
	contains(t, admin.Send("GET", "/reviews", "").Body, "Overdue</h2>", s.SessionID)
	w.AwaitMetrics(w.URL, "notices_owed 0")
	w.Main.Kill()
	w.Serve(events.Roles()...)
	must(w.User(bob, "security").Review(t.Context(), s.SessionID, "late"))(t)
	w.Await(w.Slack, s.SessionID, "Reviewed")
	equal(t, len(w.Slack.Messages("Review overdue")), 1)
}

func TestDevByHand(t *testing.T) {
	port := strconv.Itoa(harness.Port(t))
	cmd, out := harness.Command(t, "dev", "--port", port), new(harness.Logs)
	cmd.Stdout, cmd.Stderr = out, out
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGINT) }
	check(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	eventually(t, out.Has("The config is"))

	b := harness.NewBrowser(t)
	b.Go("http://127.0.0.1:" + port)
	b.Sees("Pick a user", "Break-glass denied")
	b.Inspect("dev")
	b.Until(`[...document.querySelectorAll(".reply")].every(m => m.textContent.match(/Session \w{26}/)[0] === m.previousElementSibling.textContent.match(/Session \w{26}/)?.[0])`)
	b.Click(".rows button")
	b.Click("#enrol button")
	b.Sees("never used")
	b.Click(".banner a:last-child")
	for n := range 2 {
		b.Click(fmt.Sprintf(".halves section:nth-child(%d) [value=slow]", n+2))
		b.Until(fmt.Sprintf(`document.querySelectorAll("[value=slow][aria-pressed=true]").length == %d`, n+1))
	}
	b.Click("header nav a:last-child")
	b.Click("form[action^='/flags'] button")
	fillRequest(b)
	b.Click("#request > button")
	b.Sees("waiting for postmark")
	b.Click("#token form button")
	b.Sees("You hold a grant as " + alice)
	b.Click("form[action^='/flags'] button")
	b.Sees("new-checkout is on")
	b.Go("http://localhost:" + port + "/dev/")
	b.Click("form[action='/dev/press'] button")
	b.Sees("Revoked by slack:")
}

func TestEveryPageOpensWithTheOptionalSectionsOff(t *testing.T) {
	w := start(t, options{})
	admin := w.User(alice, "platform-admins", "key-admins", "security").Enrolled()
	id := admin.Granted().SessionID
	admin.Header.Set("Accept", "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8")
	for _, path := range []string{"/request", "/sessions", "/sessions/" + id, "/passkeys", "/admin"} {
		page := admin.Send("GET", path, "")
		equal(t, page.Status, 200)
		lacks(t, page.Body, "cookie_domain")
	}
	contains(t, admin.Send("GET", "/reviews", "").Body, "postgres.url is not set")
}
