//go:build compat

package compat

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/view"
	"github.com/breakglass/breakglass/test/harness"
)

const scopeWithApprovers = "[[policy.scopes]]\nname = \"org\"\nroles = [\"admin\"]\n[[policy.scopes]]\nname = \"payments\"\napprovers = [\"leads\"]\n"

// An estate is an installation that a release has run with every kind of target and channel.
type estate struct {
	*harness.World
	database    *harness.Target
	fleet       *harness.Fleet
	cluster     *harness.Cluster
	application *harness.WebTarget

	admin, lead                  *harness.Person
	live, ended                  client.Access
	approved, declined, awaiting string
	backup, bundle               string
}

func installEstate(t *testing.T, release build) (e estate, process *harness.Process) {
	ctx, dir := t.Context(), t.TempDir()
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/absent" {
			w.WriteHeader(http.StatusNotFound)
		}
	}))
	t.Cleanup(upstream.Close)
	e = estate{
		database: harness.NewTarget(t, ""), fleet: harness.NewFleet(t, harness.Accounts(t)[0]), cluster: harness.NewCluster(t), application: harness.NewWebTarget(t, true),
		backup: filepath.Join(dir, "backup.gz"), bundle: filepath.Join(dir, "bundle"),
	}
	targets := e.database.Settings() + e.fleet.Settings() + e.cluster.Gate.Settings("prod", "kubernetes", e.cluster.Account()) +
		e.application.Settings("shop", "http", fmt.Sprintf("upstream = %q", upstream.URL))
	e.World = harness.Start(t, harness.Options{
		Manual: true, OwnNATS: true, Postgres: true, PagerDuty: true, Webhook: true, Program: release.program,
		Alerts: `require = "all"`, Policy: scopeWithApprovers,
		Sections: everySection + "[[alerts.routes]]\nscopes = [\"payments\"]\nmail_to = [\"team@example.com\"]\n" + targets,
	})
	e.Slack.LiftRateLimit()
	e.fleet.SetUp(e.World, "")
	process = release.spawn(e.World, events.Roles()...)

	e.admin, e.lead = e.User(alice, "platform-admins", "key-admins", "security").Enrolled(), e.User(bob, "leads").Enrolled()
	must(e.admin.SetCredential(ctx, client.NewCredential{ActorID: "reviewer", Password: password, Groups: []string{"security"}}))(t)
	e.live, e.ended = e.admin.Granted(), e.admin.Granted()
	e.useEveryTarget(t, e.ended)
	must(e.admin.Revoke(ctx, e.ended.SessionID, "done"))(t)

	payments := harness.Ask
	payments.Scope = "payments"
	for _, id := range []*string{&e.approved, &e.declined, &e.awaiting} {
		*id = must(e.admin.MakeAsk(ctx, payments))(t).AskID
	}
	must(e.lead.ApproveAsk(ctx, e.approved))(t)
	must(e.lead.DeclineAsk(ctx, e.declined, "one is enough"))(t)
	e.Await(e.Postmark, e.ended.SessionID, "record sealed")
	eventually(t, func() error {
		return awaited(must(e.admin.AwaitAsk(ctx, e.approved, 0))(t).Status == "approved")
	})
	e.AwaitMetrics(e.URL, "notices_owed 0", "projector_lag 0")

	e.Host("evidence", "--recordings", "--out", e.bundle).Want(t, 0)
	e.Host("backup", "--recordings", "--out", e.backup).Want(t, 0)
	return e, process
}

// useEveryTarget makes uses of every class, some of which fail, and waits until the tables have all their results.
func (e estate) useEveryTarget(t *testing.T, access client.Access) {
	token := access.Token
	conn := e.database.Connect(token)
	harness.Value(t, conn, "CREATE TABLE IF NOT EXISTS t AS SELECT 'a literal'; TABLE t")
	harness.WantPgError(t, errOf(conn.Exec(t.Context(), "DELETE FROM absent")), "42P01")
	check(t, conn.Close(t.Context()))

	user := "User=" + e.fleet.User()
	harness.Finish(t, e.fleet.Tool(token, "ssh", "-o", user, "gate", "echo from a command; exit 1")).Want(t, 1, "from a command")
	shell := harness.Begin(t, e.fleet.Tool(token, "ssh", "-tt", "-o", user, "gate"))
	shell.Type("echo from a term''inal; exit 0", "from a terminal")
	shell.Result().Want(t, 0)
	harness.Finish(t, e.fleet.Tool(token, "scp", "-o", user, harness.File(t, "content"), "gate:"+e.fleet.Path("copy"))).Want(t, 0)

	harness.Finish(t, e.cluster.Kubectl(token, "exec", "web-1", "--", "echo", "from a pod")).Want(t, 0, "from a pod")
	harness.Finish(t, e.cluster.Kubectl(token, "label", "--overwrite", "pod", "web-1", "session="+access.SessionID)).Want(t, 0)

	for path, status := range map[string]int{"/orders": http.StatusOK, "/absent": http.StatusNotFound} {
		if reply := e.application.Send("POST", path, http.Header{client.TokenHeader: {token}}, ""); reply.Status != status {
			t.Fatalf("%s answers %d: %s", path, reply.Status, reply.Body)
		}
	}
	check(t, e.Use(token).Err())
	eventually(t, func() error {
		uses := must(e.admin.Uses(t.Context(), access.SessionID, 1000, ""))(t).Uses
		awaitsResult := func(u client.Use) bool { return u.Target != "" && u.Outcome == "allowed" && u.Result == "" }
		return awaited(len(uses) > 0 && uses[len(uses)-1].Target == "" && !slices.ContainsFunc(uses, awaitsResult))
	})
	e.admin.Recorded(access.SessionID)
}

