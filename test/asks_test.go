package test

import (
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/test/harness"
)

const lead = "lead@example.com"

func fourEyes(more string) string {
	return "[[policy.scopes]]\nname = \"org\"\n[[policy.scopes]]\nname = \"payments\"\nroles = [\"admin\"]\napprovers = [\"leads\", \"contractors\"]\n" + more
}

func forPayments() client.Request {
	r := ask
	r.Scope = "payments"
	return r
}

func makeAsk(t testing.TB, p *harness.Person) string {
	t.Helper()
	return must(p.MakeAsk(t.Context(), forPayments()))(t).AskID
}

func awaitAsk(t testing.TB, p *harness.Person, id string, done func(client.Ask) bool) (a client.Ask) {
	t.Helper()
	eventually(t, func() (err error) {
		a, err = p.AwaitAsk(t.Context(), id, 0)
		return errors.Join(err, errIf(!done(a), "got %+v", a))
	})
	return a
}

func TestAskIsApprovedClaimedAndReviewedByAThird(t *testing.T) {
	w := start(t, options{Postgres: true, PagerDuty: true, Alerts: anyTwo, Policy: "allow_self_review = true\n" + fourEyes(""),
		Sections: "[[alerts.routes]]\nscopes = [\"payments\"]\nmail_to = [\"team@example.com\"]\n"})
	ctx, asker, approver := t.Context(), w.Admin(alice), w.User(lead, "leads").Enrolled()
	w.Host("doctor").Want(t, 0, "scope payments", "no alone_after")
	id := makeAsk(t, asker)
	w.Await(w.Slack, "needs an approver", ask.Reason, w.Origin+"/asks/"+id)
	awaitIncidents(t, w, id, false)
	equal(t, must(approver.OpenAsks(ctx))(t)[0].AskID, id)
	equal(t, len(w.Messages(events.KindSession.All())), 0)
	awaitNothingOwed(t, w)
	equal(t, len(w.Postmark.Messages("/asks/"+id)), 2)

	changed := make(chan client.Ask)
	go func() {
		a, _ := asker.AwaitAsk(ctx, id, 50*time.Second)
		changed <- a
	}()
	access := must(approver.ApproveAsk(ctx, id))(t)
	equal(t, []string{access.Token, (<-changed).SessionID}, []string{"", access.SessionID})
	a := must(asker.AwaitAsk(ctx, id, 50*time.Second))(t)
	equal(t, []string{a.Status, a.AnsweredBy, a.SessionID}, []string{"approved", lead, access.SessionID})
	w.Await(w.Slack, lead+" approves 1 h of payments access for "+alice)
	awaitIncidents(t, w, id, true)
	wantProblem(t, errOf(approver.Claim(ctx, access.SessionID)), 403, "forbidden")
	check(t, w.Gate("payments", harness.Question(must(asker.Claim(ctx, access.SessionID))(t).Token)).Err())

	s := must(asker.Revoke(ctx, access.SessionID, "done"))(t)
	equal(t, []string{s.AskID, s.ApprovedBy, s.Grantee}, []string{id, lead, alice})
	wantProblem(t, errOf(w.User(lead, "security").Review(ctx, s.SessionID, "fine")), 403, "forbidden", "a session that you approved")
	must(w.User(bob, "security").Review(ctx, s.SessionID, "fine"))(t)
	equal(t, must(asker.Events(ctx, s.SessionID))(t)[0].Type, "AskMade")

	declined := makeAsk(t, asker)
	must(approver.DeclineAsk(ctx, declined, "<b>not</b> today"))(t)
	eventually(t, func() error {
		return w.SQL().QueryRow(ctx, `SELECT FROM rbac_break_glass_asks JOIN rbac_break_glass_sessions USING (ask_id) WHERE answered_by = approved_by
			AND EXISTS (SELECT FROM rbac_break_glass_asks WHERE status = 'declined')`).Scan()
	})
	w.Host("replay", "--session", s.SessionID).Want(t, 0, "Approval asked for by "+alice, "Approved by "+lead)
	w.Host("replay").Want(t, 0, declined+"  declined")
	awaitNothingOwed(t, w)
	for _, scope := range [][]string{{"--session", s.SessionID}, nil} {
		bundle := filepath.Join(t.TempDir(), "bundle")
		w.Host(append([]string{"evidence", "--out", bundle}, scope...)...).Want(t, 0)
		w.Host("verify", bundle).Want(t, 0)
		contains(t, read(t, bundle+"/report.html"), "Approval asked for by", "Approved by "+lead)
		equal(t, strings.Contains(read(t, bundle+"/report.html"), "&lt;b&gt;not&lt;/b&gt; today"), scope == nil)
	}
	w.Host("rebuild").Want(t, 0)
	w.Host("verify").Want(t, 0, "tables agree")
	must(w.SQL().Exec(ctx, `UPDATE rbac_break_glass_asks SET answered_by = 'someone'`))(t)
	w.Host("verify").Want(t, 1, "answered_by")
}

