package test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/harness"
)

const opsWatch = "watchers = [\"watchers\"]\n"

// following copies a recording as it grows. The channel gets the error that ends it.
func following(t testing.TB, p *harness.Person, session, recording string) (*harness.Logs, <-chan error) {
	content, seen, ended := must(p.FollowRecording(t.Context(), session, recording, time.Time{}))(t), new(harness.Logs), make(chan error, 1)
	go func() {
		defer content.Close()
		_, err := io.Copy(seen, content)
		ended <- err
	}()
	return seen, ended
}

func TestSessionPageIsLiveWithoutPostgresAndThroughARestart(t *testing.T) {
	r := newRelayed(t, harness.NewTarget(t, ""), options{Manual: true, Policy: opsWatch, PostgresURL: fmt.Sprintf("postgres://127.0.0.1:%d/down", harness.Port(t))})
	api := r.Spawn(events.API)
	r.Serve(events.Alerter, events.Granter, events.Gate)
	r.grant()
	b := harness.NewBrowser(t).As(bob, "watchers, platform-admins")
	b.Go(r.Origin + "/sessions/" + r.SessionID)
	b.Sees("No connection is open")
	b.Eval("window.isSamePage = true")
	conn := r.open()
	check(t, sql(conn, "CREATE TABLE t AS SELECT 'hush-hush' AS note"))
	b.Sees("t: table created", "CREATE TABLE t AS SELECT ?")
	b.Click("#changes summary")

	api.Kill()
	b.Sees("This page is not up to date")
	check(t, sql(conn, "DELETE FROM t"))
	r.Spawn(events.API)
	b.Sees("1 row deleted", "No WHERE")
	b.Until(`window.isSamePage && document.querySelector("#changes details").open && document.querySelector("#stale").hidden`)
	lacks(t, b.Text("main"), "hush-hush")
	b.Inspect("session-live")

	b.Click("#now a")
	b.Sees("Live.", "SELECT 'hush-hush' AS note")
	check(t, sql(conn, "SELECT '<b>new</b>'"))
	b.Sees("SELECT '<b>new</b>'")
	b.Inspect("watch-statements")
	b.Click("#revoke button")
	b.Sees("Revoked by "+bob, "Watched by "+bob)
}

func TestWatchersSeeATerminalOnlyWhileTheyMay(t *testing.T) {
	f, ctx := startFleet(t, options{Policy: opsWatch + "revokers = [\"ops\"]\n"}), t.Context()
	shell := f.begin("-tt", f.remote())
	shell.Shows("can be watched live")
	shell.Type("echo before-$((6 * 7))", "before-42")
	id := must(f.admin.Recordings(ctx, f.SessionID))(t)[0].ID
	revoker := f.User("revoker", "ops")
	wantProblem(t, errOf(revoker.FollowRecording(ctx, f.SessionID, id, time.Time{})), 403, "forbidden", "policy.watchers")
	equal(t, revoker.Send("GET", "/sessions/"+f.SessionID+"/recordings/"+id+"/frames", "").Status, 403)

	watcher, leaver, reviewer := f.User("watcher", "watchers"), f.User("leaver", "watchers"), f.User(bob, "security", "key-admins").Enrolled()
	watched, watchEnded := following(t, watcher, f.SessionID, id)
	left, leaverEnded := following(t, leaver, f.SessionID, id)
	reviewed, _ := following(t, reviewer, f.SessionID, id)
	b := harness.NewBrowser(t).As("browser", "watchers")
	b.Go(f.Origin + "/sessions/" + f.SessionID)
	b.Click("#now a")
	b.Sees("before-42")
	printing := harness.Begin(t, commandAs(t, f.World, watcher, "watch", f.SessionID))
	printing.Shows("SHELL on", "before-42")

	cookie, _, _ := strings.Cut(f.User("visitor", "watchers").Send("POST", "/auth/session", "").Header.Get("Set-Cookie"), ";")
	visitor := f.With("visitor", "Cookie", cookie, "X-Emergency-Key", "wrong")
	_, visitEnded := following(t, visitor, f.SessionID, id)
	check(t, visitor.Logout(ctx))
	equal(t, <-visitEnded != nil, true)
	check(t, reviewer.RemovePerson(ctx, "leaver"))
	equal(t, <-leaverEnded != nil, true)
	shell.Type("echo after-$((7 * 8))", "after-56")
	eventually(t, watched.Has("after-56"))
	b.Sees("after-56")
	b.Inspect("watch-terminal")
	printing.Shows("after-56")
	lacks(t, left.String(), "after-56")

	f.revoke()
	equal(t, <-watchEnded != nil, true)
	eventually(t, reviewed.Has("after-56"))
	b.Sees("The grant has ended")
	printing.Result().Want(t, 0, "The session has ended")
	wantProblem(t, errOf(watcher.OpenRecording(ctx, f.SessionID, id)), 403, "forbidden")
	var watches []string
	for _, e := range f.Events(events.SessionSubject(f.SessionID)) {
		if read, _ := e.Data.(events.RecordingRead); read.Watch {
			watches = append(watches, e.Actor)
		}
	}
	equal(t, watches, []string{"watcher", "leaver", bob, "browser", "watcher", "visitor"})
}

