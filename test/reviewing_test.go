package test

import (
	"fmt"
	"io"
	"log"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/cli"
	"github.com/breakglass/breakglass/test/harness"
)

func TestReviewerFindsTheOneWrite(t *testing.T) {
	w, ctx := startAlone(t, options{Postgres: true}), t.Context()
	admin := w.Admin(alice)
	access := must(admin.Start(ctx, client.Request{Reason: ask.Reason, IncidentRef: "https://status.example.com/incidents/7?a=1"}))(t)
	for i := range 131 {
		method := map[bool]string{true: "DELETE", false: "GET"}[i == 120]
		check(t, use(w.URL, access.Token, "X-Forwarded-Method", method, "X-Forwarded-Uri", fmt.Sprintf("/Users/%d", i)))
	}
	must(admin.Revoke(ctx, access.SessionID, "done"))(t)
	wantProblem(t, use(w.URL, access.Token, "X-Forwarded-Method", "GET", "X-Forwarded-Uri", "/100%25_off"), 403, "grant_revoked", "revoked by "+alice+": done.")
	admin.AwaitUses(access.SessionID, 132)
	for f, want := range map[client.UseFilter]int{
		{Writes: true}: 1, {Outcome: "refused"}: 1, {Outcome: "grant_revoked"}: 1, {Outcome: "allowed"}: 131, {Query: "get users/12"}: 10,
		{Query: "%"}: 1, {Query: "s_1"}: 0, {Writes: true, Outcome: "refused"}: 0,
	} {
		f.Limit = 1000
		if got := len(must(admin.FindUses(ctx, access.SessionID, f))(t).Uses); got != want {
			t.Errorf("%+v: got %d, want %d", f, got, want)
		}
	}
	wantProblem(t, errOf(admin.FindUses(ctx, access.SessionID, client.UseFilter{Outcome: "denied"})), 422, "invalid", "allowed, ")

	b := harness.NewBrowser(t).As(bob, "security, key-admins, platform-admins")
	b.Go(w.Origin + "/sessions/" + access.SessionID)
	contains(t, b.Text(".tally li"), "131 requests (1 write)")
	contains(t, b.Text("#summary"), "/Users/120: allowed, with no result on record: 1 DELETE request", "/Users/…: 130 GET requests", "Used after the end")
	equal(t, b.Eval(`document.querySelector("h1 a").href`), "https://status.example.com/incidents/7?a=1")
	b.Inspect("session-writes")
	b.Paste("#uses [name=outcome]", "refused")
	b.Click("#uses button")
	b.Sees("Matching uses", "/100%25_off")
	lacks(t, b.Text("#uses"), "/Users/")

	show := func(flags ...string) string {
		return harness.Finish(t, commandAs(t, w, admin, append([]string{"show", access.SessionID}, flags...)...)).Want(t, 0).Stdout
	}
	summary, _, _ := strings.Cut(show(), "132 uses")
	contains(t, summary, "In all: 131 requests (1 write); 1 refused", "admin.example.com: /Users/120: allowed, with no result on record: 1 DELETE request")
	lacks(t, show("--writes"), "GET ")
	contains(t, show("--search", "users/130", "--outcome", "allowed", "--json"), `"session_id"`, "/Users/130")
}

func TestReadThatIsMoreCountsAsAWrite(t *testing.T) {
	w := start(t, options{Postgres: true})
	admin := w.Admin(alice)
	access := admin.Granted()
	for _, header := range [][]string{
		{"Accept", "*/*"}, {"X-Http-Method-Override", "DELETE"}, {"X-Forwarded-Uri", "/?%5Fmethod=DELETE"}, {"X-Forwarded-Uri", "/?.method=DELETE"}, {"X-Forwarded-Upgrade", "SPDY/3.1"},
	} {
		check(t, use(w.URL, access.Token, append(header, "X-Forwarded-Method", "GET")...))
	}
	admin.AwaitUses(access.SessionID, 5)
	equal(t, len(must(admin.FindUses(t.Context(), access.SessionID, client.UseFilter{Writes: true}))(t).Uses), 4)
	contains(t, admin.Send("GET", "/sessions/"+access.SessionID, "").Body, "5 requests (4 writes)")
	w.Host("verify").Want(t, 0, "tables agree")
}

func TestOpsMayRevokeAndOthersAreToldWhyNot(t *testing.T) {
	w, ctx := start(t, options{Postgres: true, Policy: `revokers = ["Ops"]`}), t.Context()
	id := must(w.Admin(alice).Start(ctx, client.Request{Reason: ask.Reason, IncidentRef: "javascript:alert(1)"}))(t).SessionID
	ops, reader := w.User("on-call", "ops"), w.User(bob, "incident-responders")
	for _, p := range []*harness.Person{reader, w.User("stranger", "sales")} {
		wantProblem(t, errOf(p.Revoke(ctx, id, "not expected")), 403, "forbidden", "ops, platform-admins, security", "policy.revokers")
		page := p.Send("GET", "/sessions/"+id, "").Body
		contains(t, page, "ops, platform-admins, security", "policy.revokers")
		lacks(t, page, "Revoke now", "You have no passkey", `href="javascript`)
	}
	contains(t, ops.Send("GET", "/sessions/"+id, "").Body, "Revoke now")
	must(ops.Revoke(ctx, id, "not expected"))(t)
	wantProblem(t, errOf(ops.Review(ctx, id, "fine")), 403, "forbidden")
	wantProblem(t, errOf(ops.Start(ctx, ask)), 403, "forbidden")
	contains(t, w.User(alice).Send("GET", "/sessions/"+id, "").Body, "Revoked by <bdi>on-call", "not expected")
	contains(t, harness.ProjectFile(t, "internal/config/breakglass.toml"), "\nrevokers = ")
}

