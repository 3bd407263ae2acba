//go:build compat

package compat

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/softkey"
	"github.com/breakglass/breakglass/test/harness"
)

func rows(t *testing.T, w *harness.World) []string {
	var tables string
	check(t, w.SQL().QueryRow(t.Context(), `SELECT json_build_object(
		'sessions', (SELECT json_agg(s ORDER BY session_id) FROM rbac_break_glass_sessions s),
		'uses', (SELECT json_agg(u ORDER BY seq, batch_index) FROM rbac_break_glass_uses u),
		'credentials', (SELECT json_agg(c ORDER BY actor_id) FROM breakglass_credentials c))`).Scan(&tables))
	return leaves(t, tables)
}

// askRows is apart from rows, since the first release has no such table.
func askRows(t *testing.T, w *harness.World) []string {
	var table string
	check(t, w.SQL().QueryRow(t.Context(), `SELECT json_agg(a ORDER BY ask_id) FROM rbac_break_glass_asks a`).Scan(&table))
	return leaves(t, table)
}

// An installation is what a release has made, and what its users hold.
type installation struct {
	*harness.World
	admin, cookie, helper  *harness.Person
	live, ended, claimed   client.Access
	signedOut              []*harness.Person
	invite                 string
	export, bundle, backup string
	checkpoint             string
}

func install(t *testing.T, release build) (i installation, process *harness.Process) {
	ctx, dir := t.Context(), t.TempDir()
	w := harness.Start(t, harness.Options{Manual: true, OwnNATS: true, Postgres: true, Program: release.program, Sections: everySection})
	w.Slack.LiftRateLimit()
	process = release.spawn(w, events.Roles()...)
	i = installation{World: w, export: filepath.Join(dir, "log.jsonl"), bundle: filepath.Join(dir, "bundle"), backup: filepath.Join(dir, "backup.gz")}

	i.admin, i.helper, i.cookie = w.User(alice, "platform-admins", "key-admins").Enrolled(), w.User("hélène@example.com").Enrolled(), w.With(bob)
	i.helper.Key.Counts = true
	must(i.admin.SetCredential(ctx, client.NewCredential{ActorID: bob, Password: password, Groups: []string{"platform-admins"}}))(t)
	check(t, i.cookie.Login("/auth/breakglass/login", password).Err())
	for name, end := range map[string]func(context.Context, string) error{
		"removed": i.admin.RemovePerson, "withdrawn": i.admin.RemoveCredential,
		"rotated": func(ctx context.Context, name string) error {
			return errOf(i.admin.SetCredential(ctx, client.NewCredential{ActorID: name, Password: password}))
		},
	} {
		must(i.admin.SetCredential(ctx, client.NewCredential{ActorID: name, Password: password}))(t)
		p := w.With(name)
		check(t, p.Login("/auth/breakglass/login", password).Err())
		check(t, end(ctx, name))
		i.signedOut = append(i.signedOut, p)
	}
	i.invite = strings.TrimSpace(w.Host("invite", bob).Want(t, 0).Stdout)

	forHelper := harness.Ask
	forHelper.Grantee = i.helper.Name
	i.claimed = must(i.helper.Claim(ctx, must(i.admin.Start(ctx, forHelper))(t).SessionID))(t)
	i.live, i.ended = i.admin.Granted(), i.admin.Granted()
	for _, access := range []client.Access{i.claimed, i.live, i.ended} {
		check(t, w.Use(access.Token).Err())
	}
	must(i.admin.Revoke(ctx, i.ended.SessionID, "done"))(t)
	wantProblem(t, w.Use(i.ended.Token).Err(), 403, "grant_revoked")
	must(w.User("reviewer", "security").Review(ctx, i.ended.SessionID, "fine"))(t)
	i.checkpoint = harness.File(t, w.Await(w.Postmark, i.ended.SessionID, "record sealed").Text)
	w.AwaitMetrics(w.URL, "notices_owed 0", "projector_lag 0")

	w.Host("export", "--out", i.export).Want(t, 0)
	w.Host("evidence", "--out", i.bundle).Want(t, 0)
	w.Host("backup", "--out", i.backup).Want(t, 0)
	return i, process
}

func (i installation) answers(t *testing.T) []string {
	paths := []string{sessions, sessions + "/active", "/v1/me", "/v1/passkeys", "/v1/auth/breakglass/credentials", "/v1/events?limit=20"}
	for _, access := range []client.Access{i.claimed, i.live, i.ended} {
		for _, part := range []string{"", "/events", "/uses", "/activity"} {
			paths = append(paths, sessions+"/"+access.SessionID+part)
		}
	}
	return answers(t, i.admin, paths...)
}

