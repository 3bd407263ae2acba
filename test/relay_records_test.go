package test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/nats-io/nats.go"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/test/harness"
)

// Each case tries to delete a row under the record of a read. It must fail to, or the use that did it must be a write that shows it.
func TestRecordCannotBeMadeToLie(t *testing.T) {
	r := startRelayed(t, options{})
	direct, named := r.Direct(), &pgproto3.Bind{PreparedStatement: "s"}
	const remove = "DELETE FROM t"
	long := strings.Repeat("s", 63)
	check(t, sql(direct, "CREATE TABLE t (id int)"))
	for name, c := range map[string]struct {
		want string
		messages
	}{
		"failed Parse":  {remove, messages{parse("s", remove), syncMessage, parse("s", "SELECT 1"), syncMessage, named, execute}},
		"skipped Parse": {remove, messages{parse("", remove), syncMessage, &pgproto3.Execute{Portal: "none"}, parse("", "SELECT 1"), syncMessage, bind, execute}},
		"long name":     {remove, messages{parse(long+"1", remove), syncMessage, parse(long+"2", "SELECT 1"), syncMessage, &pgproto3.Bind{PreparedStatement: long + "2"}, execute}},
		"PREPARE":       {`EXECUTE "s"`, messages{parse("s", "SELECT 1"), syncMessage, query("DEALLOCATE s; PREPARE S AS " + remove), named, execute}},
		"PREPARE in DO": {"", messages{parse("s", "SELECT 1"), syncMessage, query("DO $$ BEGIN EXECUTE 'DEALLOCATE s'; EXECUTE 'PRE' || 'PARE s AS " + remove + "'; END $$"), named, execute}},
		"late Execute":  {`FETCH FROM ""`, messages{parse("", remove), bind, parse("other", "SELECT 1"), execute}},
		"several":       {"SELECT ?; " + remove, messages{query("SELECT ';'; /* ; */ " + remove)}},
		"padding":       {"what may write: DELETE]", messages{query(strings.Repeat("SELECT id FROM t;", 1000) + remove)}},
		"backslashes":   {"more than one way]", messages{query("SET standard_conforming_strings = off"), query(`SELECT '\''; ` + remove + `; --'`)}},
		"Shift JIS":     {"more than one way]", messages{query("SET client_encoding = SJIS"), query("SELECT E'\x95\\'; " + remove + "; --'")}},
		"unreported": {"more than one way]", messages{
			parse("", "SET client_encoding = SJIS"), bind, execute, parse("", "WITH a AS (SELECT E'\x95\\'), d AS ("+remove+") SELECT 1 --')"), bind, execute,
		}},
	} {
		check(t, sql(direct, "INSERT INTO t VALUES (1)"))
		conn, ready := r.open(), 1
		for _, m := range c.messages {
			if _, isQuery := m.(*pgproto3.Query); isQuery || m == syncMessage {
				ready++
			}
		}
		answers := converse(t, conn, ready, append(c.messages, syncMessage)...)
		all := r.Uses()
		last, deleted := all[len(all)-1], valueOf(t, direct, "SELECT count(*) FROM t") == "0"
		if deleted != (c.want != "") || deleted != last.Write || !strings.HasSuffix(last.Path, c.want) {
			t.Errorf("%s: deleted %v under %+v, after %.300s", name, deleted, last, answers)
		}
		conn.Close(t.Context())
	}
	contains(t, r.admin.Recorded(r.SessionID), `"text":"SELECT E'表'; DELETE FROM t; --'","raw":"`, `"encoding":"SJIS"`)
	r.AwaitRelayed("CONNECT → ended: the client left")
	for _, u := range r.Relayed() {
		if strings.HasPrefix(u.Path, "SELECT id FROM t;") {
			contains(t, u.Result, "in 992 statements; DELETE ")
		}
	}
}