func TestThereIsNoWayRoundTheSecondPerson(t *testing.T) {
	w := start(t, options{Policy: fourEyes(""), Sections: emergencyAccounts("")})
	ctx, asker, colleague := t.Context(), w.User(alice, "platform-admins", "leads").Enrolled(), w.Admin(bob)
	named, renewed := forPayments(), forPayments()
	named.Grantee, renewed.Renews = bob, asker.Granted().SessionID
	for _, r := range []client.Request{forPayments(), named, renewed} {
		wantProblem(t, errOf(asker.Start(ctx, r)), 403, "approval_required", "leads")
	}
	wantProblem(t, errOf(asker.MakeAsk(ctx, named)), 422, "invalid", "grantee")
	wantProblem(t, errOf(asker.MakeAsk(ctx, ask)), 422, "invalid", "needs no approval")
	wantProblem(t, errOf(w.User(lead, "leads").MakeAsk(ctx, forPayments())), 403, "forbidden")
	wantProblem(t, errOf(w.User("new@example.com", "platform-admins").MakeAsk(ctx, forPayments())), 403, "passkey_required")

	id := makeAsk(t, asker)
	wantProblem(t, errOf(asker.ApproveAsk(ctx, id)), 403, "forbidden", "your own ask")
	wantProblem(t, errOf(colleague.ApproveAsk(ctx, id)), 403, "forbidden", "leads")
	wantProblem(t, errOf(colleague.DeclineAsk(ctx, id, "no")), 403, "forbidden")
	wantProblem(t, errOf(w.With("", "X-Emergency-Key", rootKey).ApproveAsk(ctx, id)), 403, "forbidden", "shared fallback account")
	wantProblem(t, errOf(asker.GoOnAlone(ctx, id)), 409, "conflict", "nobody go on alone")
	wantProblem(t, errOf(w.User("stranger@example.com").AwaitAsk(ctx, id, 0)), 403, "forbidden")
	wantProblem(t, asker.Send("GET", sessions+"/asks/"+id+"?wait=1h", "").Err(), 422, "invalid", "wait")
	wantProblem(t, asker.Send("GET", sessions+"/other/"+id, "").Err(), 404, "not_found")
	makeAsk(t, asker)
	makeAsk(t, asker)
	wantProblem(t, errOf(asker.MakeAsk(ctx, forPayments())), 409, "conflict", "3 open asks")

	// An api with no such policy, or a stolen key of one, gets no further than the granter.
	forged, _ := colleague.Request(events.Now(), func(terms *events.Terms) { terms.Covers = []string{"*"} })
	w.Forge(events.API, forged)
	contains(t, colleague.AwaitStatus(forged.Subject.Key(), "denied").DeniedReason, "requires approval")
}

func TestClosedAskCannotBeApproved(t *testing.T) {
	w := start(t, options{Policy: fourEyes("[[policy.scopes]]\nname = \"brief\"\napprovers = [\"leads\"]\nask_ttl = \"1s\"")})
	w.Slack.LiftRateLimit()
	ctx, asker, leaver, approver := t.Context(), w.Admin(alice), w.Admin(bob), w.User(lead, "leads", "key-admins").Enrolled()
	brief := ask
	brief.Scope = "brief"
	declined, withdrawn, lapsed, orphaned := makeAsk(t, asker), makeAsk(t, asker), must(asker.MakeAsk(ctx, brief))(t).AskID, makeAsk(t, leaver)
	must(approver.DeclineAsk(ctx, declined, "no need"))(t)
	must(asker.DeclineAsk(ctx, withdrawn, "mended it"))(t)
	check(t, approver.RemovePerson(ctx, bob))
	for id, words := range map[string]string{declined: "Declined by " + lead, withdrawn: "Withdrawn", lapsed: "nobody approved it in time", orphaned: bob + " was removed"} {
		w.Await(w.Slack, id, words)
		wantProblem(t, errOf(approver.ApproveAsk(ctx, id)), 409, "conflict", "already")
	}
	equal(t, len(w.Messages(events.KindSession.All())), 0)
}

