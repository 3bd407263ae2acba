package test

import (
	"encoding/csv"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/internal/forensics/export"
	"github.com/breakglass/breakglass/test/harness"
)

// An incident leaves one session of each kind behind.
type incident struct {
	admin                             *harness.Person
	active, revoked, reviewed, denied string
}

func stage(t *testing.T, w *harness.World) (i incident) {
	ctx := t.Context()
	i.admin = w.Admin(alice)
	first := must(i.admin.Start(ctx, client.Request{Reason: `=HYPERLINK("x") <script>alert(1)</script> Größe`, IncidentRef: "@INC-1"}))(t)
	check(t, w.Use(first.Token).Err())
	i.revoked = must(i.admin.Revoke(ctx, first.SessionID, "-done"))(t).SessionID
	w.Use(first.Token)
	i.reviewed = must(w.User(bob, "security").Review(ctx, must(i.admin.Revoke(ctx, i.admin.Granted().SessionID, "done"))(t).SessionID, "fine"))(t).SessionID
	w.Await(w.Postmark, i.revoked, "closing summary")
	w.Await(w.Postmark, i.reviewed, "closing summary")
	w.Postmark.FailNext(1, standin.Answer(401, "{}"))
	i.denied = wantProblem(t, errOf(i.admin.Start(ctx, ask)), 503, "alert_not_delivered").SessionID
	last := i.admin.Granted()
	check(t, w.Use(last.Token).Err())
	i.active = last.SessionID
	awaitNothingOwed(t, w)
	return i
}

func TestExportVerifiesOfflineAgainstAnAlert(t *testing.T) {
	w := start(t, options{PostgresURL: fmt.Sprintf("postgres://127.0.0.1:%d/down", harness.Port(t))})
	i := stage(t, w)
	stray := w.Plant(events.Message{Subject: events.SessionSubject(i.active), KeyID: "\xff", Body: []byte("\x00\n")})
	w.Host("verify").Want(t, 0, "1 stray message", "tables were NOT compared", "Verified")
	keys, path := harness.File(t, read(t, w.KeysDir().TrustedPath())), filepath.Join(t.TempDir(), "log.jsonl")
	w.Host("export", "--out", path).Want(t, 0, "Exported")
	contains(t, read(t, path), fmt.Sprintf(`{"seq":%d,`, stray), `"raw":"AAo="`)
	w.Main.Kill()
	w.StopNATS()

	run(t, "verify", path).Want(t, 2, "--keys")
	for _, alert := range []standin.Message{w.Await(w.Slack, i.active), w.Await(w.Postmark, i.active), w.Await(w.Slack, i.revoked, "closing summary")} {
		run(t, "verify", path, "--keys", keys, "--checkpoint", harness.File(t, alert.Text)).
			Want(t, 0, w.Keys.Keys[0].ID, "matches the checkpoint", "4 sessions (3 granted)", "4 passkey assertions", "3 uses (2 allowed)", "1 stray")
	}
	other := harness.Start(t, options{})
	run(t, "verify", path, "--keys", other.KeysDir().TrustedPath()).Want(t, 1, "at sequence 1", "not trusted")
	run(t, "verify", keys, "--keys", keys).Want(t, 1, "not a breakglass export")
	run(t, "replay", path, "--keys", keys, "--session", i.revoked).Want(t, 0, "Revoked by "+alice, "2 uses", "grant_revoked")
	edited := harness.File(t, strings.Replace(read(t, path), "INC-1", "INC-2", 1))
	lacks(t, run(t, "replay", edited, "--keys", keys).Want(t, 1, "NOT VERIFIED").Stdout, "INC")
}

func TestVerifyFindsMisusedKeys(t *testing.T) {
	w := start(t, options{Manual: true})
	w.Serve(events.API)
	request, _ := w.Admin(alice).Request(events.Now())
	d := request.Data.(events.GrantRequested)
	d.Scope = "global"
	request.Data = d
	first := w.Forge(events.API, request)
	second := w.Forge(events.Granter, events.Event{Subject: request.Subject, Data: events.GrantIssued{ExpiresAt: events.Now().Add(time.Minute)}})
	third := w.Forge(events.Gate, events.Event{Subject: events.GateSubject("x", "0"), Data: events.GrantUsed{Uses: []events.Use{{Session: "none"}}}})
	result := w.Host("verify").Want(t, 1, fmt.Sprintf("at sequence %d: key granter", second), "0 of 2 receipts", fmt.Sprintf("at sequence %d: it records a use", third))
	contains(t, result.Stderr, fmt.Sprintf("at sequence %d: the passkey assertion", first))
}