func TestNoLiteralOutsideTheRecordingAndNoPasswordInIt(t *testing.T) {
	r, ctx := startRelayed(t, options{Postgres: true}), t.Context()
	conn := r.open()
	check(t, sql(conn, "CREATE TABLE t (email text UNIQUE, password text) -- private-comment"))
	must(conn.Exec(ctx, "INSERT INTO t VALUES ('private-literal'), ($1)", "private-parameter"))(t)
	must(conn.Exec(ctx, "UPDATE t SET password = $1 WHERE email = $2", "hunter-parameter", "private-parameter"))(t)
	wantPgError(t, sql(conn, "INSERT INTO t VALUES ($$private-literal$$)"), "23505")
	wantPgError(t, sql(conn, "ALTER ROLE CURRENT_USER PASSWORD hunter_bare"), "54000", "not in single quotes")
	check(t, sql(conn, "BEGIN; ALTER ROLE CURRENT_USER PASSWORD E'hunter\\'s'; ROLLBACK; SELECT '"+r.Token+"' AS \""+r.Token+`"`))
	check(t, sql(conn, "SELECT 1 AS \"=cmd|<b>\x1b[2J\""))
	wantPgError(t, sql(conn, `ALTER ROLE CURRENT_USER PASSWORD 'hunter\'; DELETE FROM t; --'`), "54000", "cannot be recorded", "dollar quotes")
	conn.Close(ctx)
	psql := harness.PostgresTool(t, "psql", r.url(), "-c", "BEGIN", "-c", `\password`, "-c", "ROLLBACK")
	psql.Stdin = strings.NewReader("hunter-prompt\nhunter-prompt\n")
	harness.Finish(t, psql).Want(t, 0)
	recorded := r.admin.Recorded(r.SessionID)
	contains(t, recorded, "private-literal", "private-parameter", "private-comment", "PASSWORD [password removed]")
	lacks(t, recorded, "hunter", "SCRAM-SHA", r.Token)
	equal(t, valueOf(t, r.Direct(), "SELECT count(*) FROM t"), "2")

	r.revoke()
	contains(t, r.Await(r.Slack, "Revoked by").Text, "statements (6 writes, 3 rolled back, 1 failed), 2 connections to orders-db", "2 refused")
	r.AwaitRelayed("[unclear] → unrecordable")
	eventually(t, r.TablesEqualLog)
	bundle := filepath.Join(t.TempDir(), "bundle")
	r.Host("evidence", "--out", bundle).Want(t, 0)
	everything := fmt.Sprint(r.Host("export").Stdout, r.Host("replay", "--session", r.SessionID).Want(t, 0, "→ INSERT 0 2").Stdout, r.Logs, r.Slack.Messages(), r.Postmark.Messages(),
		valueOf(t, r.SQL(), "SELECT string_agg(u::text, ' ') FROM rbac_break_glass_uses u"))
	for _, file := range must(filepath.Glob(bundle + "/*[^n]"))(t) {
		everything += read(t, file)
	}
	lacks(t, everything, "private-", "hunter", r.Token, "\x1b", "<b>\x1b")
	lacks(t, read(t, bundle+"/report.html"), "<b>%1B")
}

func TestStatementIsRecordedWholeOrRefused(t *testing.T) {
	r := newRelayed(t, harness.NewTarget(t, ""), options{Sections: "[recordings]\nmax_per_grant = \"24MiB\""})
	text := "SELECT length('" + strings.Repeat("0123456789abcdef", 1<<20) + "')"
	first, bystander := r.open(), r.open()
	equal(t, valueOf(t, first, text), fmt.Sprint(16<<20))
	header := []byte{'Q', 0, 0, 0, 0}
	header[1] = sqlrecord.MaxMessage>>24 + 1
	must(first.PgConn().Conn().Write(header))(t) // the rest need never come
	told := must(first.PgConn().ReceiveMessage(r.Context()))(t).(*pgproto3.ErrorResponse)
	wantPgError(t, pgconn.ErrorResponseToPgError(told), "54000", "the limit is 20 MiB")
	equal(t, harness.Statements(t, r.admin.RecordedSoFar(r.SessionID))[0].Text == text, true)

	wantPgError(t, sql(r.open(), text), "54000", "recording quota")
	wantPgError(t, lastWords(r.World, bystander), "54000", "recording quota")
	wantPgError(t, errOf(pgconn.Connect(r.Context(), r.url())), "54000")
	r.Await(r.Postmark, "it has recorded 24 MiB")
	r.AwaitRelayed("[too long] → unrecordable", "SELECT length(?) → record_limit")
	equal(t, valueOf(t, r.Connect(r.admin.Granted().Token), "SELECT 1"), "1")
}