func TestLiveUpdatesPassThroughNginxAndResume(t *testing.T) {
	w, address := start(t, options{}), fmt.Sprint("127.0.0.1:", harness.Port(t))
	site := fenced(harness.ProjectFile(t, "docs/install/deploying.md"), "nginx")[0]
	harness.Nginx(t, address, "server { listen "+address+";\n"+strings.Replace(site, "http://127.0.0.1:8080", w.URL, 1)+"}")
	wantLiveUpdatesThrough(t, w, address)
}

func TestLiveUpdatesPassThroughCaddyAndResume(t *testing.T) {
	w, port, home := start(t, options{}), fmt.Sprint(harness.Port(t)), harness.Home(t)
	api := strings.TrimPrefix(w.URL, "http://")
	fill := strings.NewReplacer("{$API_PORT}", port, "{$GATE_PORT}", fmt.Sprint(harness.Port(t)), "{$BIND}", "127.0.0.1", "{$APIS}", api, "{$GATES}", api)
	file := must(home.WriteFile("Caddyfile", fill.Replace(harness.ProjectFile(t, "deploy/compose/Caddyfile"))))(t)
	harness.Daemon(t, home, "127.0.0.1:"+port, "caddy", "run", "--config", file)
	wantLiveUpdatesThrough(t, w, "127.0.0.1:"+port)
}

func wantLiveUpdatesThrough(t *testing.T, w *harness.World, address string) {
	ctx, admin := t.Context(), w.Admin(alice)
	access := admin.Granted()
	var (
		last    uint64
		paths   []string
		through = via("http://"+address, admin)
	)
	// A watcher who begins beyond the end of the log must not take the others there.
	beyond := must(http.NewRequestWithContext(ctx, http.MethodGet, w.URL+sessions+"/"+access.SessionID+"/live?after=999999", nil))(t)
	beyond.Header = admin.Header.Clone()
	defer must(http.DefaultClient.Do(beyond))(t).Body.Close() //nolint:bodyclose // it is closed here
	for update, err := range through.Live(ctx, access.SessionID, 0) {
		check(t, err)
		if update.Event != nil && update.Event.Type == "GrantIssued" {
			check(t, use(w.URL, access.Token, "X-Forwarded-Uri", "/first"))
		}
		if last = update.Seq; len(update.Uses) > 0 {
			break
		}
	}
	check(t, use(w.URL, access.Token, "X-Forwarded-Uri", "/second"))
	must(admin.Revoke(ctx, access.SessionID, "done"))(t)
	wantProblem(t, use(w.URL, access.Token, "X-Forwarded-Uri", "/late"), 403, "grant_revoked")
	for update, err := range through.Live(ctx, access.SessionID, last) {
		check(t, err)
		for _, u := range update.Uses {
			paths = append(paths, u.Path+" "+u.Outcome)
		}
	}
	equal(t, paths, []string{"/second allowed", "/late grant_revoked"})
}

func TestWatcherWhoStopsReadingIsDropped(t *testing.T) {
	f := newFleet(t, harness.Accounts(t)[0], options{Policy: opsWatch}, "")
	shell := f.begin("-tt", f.remote())
	shell.Type("echo $((6 * 7))", "42")
	id := must(f.admin.Recordings(t.Context(), f.SessionID))(t)[0].ID
	stalled := must(f.User("watcher", "watchers").FollowRecording(t.Context(), f.SessionID, id, time.Time{}))(t)
	defer stalled.Close()
	shell.Type("head -c 12000000 /dev/zero | tr '\\0' x; echo done-$((7 * 8))", "done-56")
	eventually(t, f.Logs.Has("a reader was dropped"))
	equal(t, errOf(io.Copy(io.Discard, stalled)) != nil, true)
	shell.Type("echo $((8 * 9))", "72")
}