func TestTwoApproversAtOnceMakeOneGrant(t *testing.T) {
	w := start(t, options{Policy: fourEyes("")})
	w.Slack.LiftRateLimit()
	asker, second := w.Admin(alice), w.Serve(events.API)
	approvers := []*harness.Person{w.User(lead, "leads").Enrolled(), w.User(bob, "leads").Enrolled()}
	approvers[1].Server = second.URL
	for range 5 {
		id, refusals := makeAsk(t, asker), make([]string, 2)
		var both sync.WaitGroup
		for i, approver := range approvers {
			both.Go(func() { refusals[i] = client.Code(errOf(approver.ApproveAsk(t.Context(), id))) })
		}
		both.Wait()
		equal(t, slices.Sorted(slices.Values(refusals)), []string{"", "conflict"})
	}
	equal(t, len(must(asker.Active(t.Context()))(t)), 5)
}

func TestAskStaysOpenIfItsApprovalFails(t *testing.T) {
	w := start(t, options{Manual: true, Policy: fourEyes("")})
	api := w.Spawn(events.API)
	w.Serve(events.Alerter, events.Granter)
	ctx, asker, approver := t.Context(), w.Admin(alice), w.User(lead, "leads").Enrolled()
	id := makeAsk(t, asker)
	awaitNothingOwed(t, w)
	w.Postmark.Fail(standin.Answer(401, "{}"))
	wantProblem(t, errOf(approver.ApproveAsk(ctx, id)), 503, "alert_not_delivered")
	a := must(asker.AwaitAsk(ctx, id, 0))(t)
	equal(t, []string{a.Status, a.SessionID}, []string{"open", ""})

	// The api dies with the request under way. Another finds the grant, and closes the ask.
	release := make(chan struct{})
	w.Postmark.Fail(standin.Hold(release))
	go func() { _, _ = approver.ApproveAsk(ctx, id) }()
	session := awaitAsk(t, asker, id, func(a client.Ask) bool { return a.SessionID != "" }).SessionID
	w.Await(w.Slack, session, "approves")
	wantProblem(t, errOf(asker.DeclineAsk(ctx, id, "too late")), 409, "conflict", "has just answered")
	api.Kill()
	close(release)
	other := w.User(alice, "platform-admins")
	other.Server = w.Serve(events.API).URL
	equal(t, awaitAsk(t, other, id, func(a client.Ask) bool { return a.Status == "approved" }).SessionID, session)
}

func TestRevokingAnApprovalThatIsUnderWayEndsItsAsk(t *testing.T) {
	t.Parallel()
	for _, revoker := range []string{bob, lead} {
		t.Run(revoker, func(t *testing.T) {
			w := start(t, options{Policy: fourEyes("")})
			asker, approver, refused := w.Admin(alice), w.User(lead, "leads").Enrolled(), make(chan error)
			id := makeAsk(t, asker)
			awaitNothingOwed(t, w)
			w.Postmark.Fail(standin.Hold(nil))
			go func() { refused <- errOf(approver.ApproveAsk(t.Context(), id)) }()
			session := awaitAsk(t, asker, id, func(a client.Ask) bool { return a.SessionID != "" }).SessionID
			w.Await(w.Slack, session, "approves")
			must(map[string]*harness.Person{bob: w.User(bob, "security"), lead: approver}[revoker].Revoke(t.Context(), session, "not expected"))(t)
			equal(t, <-refused != nil, true)
			contains(t, awaitAsk(t, asker, id, func(a client.Ask) bool { return a.Status == "lapsed" }).ClosedReason, "revoked by "+revoker)
		})
	}
}

func TestGranterHoldsACoveringScopeToItsOwnPolicy(t *testing.T) {
	const covers = "covers = [\"payments\"]\n"
	w := start(t, options{Manual: true, Sections: fourEyes("[[policy.scopes]]\nname = \"other\"\napprovers = [\"leads\"]\n" + covers)})
	w.Serve(events.API, events.Alerter)
	w.Reconfigure(covers, "")
	w.Serve(events.Granter)
	r := ask
	r.Scope = "other"
	id := must(w.Admin(alice).MakeAsk(t.Context(), r))(t).AskID
	contains(t, fmt.Sprint(errOf(w.User(lead, "leads").Enrolled().ApproveAsk(t.Context(), id))), "covers a scope with approvers")
}