func TestHostCommandsWorkWithTheServiceStopped(t *testing.T) {
	w := start(t, options{OwnNATS: true})
	id := w.Admin(alice).Granted().SessionID
	contains(t, w.Host("export").Want(t, 0).Stdout, id)
	w.Main.Kill()
	w.Host("replay").Want(t, 0, "1 grant active", id)
	w.Host("verify").Want(t, 0, "Verified")
}

func TestReplayTheListAndSQLAgree(t *testing.T) {
	w, ctx := start(t, options{Postgres: true}), t.Context()
	i := stage(t, w)
	eventually(t, w.TablesEqualLog)
	db := w.SQL()
	type moment struct {
		at             time.Time
		id, wantStatus string
	}
	s, live := must(i.admin.Session(ctx, i.reviewed))(t), must(i.admin.Session(ctx, i.active))(t)
	for _, m := range []moment{
		{s.RequestedAt.Add(-time.Microsecond), i.reviewed, ""}, {s.RequestedAt, i.reviewed, "pending"}, {s.IssuedAt.Add(-time.Microsecond), i.reviewed, "pending"},
		{*s.IssuedAt, i.reviewed, "active"}, {s.EndedAt.Add(-time.Microsecond), i.reviewed, "active"}, {*s.EndedAt, i.reviewed, "revoked"},
		{live.RequestedAt, i.denied, "denied"}, {live.ExpiresAt.Add(-time.Microsecond), i.active, "active"}, {*live.ExpiresAt, i.active, "expired"},
	} {
		var replayed client.SessionList
		check(t, json.Unmarshal([]byte(w.Host("replay", "--json", "--at", m.at.Format(time.RFC3339Nano)).Want(t, 0).Stdout), &replayed))
		equal(t, must(i.admin.List(ctx, client.Filter{At: m.at}))(t), replayed)
		byStatus, status := map[string][]string{}, ""
		for _, s := range replayed.Sessions {
			if byStatus[s.Status] = append(byStatus[s.Status], s.SessionID); s.SessionID == m.id {
				status = s.Status
				equal(t, s.ReviewedAt, nil)
			}
		}
		equal(t, status, m.wantStatus)
		for _, status := range []string{"pending", "active", "expired", "revoked", "denied"} {
			var listed []string
			for _, s := range must(i.admin.List(ctx, client.Filter{At: m.at, Status: status}))(t).Sessions {
				listed = append(listed, s.SessionID)
			}
			equal(t, listed, byStatus[status])
		}
		var active []string
		check(t, db.QueryRow(ctx, `SELECT array_agg(session_id ORDER BY issued_at DESC) FROM break_glass_active_at($1)`, m.at).Scan(&active))
		equal(t, active, byStatus["active"])
	}
}

func TestFeed(t *testing.T) {
	w, ctx := start(t, options{}), t.Context()
	i, reader := stage(t, w), w.User(bob, "incident-responders")
	w.Forge(events.Granter, events.Event{Subject: events.SessionSubject(i.denied), Data: events.GrantIssued{}})
	stored := w.Messages(events.Everything)
	var page client.Feed
	for seen := 0; seen < len(stored); {
		check(t, json.Unmarshal([]byte(reader.Send("GET", fmt.Sprintf("/v1/events?limit=7&after=%d", page.Next), "").Body), &page))
		for _, encoded := range page.Events[:min(len(page.Events), len(stored)-seen)] {
			line := must(export.ParseLine(encoded))(t)
			equal(t, line.Message(), stored[seen])
			forged := line.Subject == events.SessionSubject(i.denied) && strings.HasPrefix(line.KeyID, "granter") && strings.Contains(string(stored[seen].Body), "GrantIssued")
			equal(t, line.Event == nil, forged)
			seen++
		}
	}
	go func() { _, _ = i.admin.Revoke(ctx, i.active, "while someone follows") }()
	for !strings.Contains(fmt.Sprintf("%s", page.Events), "while someone follows") {
		if page = must(reader.Feed(ctx, page.Next, 30*time.Second))(t); len(page.Events) == 0 {
			t.Fatal("the wait ended with nothing")
		}
	}
}