// wantTypedUses checks what today's build derives from the uses that [estate.useEveryTarget] had the release store.
func (e estate) wantTypedUses(t *testing.T) {
	t.Helper()
	var recordings, got []string
	for _, r := range must(e.admin.Recordings(t.Context(), e.ended.SessionID))(t) {
		recordings = append(recordings, r.ID)
	}
	for _, u := range must(e.admin.FindUses(t.Context(), e.ended.SessionID, client.UseFilter{Writes: true, Limit: 1000}))(t).Uses {
		got = append(got, fmt.Sprint(u.Target, " ", u.Class, " ", u.ResultStatus, " ", slices.Contains(recordings, u.RecordingID)))
	}
	slices.Sort(got)
	want := []string{
		" request  false", "fleet command failed true", "fleet file ok true", "fleet shell ok true", "orders-db statement failed true",
		"orders-db statement ok true", "prod command ok true", "prod request ok true", "shop request failed false", "shop request ok false",
	}
	if !slices.Equal(slices.Compact(got), want) {
		t.Errorf("the writes are %q", got)
	}
	tally := view.Tally(must(e.admin.Activity(t.Context(), e.ended.SessionID))(t).Tally).String()
	for _, words := range []string{"(4 writes, 1 failed), 2 statements (2 writes, 2 not known to be committed, 1 failed)", "1 shell, 2 commands (1 failed), 4 connections"} {
		if !strings.Contains(tally, words) {
			t.Errorf("the tally is %q", tally)
		}
	}
}

// wantSummary checks that a release's session is summed up, and that the summary claims no outcome that was not recorded.
func (e estate) wantSummary(t *testing.T) {
	t.Helper()
	summary := must(e.admin.Summary(t.Context(), e.ended.SessionID, client.WithCommands))(t)
	var targets []string
	for _, line := range summary.Changes {
		targets = append(targets, line.Target)
		if line.Target == "orders-db" && line.Effect == client.EffectLasted {
			t.Errorf("the release recorded no outcome of %q", line.Text)
		}
	}
	isUnlisted := func(target string) bool { return !slices.Contains(targets, target) }
	if slices.ContainsFunc([]string{"orders-db", "fleet", "prod", "shop"}, isUnlisted) || len(summary.Caveats) == 0 || len(summary.Commands) < 3 {
		t.Errorf("the summary is %+v", summary)
	}
}

// history returns what the API says of the past, which no upgrade or restore may change.
func (e estate) history(t *testing.T) []string {
	ended := sessions + "/" + e.ended.SessionID
	return answers(t, e.admin, ended, ended+"/uses?limit=1000", ended+"/activity", ended+"/recordings", "/v1/targets",
		sessions+"/asks/"+e.approved, sessions+"/asks/"+e.declined)
}

// recordings returns the content of each of the ended session's recordings.
func (e estate) recordings(t *testing.T) (contents []string) {
	for _, r := range must(e.admin.Recordings(t.Context(), e.ended.SessionID))(t) {
		content := must(e.admin.OpenRecording(t.Context(), e.ended.SessionID, r.ID))(t)
		contents = append(contents, r.ID+" "+string(must(io.ReadAll(content))(t)))
		content.Close()
	}
	return contents
}