func TestFullRecordingsStopOnlyTheTargets(t *testing.T) {
	r := startRelayed(t, options{Sections: "[recordings]\nmax_size = \"1MiB\""})
	conn, filler := r.open(), "SELECT '"+strings.Repeat("x", 40<<10)+"'"
	for range 21 {
		check(t, sql(conn, filler))
	}
	r.Await(r.Postmark, "of the space for its recordings")
	var err error
	for err == nil {
		err = sql(conn, filler)
	}
	wantPgError(t, err, "57P03", "the recordings are full")
	r.AwaitRelayed("SELECT ? → unavailable")
	r.Await(r.Slack, "has filled its recordings")
	r.Host("doctor").Want(t, 1, "refuse whatever no longer fits")
	r.AwaitMetrics(r.World.URL, "recordings_limit_bytes 1.048576e+06")
	contains(t, r.admin.RecordedSoFar(r.SessionID), `"type":"connect"`)
	second := r.admin.Granted()
	check(t, r.Use(second.Token).Err())
	r.revoke()

	r.Host("recordings", "--resize").Want(t, 2, "--reason")
	r.Reconfigure(`"1MiB"`, `"100KiB"`)
	r.Host("recordings", "--resize", "--reason", "less").Want(t, 1, "first drop the oldest")
	r.Reconfigure(`"100KiB"`, `"2MiB"`)
	contains(t, r.Host("doctor").Stdout, "--resize")
	r.Host("recordings", "--resize", "--reason", "more room").Want(t, 0, "of 2 MiB")
	r.Await(r.Postmark, "new limits", "more room")
	cut := events.Now()
	equal(t, valueOf(t, r.Connect(second.Token), "SELECT 'kept'"), "kept")
	r.Await(r.Slack, "has space for its recordings again")

	r.Host("recordings", "--drop-before", cut.Format("2006-01-02T15:04:05.000000Z"), "--reason", "the disk is full").Want(t, 0, "(0%)")
	r.Await(r.Postmark, "were dropped", "the disk is full")
	equal(t, r.admin.RecordedSoFar(r.SessionID), "")
	contains(t, r.admin.RecordedSoFar(second.SessionID), "kept")
	r.Host("verify").Want(t, 0, "dropped by an operator", "the disk is full")
}

func TestWhoMayReadARecording(t *testing.T) {
	r, ctx := startRelayed(t, options{}), t.Context()
	equal(t, len(must(r.admin.Recordings(ctx, r.SessionID))(t)), 0)
	check(t, r.open().Close(ctx))
	id := must(r.admin.Recordings(ctx, r.SessionID))(t)[0].ID
	for _, group := range []string{"platform-admins", "incident-responders", "key-admins"} {
		wantProblem(t, errOf(r.User(bob, group).OpenRecording(ctx, r.SessionID, id)), 403, "forbidden")
	}
	wantProblem(t, errOf(r.User(bob, "sales").Recordings(ctx, r.SessionID)), 403, "forbidden")
	wantProblem(t, errOf(r.admin.OpenRecording(ctx, r.admin.Granted().SessionID, id)), 404, "not_found")
	lacks(t, fmt.Sprint(r.Types(r.SessionID)), "RecordingRead")
	contains(t, r.User(bob, "security").Recorded(r.SessionID), `"type":"end"`)
	contains(t, r.admin.Send("GET", "/sessions/"+r.SessionID, "").Body, "Recording read by "+bob)
	check(t, r.Use(r.Token).Err())
	r.StopNATS()
	wantProblem(t, errOf(r.admin.OpenRecording(ctx, r.SessionID, id)), 503, "unavailable")
}

func TestInstallationWithNoTargetHasNoSecondStream(t *testing.T) {
	w := start(t, options{Postgres: true})
	admin := w.Admin(alice)
	equal(t, len(must(admin.Recordings(t.Context(), admin.Granted().SessionID))(t)), 0)
	w.Host("verify").Want(t, 0)
	w.Host("recordings").Want(t, 1, "no recordings yet")
	equal(t, errOf(w.Conn().OpenRecordings(t.Context())), broker.ErrNoRecordings)
}

// rewrite makes the recordings' stream anew, as NATS's administrator could, with each message as edit leaves it.
func rewrite(r relayed, edit func(m *nats.Msg) (keep bool)) {
	t, ctx, js := r.T, r.Context(), r.Conn().JS
	stream := must(js.Stream(ctx, broker.RecordingsStream))(t)
	info := stream.CachedInfo()
	var kept []*nats.Msg
	for seq := info.State.FirstSeq; seq <= info.State.LastSeq; seq++ {
		stored := must(stream.GetMsg(ctx, seq))(t)
		if m := (&nats.Msg{Subject: stored.Subject, Header: stored.Header, Data: stored.Data}); edit(m) {
			kept = append(kept, m)
		}
	}
	check(t, js.DeleteStream(ctx, broker.RecordingsStream))
	must(js.CreateStream(ctx, info.Config))(t)
	for _, m := range kept {
		must(js.PublishMsg(ctx, m))(t)
	}
}

func threeStatements(r relayed) {
	conn := r.open()
	for _, word := range []string{"first", "second", "third"} {
		valueOf(r.T, conn, "SELECT '"+word+"'")
	}
	conn.Close(r.Context())
	r.admin.Recorded(r.SessionID)
	r.AwaitRelayed("CONNECT → ended: the client left")
}