func TestVerifyFindsEditedRowsAndRebuildMendsThem(t *testing.T) {
	w, ctx := start(t, options{Postgres: true, Sections: "[auth.passwords]\nenabled = true"}), t.Context()
	i := stage(t, w)
	must(w.User(bob, "key-admins").Enrolled().SetCredential(ctx, client.NewCredential{ActorID: bob, Password: password}))(t)
	w.AwaitMetrics(w.URL, "notices_owed 0", "projector_lag 0")
	w.Host("verify").Want(t, 0, "tables agree")

	db, reader := w.SQL(), w.SQL()
	must(db.Exec(ctx, fmt.Sprintf(`
		CREATE VIEW mine AS SELECT reason FROM rbac_break_glass_sessions;
		GRANT SELECT ON rbac_break_glass_sessions TO PUBLIC;
		UPDATE rbac_break_glass_sessions SET reason = 'edited', use_count = 0 WHERE session_id = '%s';
		UPDATE rbac_break_glass_sessions SET session_id = 'invented' WHERE session_id = '%s';
		UPDATE rbac_break_glass_uses SET path = '/' WHERE session_id = '%s';
		DELETE FROM rbac_break_glass_uses WHERE outcome = 'grant_revoked';
		UPDATE breakglass_credentials SET groups = '{security}'`, i.revoked, i.denied, i.active)))(t)
	w.Host("verify").Want(t, 1, "6 faults", i.revoked+", in reason, use_count", "lacks the row of "+i.denied, "a row for invented",
		"of session "+i.active, "of session "+i.revoked, bob+", in groups")

	rebuilding := make(chan harness.Result)
	go func() { rebuilding <- w.Host("rebuild") }()
	for done := false; !done; {
		select {
		case result := <-rebuilding:
			result.Want(t, 0, "Rebuilt", "_aside_") // the invented row could be one that the log has lost
			done = true
		default:
		}
		var seen string
		check(t, reader.QueryRow(ctx, `SELECT concat_ws(' ', count(*), count(*) FILTER (WHERE reason = 'edited'), (SELECT count(*) FROM rbac_break_glass_uses)) FROM mine`).Scan(&seen))
		if seen != "4 0 3" && (seen != "4 1 2" || done) {
			t.Fatalf("a reader saw %q", seen)
		}
	}
	check(t, db.QueryRow(ctx, `SELECT WHERE has_table_privilege('public', 'rbac_break_glass_sessions', 'SELECT')`).Scan())
	check(t, w.Use(must(i.admin.Claim(ctx, i.active))(t).Token).Err())
	i.admin.AwaitUses(i.active, 2)
	lacks(t, w.Host("rebuild").Want(t, 0, "Rebuilt").Stderr, "_aside_")
	w.Host("verify").Want(t, 0, "tables agree")
}

func TestProjectorRebuildsWhatIsGone(t *testing.T) {
	w, ctx := start(t, options{Postgres: true}), t.Context()
	i, db := stage(t, w), w.SQL()
	w.Serve(events.Projector)
	for _, damage := range []string{`DROP TABLE rbac_break_glass_uses`, `TRUNCATE rbac_break_glass_sessions`, `DROP SCHEMA public CASCADE; CREATE SCHEMA public`} {
		i.admin.AwaitUses(i.revoked, 2)
		eventually(t, func() error { return errOf(db.Exec(ctx, damage)) })
		eventually(t, w.TablesEqualLog)
		i.admin.AwaitUses(i.revoked, 2)
		w.Host("verify").Want(t, 0, "tables agree")
	}
	check(t, db.QueryRow(ctx, `SELECT WHERE NOT EXISTS (SELECT FROM pg_tables WHERE tablename LIKE '%aside%')`).Scan())
}

func TestMigrationsRecoverFromTwoProcessesBeginningAgain(t *testing.T) {
	w := start(t, options{Postgres: true})
	w.Admin(alice).Granted()
	eventually(t, w.TablesEqualLog)
	must(w.SQL().Exec(t.Context(), `DELETE FROM breakglass_migrations WHERE version_id IN (1, 2)`))(t)
	w.Host("rebuild").Want(t, 0, "Rebuilt")
}

func TestTablesOfALostLogAreSetAside(t *testing.T) {
	t.Parallel()
	url := harness.Database(t)
	lost := harness.Start(t, options{PostgresURL: url})
	id := lost.Admin(alice).Granted().SessionID
	eventually(t, lost.TablesEqualLog)
	lost.Main.Kill()

	w := harness.Start(t, options{PostgresURL: url})
	w.Admin(alice).Granted()
	eventually(t, w.TablesEqualLog)
	var kept string
	eventually(t, w.Logs.Has("_aside_"))
	check(t, w.SQL().QueryRow(t.Context(), `SELECT session_id FROM rbac_break_glass_sessions`+regexp.MustCompile(`_aside_\w+`).FindString(w.Logs.String())).Scan(&kept))
	equal(t, kept, id)
}