func TestInstallationIsTakenOverInPlace(t *testing.T) {
	eachRelease(t, func(t *testing.T, release build) {
		i, old := install(t, release)
		releasedRows, releasedColumns, releasedAnswers, told := rows(t, i.World), columns(t, i.World), i.answers(t), len(i.Postmark.Messages())
		old.Kill()

		today(t).spawn(i.World, events.Roles()...)
		i.AwaitMetrics(i.URL, "notices_owed 0", "projector_lag 0")
		wantKept(t, "a row", releasedRows, rows(t, i.World))
		wantKept(t, "a column", releasedColumns, columns(t, i.World))
		wantKept(t, "an answer", releasedAnswers, i.answers(t))
		i.Host("verify", "--checkpoint", i.checkpoint).Want(t, 0, "tables agree", "3 granted")
		if strings.Contains(i.Host("rebuild").Want(t, 0).Stderr+i.Logs.String(), "_aside_") {
			t.Error("the release's rows were set aside")
		}
		wantKept(t, "a rebuilt row", releasedRows, rows(t, i.World))
		if again := i.Postmark.Messages()[told:]; len(again) > 0 {
			t.Errorf("the upgrade mailed ops: %s", again[0].Headline)
		}

		if summary := must(i.admin.Summary(t.Context(), i.ended.SessionID, client.WithoutCommands))(t); len(summary.Reads)+len(summary.Changes) == 0 || len(summary.Flags) != 1 {
			t.Errorf("the summary of one use, and one after the end, is %+v", summary)
		}

		check(t, i.Use(i.live.Token).Err())
		check(t, i.Use(i.claimed.Token).Err())
		wantProblem(t, i.Use(i.ended.Token).Err(), 403, "grant_revoked")
		must(i.cookie.Me(t.Context()))(t)
		for _, p := range i.signedOut {
			wantProblem(t, errOf(p.Me(t.Context())), 401, "unauthenticated")
		}
		must(i.cookie.Enrol(t.Context(), softkey.New(i.Origin), "", i.invite))(t)
		check(t, i.With(bob).Login("/auth/breakglass/login", password).Err())
		check(t, i.Use(must(i.helper.Claim(t.Context(), i.claimed.SessionID))(t).Token).Err())
		check(t, i.Use(i.admin.Granted().Token).Err())
		check(t, i.cookie.Logout(t.Context()))
		wantProblem(t, errOf(i.cookie.Me(t.Context())), 401, "unauthenticated")
	})
}

func TestFilesVerifyAndTheBackupRestores(t *testing.T) {
	eachRelease(t, func(t *testing.T, release build) {
		i, old := install(t, release)
		ended := answers(t, i.admin, sessions+"/"+i.ended.SessionID, sessions+"/"+i.ended.SessionID+"/uses", "/v1/passkeys")
		old.Kill()
		keys := i.KeysDir().TrustedPath()
		today(t).run(t, "verify", i.export, "--keys", keys, "--checkpoint", i.checkpoint).Want(t, 0, "3 sessions (3 granted)", "4 uses (3 allowed)")
		today(t).run(t, "verify", i.bundle, "--keys", keys).Want(t, 0, "3 sessions (3 granted)")

		i.Leave()
		check(t, os.RemoveAll(filepath.Join(i.Dir, "data")))
		must(i.SQL().Exec(t.Context(), `DROP SCHEMA public CASCADE; CREATE SCHEMA public`))(t)
		i.Program = today(t).program
		i.Host("restore", i.backup).Want(t, 0, "Restored")
		i.Spawn(events.Roles()...)
		eventually(t, i.TablesEqualLog)
		wantKept(t, "an answer", ended, answers(t, i.admin, sessions+"/"+i.ended.SessionID, sessions+"/"+i.ended.SessionID+"/uses", "/v1/passkeys"))
		wantProblem(t, i.Use(i.live.Token).Err(), 403, "grant_revoked")
		check(t, i.With(bob).Login("/auth/breakglass/login", password).Err())
		check(t, i.Use(i.admin.Granted().Token).Err())
		i.Host("verify", "--checkpoint", i.checkpoint).Want(t, 0, "A restore is recorded")
	})
}

func TestCommandLineOfEitherBuildUsesTheOthersLogin(t *testing.T) {
	eachRelease(t, func(t *testing.T, release build) {
		i, old := install(t, release)
		home := t.TempDir()
		release.runAt(t, home, "login", "--server", i.URL, "--username", bob, "--break-glass-password").Want(t, 0)
		old.Kill()
		today(t).spawn(i.World, events.Roles()...)
		for _, b := range []build{today(t), release} {
			b.runAt(t, home, "list").Want(t, 0, i.live.SessionID)
			b.runAt(t, home, "show", i.ended.SessionID).Want(t, 0, "Revoked by "+alice, "2 uses")
		}
		release.runAt(t, home, "revoke", i.live.SessionID, "--reason", "done").Want(t, 0)
	})
}