func TestOpsIsToldThatASharedAccountsApproverMayBeItsUser(t *testing.T) {
	w := start(t, options{Policy: fourEyes(""), Sections: emergencyAccounts("")})
	w.Slack.LiftRateLimit()
	shared, approver := w.With("emergency:root", "X-Emergency-Key", rootKey).Enrolled(), w.User(lead, "leads").Enrolled()
	id := makeAsk(t, shared)
	w.Await(w.Postmark, must(approver.ApproveAsk(t.Context(), id))(t).SessionID, "approves", "may be the same person")
}

func TestAskOutlastsADeadConnection(t *testing.T) {
	w := start(t, options{Policy: fourEyes("")})
	asker := w.Admin(alice)
	awaitNothingOwed(t, w)
	w.Postmark.FailNext(2, standin.Hold(nil)) // at a follow-up's own pace, two would outlast the test's patience
	w.Await(w.Postmark, makeAsk(t, asker))
}

func TestGoingOnAloneWaitsForReceiptsAndIsSaidFirst(t *testing.T) {
	w := start(t, options{Policy: fourEyes(`alone_after = "1s"`)})
	ctx, asker := t.Context(), w.Admin(alice)
	w.Postmark.Fail(standin.Answer(500, ""))
	id := makeAsk(t, asker)
	awaitAsk(t, asker, id, func(a client.Ask) bool { return a.Alerts[0].DeliveredAt != nil && time.Since(a.AskedAt) > time.Second })
	wantProblem(t, errOf(asker.GoOnAlone(ctx, id)), 409, "conflict", "too few channels")
	w.Postmark.Fail(nil)
	a := awaitAsk(t, asker, id, func(a client.Ask) bool { return a.AloneAt != nil && time.Now().After(*a.AloneAt) })
	equal(t, a.AloneAt.Sub(*a.Alerts[1].DeliveredAt), time.Second)
	wantProblem(t, errOf(w.Admin(bob).GoOnAlone(ctx, id)), 403, "forbidden", "only its asker")

	access := must(asker.GoOnAlone(ctx, id))(t)
	check(t, w.Gate("payments", harness.Question(access.Token)).Err())
	equal(t, must(asker.AwaitAsk(ctx, id, 0))(t).Status, "alone")
	for _, s := range []*standin.Server{w.Slack, w.Postmark} {
		equal(t, strings.HasPrefix(w.Await(s, access.SessionID, "by break-glass").Headline, "🚨 ALONE"), true)
	}
	bundle := filepath.Join(t.TempDir(), "bundle")
	w.Host("evidence", "--out", bundle).Want(t, 0)
	contains(t, read(t, bundle+"/report.html"), `class="bad"><th scope="row">Taken alone`)
}

func TestConsoleWaitsForAnApproverAndGoesOnByItself(t *testing.T) {
	w := startAlone(t, options{Postgres: true, Policy: fourEyes("[[policy.scopes]]\nname = \"brief\"\napprovers = [\"leads\"]\nalone_after = \"1s\"")})
	w.Slack.LiftRateLimit()
	asker, approver := enrolledBrowser(t, w), harness.NewBrowser(t).As(lead, "leads")
	approver.Go(w.Origin + "/passkeys#invite=" + w.Invite(lead))
	approver.Click("#enrol button")
	approver.Sees("never used")
	askFor := func(page string) {
		asker.Go(w.Origin + page)
		if !strings.Contains(page, "ask=") {
			fillRequest(asker)
		}
		asker.Sees("Ask for an approver")
		asker.Click("#request > button")
		asker.Sees("Waiting for an approver", "✓ postmark accepted the ask")
	}
	open := func() {
		approver.Go(w.Origin)
		approver.Click("a[href^='/asks/']")
		approver.Sees(alice, ask.Reason, "payments")
	}
	askFor("/request?scope=payments")
	asker.Inspect("ask-waiting")
	open()
	approver.Inspect("ask-approver")
	approver.Paste("#decline [name=reason]", "try the failover first")
	approver.Click("#decline button")
	asker.Sees("Declined by "+lead, "try the failover first")

	askFor(asker.Eval(`document.querySelector("a[href^='/request?ask=']").getAttribute("href")`))
	open()
	approver.Click("#approve-ask button")
	approver.Sees("Approved by " + lead)
	check(t, w.Gate("payments", harness.Question(asker.Text("#token-value"))).Err())
	asker.Inspect("ask-granted")

	askFor("/request?scope=brief")
	asker.Click("#alone button")
	check(t, w.Gate("brief", harness.Question(asker.Text("#token-value"))).Err())
	asker.Click("#token-session")
	asker.Sees("went on alone", "Approval asked for by")
}