func TestEveryQueryInTheManualRunsAsAReader(t *testing.T) {
	w, ctx := start(t, options{Postgres: true}), t.Context()
	i := stage(t, w)
	i.admin.AwaitUses(i.active, 1)
	blocks, db := fenced(harness.ProjectFile(t, "docs/audit/sql.md"), "sql"), w.Superuser()
	must(db.Exec(ctx, "BEGIN;"+blocks[0]+"SET LOCAL ROLE responder"))(t)
	for _, query := range blocks[1:] {
		if tag := must(db.Exec(ctx, query))(t); tag.RowsAffected() == 0 {
			t.Errorf("no rows from %s", query)
		}
	}
	contains(t, fmt.Sprint(errOf(db.Exec(ctx, `DELETE FROM rbac_break_glass_uses`))), "permission denied")
}

func TestEvidence(t *testing.T) {
	w := start(t, options{Sections: emergencyAccounts("")})
	i, keys := stage(t, w), w.KeysDir().TrustedPath()
	must(w.With("", "X-Emergency-Key", rootKey).Me(t.Context()))(t)
	dir := filepath.Join(t.TempDir(), "review")
	w.Host("evidence", "--out", dir).Want(t, 0, "4 sessions")
	w.Host("evidence", "--out", dir).Want(t, 1, "not empty")
	run(t, "verify", dir, "--keys", keys).Want(t, 0, "4 sessions", "4 passkey assertions", "cannot prove")

	page := read(t, dir, "report.html")
	contains(t, page, "&lt;script&gt;", "Größe", "accepted by postmark", "/users/7", "Reviewed by "+bob, "emergency:root", "Passkey added")
	lacks(t, page, "<script", "PasskeyEnrolled", "FallbackSignedIn", "grant_revoked")
	rows := must(csv.NewReader(strings.NewReader(strings.TrimPrefix(read(t, dir, "sessions.csv"), "\uFEFF"))).ReadAll())(t)
	equal(t, []string{rows[1][0], rows[2][0], rows[3][0], rows[4][0]}, []string{i.active, i.revoked, i.denied, i.reviewed})
	for _, cell := range []string{"'@INC-1", `'=HYPERLINK("x") <script>alert(1)</script> Größe`, "'-done"} {
		equal(t, slices.Contains(rows[2], cell), true)
	}
	equal(t, strings.Count(read(t, dir, "uses.csv"), "\n"), 4)

	for _, file := range must(os.ReadDir(dir))(t) {
		damaged := filepath.Join(t.TempDir(), "copy")
		check(t, os.CopyFS(damaged, os.DirFS(dir)))
		content := []byte(read(t, dir, file.Name()))
		content[len(content)*9/10] ^= 1
		check(t, os.WriteFile(filepath.Join(damaged, file.Name()), content, 0o600))
		run(t, "verify", damaged, "--keys", keys).Want(t, 1, file.Name())
	}

	one, none := filepath.Join(t.TempDir(), "one"), filepath.Join(t.TempDir(), "none")
	w.Host("evidence", "--session", i.reviewed, "--out", one).Want(t, 0, "1 session.")
	run(t, "verify", one, "--keys", keys).Want(t, 0, "1 session ")
	lacks(t, read(t, one, "events.jsonl")+read(t, one, "report.json"), i.revoked, "emergency:root")
	w.Host("evidence", "--until", "2020-01-01", "--out", none).Want(t, 0, "0 sessions")
	run(t, "verify", none, "--keys", keys).Want(t, 0, "0 sessions")
}

func TestRebuildKeepsWhatTheLogHasLost(t *testing.T) {
	w, ctx := start(t, options{Postgres: true, Unchecked: true}), t.Context()
	i := stage(t, w)
	w.AwaitMetrics(w.URL, "notices_owed 0", "projector_lag 0")
	config := must(w.Conn().JS.Stream(ctx, events.Stream))(t).CachedInfo().Config
	config.MaxMsgs = 3
	must(w.Conn().JS.UpdateStream(ctx, config))(t)
	config.MaxMsgs = -1
	must(w.Conn().JS.UpdateStream(ctx, config))(t)

	suffix := regexp.MustCompile(`_aside_\w+`).FindString(w.Host("rebuild").Want(t, 0, "_aside_").Stderr)
	check(t, w.SQL().QueryRow(ctx, `SELECT FROM rbac_break_glass_sessions`+suffix+` WHERE session_id = $1`, i.revoked).Scan())
}