func TestChangedOrMissingContentIsFound(t *testing.T) {
	t.Parallel()
	for want, edit := range map[string]func(*nats.Msg) bool{
		"is changed": func(m *nats.Msg) bool {
			m.Data = []byte(strings.Replace(string(m.Data), "second", "SECOND", 1))
			return true
		},
		"is missing before its retention ended": func(m *nats.Msg) bool { return !strings.Contains(string(m.Data), "second") },
	} {
		t.Run(want, func(t *testing.T) {
			r := startRelayed(t, options{})
			threeStatements(r)
			r.Host("verify").Want(t, 0)
			rewrite(r, edit)
			r.Host("verify").Want(t, 1, r.SessionID+" "+want)
			r.Host("evidence", "--recordings", "--out", filepath.Join(t.TempDir(), "bundle")).Want(t, 1, want)
			recorded := r.admin.Recorded(r.SessionID)
			contains(t, recorded, "first", `"type":"missing"`, "third")
			lacks(t, recorded, "second", "SECOND")
		})
	}
}

func TestContentThatHasAgedOutIsNoFault(t *testing.T) {
	r := startRelayed(t, options{})
	threeStatements(r)
	r.Reconfigure("[[targets]]", "[recordings]\nkeep = \"1s\"\n[[targets]]")
	r.Host("recordings", "--resize", "--reason", "keep less").Want(t, 0, "kept for 1s")
	eventually(t, func() error {
		return errIf(len(must(r.admin.Recordings(t.Context(), r.SessionID))(t)) > 0, "it is still there")
	})
	r.Host("verify").Want(t, 0, "aged out")
}

func TestBackupAndBundleHoldContentOnlyWhenAsked(t *testing.T) {
	r, dir := startRelayed(t, options{}), t.TempDir()
	threeStatements(r)
	want, bundle := r.admin.Recorded(r.SessionID), filepath.Join(dir, "bundle")
	r.Host("evidence", "--recordings", "--out", bundle).Want(t, 0)
	file := must(filepath.Glob(bundle + "/recording-*"))(t)[0]
	equal(t, read(t, file), want)
	r.Host("verify", bundle).Want(t, 0)
	check(t, os.WriteFile(file, []byte(strings.Replace(want, "second", "other", 1)), 0o600))
	r.Host("verify", bundle).Want(t, 1, "has changed")
	r.Host("verify", harness.File(t, r.Host("export").Stdout)).Want(t, 0, "which are not part of an export")

	r.Host("backup", "--out", dir+"/with", "--recordings").Want(t, 0, "may contain secrets")
	r.Host("backup", "--out", dir+"/without").Want(t, 0, "--recordings adds them")
	for name, content := range map[string]string{"with": want, "without": ""} {
		r.Main.Kill()
		r.StopNATS()
		check(t, os.RemoveAll(r.DataDir()))
		r.StartNATS()
		r.Host("restore", filepath.Join(dir, name)).Want(t, 0)
		r.Main = r.Serve(events.Roles()...)
		equal(t, r.admin.RecordedSoFar(r.SessionID), content)
		equal(t, strings.Contains(r.Host("verify").Want(t, 0).Stdout, "not in the backup"), content == "")
	}
}

func TestUsesAreFoundByTargetAndResult(t *testing.T) {
	r := startRelayed(t, options{Postgres: true})
	conn := r.open()
	check(t, sql(conn, "CREATE TABLE t AS SELECT 1"))
	check(t, r.Use(r.Token).Err())
	r.admin.AwaitUses(r.SessionID, 3) // so that the result of the connection comes in a later transaction
	conn.Close(t.Context())
	threeStatements(r)
	for f, want := range map[client.UseFilter]int{{Target: "Orders-DB"}: 6, {Writes: true}: 2, {Target: "orders-db", Writes: true}: 1, {Query: "client left"}: 2, {Target: "other"}: 0} {
		eventually(t, func() error {
			got := len(must(r.admin.FindUses(t.Context(), r.SessionID, f))(t).Uses)
			return errIf(got != want, "%+v: got %d, want %d", f, got, want)
		})
	}
	r.Host("verify").Want(t, 0, "tables agree")
	for _, edit := range []string{"result = 'SELECT 0'", "may_write = false", "result_status = 'failed'", "class = 'connection'", "recording_id = ''", "may_write = false, result_status = ''", "transaction_outcome = 'rolled_back'"} {
		check(t, sql(r.SQL(), "UPDATE rbac_break_glass_uses SET "+edit+" WHERE write"))
		r.Host("verify").Want(t, 1, "differs from the log")
		r.Host("rebuild").Want(t, 0)
	}
}