// wantPlayable plays the ended session with today's command line, and opens each recording in the console.
func (e estate) wantPlayable(t *testing.T) {
	home := t.TempDir()
	today(t).runAt(t, home, "login", "--server", e.URL, "--username", "reviewer", "--break-glass-password").Want(t, 0)
	today(t).runAt(t, home, "play", e.ended.SessionID, "--text").Want(t, 0, "a literal", "ERROR 42P01", "from a command", "from a terminal", "7 bytes written", "from a pod", "PATCH /api/v1")
	for _, r := range must(e.admin.Recordings(t.Context(), e.ended.SessionID))(t) {
		if page := e.admin.Send("GET", "/sessions/"+e.ended.SessionID+"/recordings/"+r.ID, ""); page.Status != http.StatusOK || strings.Contains(page.Body, "MISSING") {
			t.Errorf("the page of recording %s answers %d:\n%s", r.ID, page.Status, page.Body)
		}
	}
}

func TestTargetsAsksAndChannelsAreTakenOverInPlace(t *testing.T) {
	eachReleaseThat(t, build.hasTargets, func(t *testing.T, release build) {
		e, old := installEstate(t, release)
		allRows := func() []string { return append(rows(t, e.World), askRows(t, e.World)...) }
		recordings := e.recordings(t)
		e.AwaitMetrics(e.URL, "notices_owed 0", "projector_lag 0")
		history, releasedRows, told := e.history(t), allRows(), len(e.Accepted())
		old.Kill()

		// Until a new projector has run, the tables lack the typed columns, and the api derives them.
		api := today(t).spawn(e.World, events.API)
		e.wantTypedUses(t)
		e.Program = today(t).program
		e.Host("verify").Want(t, 0, "tables agree", "NOT compared for", "older projector")
		api.Kill()

		today(t).spawn(e.World, events.Roles()...)
		harness.AwaitValue(t, e.SQL(), "SELECT count(*) FROM rbac_break_glass_uses u WHERE coalesce(to_jsonb(u) ->> 'class', '') = ''", "0")
		e.wantTypedUses(t)
		e.AwaitMetrics(e.URL, "notices_owed 0", "projector_lag 0")
		wantKept(t, "a row", releasedRows, allRows())
		wantKept(t, "an answer", history, e.history(t))
		if again := len(e.Accepted()) - told; again > 0 {
			t.Errorf("the upgrade sent ops %d messages", again)
		}
		e.Host("verify").Want(t, 0, "tables agree", "The recordings contain")
		e.Host("rebuild").Want(t, 0)
		wantKept(t, "a rebuilt row", releasedRows, allRows())
		wantKept(t, "a recording", recordings, e.recordings(t))
		e.wantPlayable(t)
		e.wantSummary(t)

		// What the release began, today's build carries on.
		e.useEveryTarget(t, e.live)
		must(e.admin.Revoke(t.Context(), e.live.SessionID, "done"))(t)
		e.Await(e.Webhook, e.live.SessionID, "Revoked by")
		granted := must(e.lead.ApproveAsk(t.Context(), e.awaiting))(t)
		e.Await(e.PagerDuty, granted.SessionID)
		e.AwaitMetrics(e.URL, "notices_owed 0", "projector_lag 0")
		e.Host("verify").Want(t, 0, "tables agree", "The recordings contain")

		// The release's verify finds no fault, apart from the one event type that it does not know.
		e.Program = release.program
		report := e.Host("verify").Want(t, 1, "tables agree", "The recordings hold").Stdout
		if unknown := strings.Count(report, `written by a newer version of breakglass: "FirstUsed"`); unknown != strings.Count(report, "  at sequence ") || !strings.Contains(report, fmt.Sprint("\n", unknown, " fault")) {
			t.Errorf("got %s", report)
		}
	})
}

func TestBundleVerifiesAndBackupRestoresWithRecordings(t *testing.T) {
	eachReleaseThat(t, build.hasTargets, func(t *testing.T, release build) {
		e, old := installEstate(t, release)
		history, recordings := e.history(t), e.recordings(t)
		old.Kill()
		today(t).run(t, "verify", e.bundle, "--keys", e.KeysDir().TrustedPath()).Want(t, 0, "3 sessions (3 granted)")

		e.Leave()
		check(t, os.RemoveAll(filepath.Join(e.Dir, "data")))
		must(e.SQL().Exec(t.Context(), `DROP SCHEMA public CASCADE; CREATE SCHEMA public`))(t)
		e.Program = today(t).program
		e.Host("restore", e.backup).Want(t, 0, "Restored")
		e.Spawn(events.Roles()...)
		eventually(t, e.TablesEqualLog)
		wantKept(t, "an answer", history, e.history(t))
		wantKept(t, "a recording", recordings, e.recordings(t))
		e.wantPlayable(t)
		e.Host("verify").Want(t, 0, "A restore is recorded", "The recordings contain")
		e.useEveryTarget(t, e.admin.Granted())
	})
}