func TestCommandWaitsForAnApproverAndGoesOnByItself(t *testing.T) {
	w := startAlone(t, options{Policy: fourEyes("[[policy.scopes]]\nname = \"brief\"\napprovers = [\"leads\"]\nalone_after = \"1s\"")})
	w.Slack.LiftRateLimit()
	asker, approver := enrolledBrowser(t, w), harness.NewBrowser(t).As(lead, "leads")
	approver.Go(w.Origin + "/passkeys#invite=" + w.Invite(lead))
	approver.Click("#enrol button")
	approver.Sees("never used")
	// visit opens the nth link to a passkey's page that a command has printed.
	visit := func(b *harness.Browser, c *waiting, n int, words ...string) {
		var links []string
		eventually(t, func() error {
			links = regexp.MustCompile(`http://\S+/(approve|cli)#\S+\n`).FindAllString(c.err.String(), -1)
			return errIf(len(links) < n, "got %s", c.err.String())
		})
		b.Go("about:blank")
		b.Go(strings.TrimSpace(links[n-1]))
		b.Sees(words...)
	}
	touch := func(b *harness.Browser, c *waiting, n int, words ...string) {
		visit(b, c, n, words...)
		b.Click("main form > button")
	}
	mine, theirs := terminal{t: t, home: t.TempDir()}, terminal{t: t, home: t.TempDir()}
	for b, term := range map[*harness.Browser]terminal{asker: mine, approver: theirs} {
		login := term.begin("login", "--server", w.Origin)
		touch(b, login, 1)
		login.result().Want(t, 0)
	}
	begin := func(scope string) (c *waiting, link string) {
		c = mine.begin("exec", "--scope", scope, "--incident", "INC-7", "--reason", ask.Reason, "--", "sh", "-c", "echo ran in $BREAK_GLASS_SESSION")
		return c, c.link
	}
	approve := func(link string) {
		c := theirs.begin("approve", link)
		touch(approver, c, 1, "Approve someone else's ask", ask.Reason)
		c.result().Want(t, 0, "Approved, as session")
	}

	c, link := begin("payments")
	theirs.run("asks").Want(t, 0, alice, "INC-7")
	theirs.run("decline", link, "--reason", "not now").Want(t, 0)
	c.result().Want(t, 1, "Declined by "+lead+": not now")

	c, _ = begin("payments")
	check(t, c.Process.Signal(syscall.SIGINT))
	contains(t, c.result().Stderr, "The ask is withdrawn")
	theirs.run("asks").Want(t, 0, "No ask is open")

	c, link = begin("payments")
	approve(link)
	touch(asker, c, 1, "Get a new token")
	c.result().Want(t, 0, "Approved by "+lead, "ran in 0", "has ended")

	// Alerts that fail cost a touch, and not the ask.
	c, _ = begin("brief")
	eventually(t, c.err.Has("Nobody has answered"))
	w.Postmark.Fail(standin.Answer(401, "{}"))
	touch(asker, c, 1, "Go on ALONE")
	eventually(t, c.err.Has("The ask is still open"))
	w.Postmark.Fail(nil)
	touch(asker, c, 2, "Go on ALONE")
	c.result().Want(t, 0, "ran in 0")

	// A restart at the touch loses neither the ask nor the touch.
	c, _ = begin("brief")
	visit(asker, c, 1, "Go on ALONE")
	w.Main.Kill()
	asker.Click("main form > button")
	eventually(t, c.err.Has("Alerting ops"))
	w.Serve(events.Roles()...)
	c.result().Want(t, 0, "ran in 0")

	// An approver still counts once going on alone has been offered.
	c, link = begin("brief")
	eventually(t, c.err.Has("Nobody has answered"))
	approve(link)
	touch(asker, c, 2, "Get a new token")
	c.result().Want(t, 0, "Approved by "+lead, "ran in 0")
}