func TestEveryReaderCountsAlike(t *testing.T) {
	w := start(t, options{Postgres: true})
	admin := w.Admin(alice)
	access := admin.Granted()
	for _, method := range []string{"MOVE", "PURGE", "MKCOL"} {
		check(t, use(w.URL, access.Token, "X-Forwarded-Method", method))
	}
	must(admin.Revoke(t.Context(), access.SessionID, "done"))(t)
	admin.AwaitUses(access.SessionID, 3)
	bundle := filepath.Join(t.TempDir(), "bundle")
	w.Host("evidence", "--out", bundle).Want(t, 0)
	var shown strings.Builder
	check(t, (&cli.Remote{Client: admin.Client}).Show(t.Context(), cli.Output{Writer: &shown}, access.SessionID, client.UseFilter{}))
	page := admin.Send("GET", "/sessions/"+access.SessionID, "").Body
	for _, said := range []string{w.Await(w.Slack, access.SessionID, "Revoked by").Text, page, shown.String(), read(t, bundle+"/report.html")} {
		contains(t, said, "3 requests (3 writes)")
	}
	contains(t, read(t, bundle+"/uses.csv"), "class,may_write,result_status,recording_id,transaction_outcome", ",request,true,,,")
}

func TestConsoleColoursAResultByItsStatus(t *testing.T) {
	f := startFleet(t, options{Postgres: true})
	f.run("ssh", "", f.remote(), "false").Want(t, 1)
	shell := f.shell()
	awaitPage := func(words ...string) {
		eventually(t, func() error {
			page := f.admin.Send("GET", "/sessions/"+f.SessionID, "").Body
			return errIf(slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(page, word) }), "the page is:\n%s", page)
		})
	}
	awaitPage(`<span class="bad">exit 1</span>`, "running: no result yet", "1 shell (1 with no result)")
	f.revoke()
	shell.Result().Want(t, 255)
	awaitPage(`<span class="warn">cut: grant_revoked`)
	f.Await(f.Slack, "Used: 1 shell (1 cut short), 1 command (1 failed), 2 connections to fleet")
}

func TestRowsOfAnOlderProjectorAreReadAsIfTyped(t *testing.T) {
	r := startRelayed(t, options{Postgres: true})
	conn := r.open()
	for _, statement := range []string{"SELECT 1", "SELECT 2", "SELECT 3", "CREATE TABLE t ()", "SELECT 4", "DROP TABLE t"} {
		check(t, sql(conn, statement))
	}
	conn.Close(t.Context())
	r.admin.AwaitUses(r.SessionID, 7)
	db, writes := r.SQL(), client.UseFilter{Writes: true, Limit: 1}
	harness.AwaitValue(t, db, "SELECT count(*) FROM rbac_break_glass_uses WHERE result_status = 'ok'", "7")
	answers := func() string {
		return fmt.Sprintf("%+v %+v", must(r.admin.FindUses(t.Context(), r.SessionID, writes))(t), must(r.admin.Activity(t.Context(), r.SessionID))(t))
	}
	want := answers()
	contains(t, want, "CREATE TABLE", "TransactionOutcome:committed", "Undecided:0")

	check(t, sql(db, "UPDATE rbac_break_glass_uses SET class = '', may_write = false, result_status = '', recording_id = '', transaction_outcome = ''"))
	equal(t, answers(), strings.NewReplacer("Outcome:committed", "Outcome:unknown", "Undecided:0 Failed:0 Cut:0 Unknown:0 NoResult:0} {", "Undecided:2 Failed:0 Cut:0 Unknown:0 NoResult:0} {").Replace(want))
	r.Host("verify").Want(t, 0, "tables agree", "NOT compared for 7 uses")
	r.Serve(events.Projector)
	harness.AwaitValue(t, db, "SELECT count(*) FROM rbac_break_glass_uses WHERE may_write", "2")
	lacks(t, r.Host("verify").Want(t, 0, "tables agree").Stdout, "NOT compared")
}

// commandAs returns a command that reaches the api through a proxy which signs this person in.
func commandAs(t *testing.T, w *harness.World, p *harness.Person, args ...string) *exec.Cmd {
	cookie, _, _ := strings.Cut(p.Send("POST", "/auth/session", "").Header.Get("Set-Cookie"), ";")
	proxy := httptest.NewServer(&httputil.ReverseProxy{ErrorLog: log.New(io.Discard, "", 0), Rewrite: func(r *httputil.ProxyRequest) {
		r.SetURL(must(url.Parse(w.URL))(t))
		r.Out.Header.Set("Cookie", cookie)
	}})
	t.Cleanup(proxy.Close)
	return harness.Command(t, append(args, "--server", proxy.URL)...)
}
