package test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/cli"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/postgres"
	"github.com/breakglass/breakglass/test/harness"
	"github.com/breakglass/breakglass/test/relaytest"
)

func TestEveryReaderSaysWhatBecameOfAWrite(t *testing.T) {
	r := startRelayed(t, options{Postgres: true})
	check(t, sql(r.Direct(), "CREATE TABLE orders AS SELECT n AS id, 'stuck' AS status FROM generate_series(1, 500) n"))
	conn := r.open()
	for _, statement := range []string{
		"BEGIN", "UPDATE orders SET status = 'paid'", "ROLLBACK",
		"BEGIN", "UPDATE orders SET status = 'paid' WHERE id <= 4", "SAVEPOINT s", "DELETE FROM orders WHERE id > 400", "ROLLBACK TO s", "COMMIT",
		"UPDATE orders SET id = 0 WHERE id = 9; COMMIT; BEGIN; DELETE FROM orders; ROLLBACK",
		"BEGIN", "DELETE FROM orders WHERE id > 460",
	} {
		check(t, sql(conn, statement))
	}
	page := func() string { return r.admin.Send("GET", "/sessions/"+r.SessionID, "").Body }
	r.AwaitRelayed("DELETE FROM orders WHERE id > ? → DELETE 40")
	eventually(t, func() error {
		return errIf(!strings.Contains(page(), "DELETE 40<"), "the open write has no result yet")
	})
	contains(t, page(), "no commit on record")

	r.revoke()
	const tally = "12 statements (5 writes, 3 rolled back, 1 partly rolled back)"
	r.Await(r.Slack, "Used: "+tally)
	harness.AwaitValue(t, r.SQL(), "SELECT string_agg(transaction_outcome, ' ' ORDER BY seq) FROM rbac_break_glass_uses WHERE may_write",
		"rolled_back committed rolled_back mixed rolled_back")
	r.admin.Recorded(r.SessionID)
	bundle, remote := filepath.Join(t.TempDir(), "bundle"), &cli.Remote{Client: r.admin.Client}
	r.Host("evidence", "--out", bundle).Want(t, 0)
	var shown, played strings.Builder
	check(t, remote.Show(t.Context(), cli.Output{Writer: &shown}, r.SessionID, client.UseFilter{}))
	check(t, remote.Play(t.Context(), &played, r.SessionID, "", false))
	for _, said := range []string{shown.String(), read(t, bundle+"/report.html"), r.Host("replay", "--session", r.SessionID).Stdout} {
		contains(t, said, "UPDATE 500, rolled back", "UPDATE 4, committed", "DELETE 40, rolled back")
	}
	contains(t, shown.String(), tally)
	contains(t, read(t, bundle+"/uses.csv"), ",rolled_back", ",committed", ",mixed")
	contains(t, regexp.MustCompile(`\s+\d\d:\d\d:\d\d +`).ReplaceAllString(played.String(), " "),
		"1 earlier write: rolled back │ UPDATE orders SET status = 'paid'", "1 earlier write: committed", "ROLLBACK, partly rolled back")

	b := harness.NewBrowser(t).As(bob, "security")
	b.Go(r.Origin + "/sessions/" + r.SessionID)
	b.Sees(tally, "UPDATE 500 rolled back", "UPDATE 4 committed")
	b.Inspect("session-outcomes")
	b.Click("#recordings a")
	b.Sees("UPDATE 500 rolled back", "UPDATE 4 committed", "DELETE 40 rolled back")
	b.Inspect("recording-outcomes")
	r.Host("verify").Want(t, 0, "tables agree")
	r.Host("rebuild").Want(t, 0)
	r.Host("verify").Want(t, 0, "tables agree")
}

// A scriptWriter makes up SQL in which each # becomes the id of a row that only that statement inserts.
type scriptWriter struct {
	dice *rand.Rand
	last int
}

const outcomeSchema = `CREATE TABLE t (id int, late int UNIQUE DEFERRABLE INITIALLY DEFERRED CHECK (late >= 0));
	INSERT INTO t VALUES (0, 0);
	CREATE FUNCTION put(n int) RETURNS int LANGUAGE sql AS 'INSERT INTO t VALUES (n) RETURNING id';
	CREATE PROCEDURE keep(n int, fail bool) LANGUAGE plpgsql AS 'BEGIN INSERT INTO t VALUES (n); COMMIT; ASSERT NOT fail; END';
	CREATE PROCEDURE undo(n int) LANGUAGE plpgsql AS 'BEGIN INSERT INTO t VALUES (n); ROLLBACK; END'`

var (
	usualStatements = []string{
		"INSERT INTO t VALUES (#)", "INSERT INTO t VALUES (#)", "INSERT INTO t VALUES (#)", "INSERT INTO t VALUES (#) RETURNING id", "SELECT put(#)", "SELECT 1",
		"BEGIN", "BEGIN", "COMMIT", "ROLLBACK", "SAVEPOINT a", "SAVEPOINT b", "ROLLBACK TO a", "ROLLBACK TO SAVEPOINT B", "RELEASE a",
	}
	rareStatements = []string{
		"INSERT INTO t VALUES (#, -1)", "INSERT INTO t VALUES (#, 0)", "SELECT 1 / 0", "no such statement", "", "END", "ABORT", "COMMIT AND CHAIN", "ROLLBACK AND CHAIN",
		`SAVEPOINT U&"\0061"`, `ROLLBACK TO U&"\0062"`, `RELEASE "b"`, "SAVEPOINT é", "ROLLBACK TO é", "SET CONSTRAINTS ALL IMMEDIATE", "PREPARE TRANSACTION 'x'",
		"DO $$ BEGIN PERFORM put(#); END $$", "DO $$ BEGIN PERFORM put(#); ROLLBACK; END $$", "CALL keep(#, false)", "CALL keep(#, true)", "CALL undo(#)", "VACUUM t",
		"DECLARE c CURSOR FOR SELECT put(#)", "FETCH c", "EXECUTE commits", "EXECUTE undoes", "ALTER ROLE a PASSWORD refused", `SELECT 'a\' AS "'"`,
		"CREATE OR REPLACE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1; END",
	}
)

func (w *scriptWriter) statement() string {
	among := usualStatements
	if w.dice.IntN(5) == 0 {
		among = rareStatements
	}
	w.last++
	return strings.Replace(among[w.dice.IntN(len(among))], "#", fmt.Sprint(w.last), 1)
}

// exchange returns messages that end in one ReadyForQuery: a Query, or a pipeline.
func (w *scriptWriter) exchange() (messages []pgproto3.FrontendMessage) {
	statements := []string{w.statement()}
	for w.dice.IntN(3) == 0 {
		statements = append(statements, w.statement())
	}
	if w.dice.IntN(20) == 0 { // or chance would seldom make one message mixed
		statements = append(statements, "COMMIT", w.statement(), "ROLLBACK")
	}
	if w.dice.IntN(2) == 0 {
		return []pgproto3.FrontendMessage{&pgproto3.Query{String: strings.Join(statements, "; ")}}
	}
	for _, statement := range statements {
		messages = append(messages, &pgproto3.Parse{Query: statement})
		switch w.dice.IntN(20) {
		case 0:
			messages = append(messages, &pgproto3.Close{ObjectType: 'P', Name: "later"}, &pgproto3.Bind{DestinationPortal: "later"})
		case 1:
			messages = append(messages, &pgproto3.Bind{}, &pgproto3.Execute{MaxRows: 1})
		case 2:
			messages = append(messages, &pgproto3.Execute{Portal: "later"})
		default:
			messages = append(messages, &pgproto3.Bind{}, &pgproto3.Execute{})
		}
	}
	return append(messages, &pgproto3.Sync{})
}

// run sends a script on a new connection, and leaves at some point of a last exchange.
func (w *scriptWriter) run(t *testing.T, url string) {
	conn := must(pgconn.Connect(t.Context(), url))(t)
	defer conn.Conn().Close()
	must(conn.Prepare(t.Context(), "commits", "COMMIT", nil))(t)
	must(conn.Prepare(t.Context(), "undoes", "ROLLBACK", nil))(t)
	send := func(messages []pgproto3.FrontendMessage) {
		for _, m := range messages {
			conn.Frontend().Send(m)
		}
		check(t, conn.Frontend().Flush())
	}
	for range 25 {
		send(w.exchange())
		for ready := false; !ready; {
			reply := must(conn.Frontend().Receive())(t)
			if told, ok := reply.(*pgproto3.ErrorResponse); ok && told.Severity == "FATAL" {
				equal(t, told.Code, "XX000") // the server does not survive all that can follow an EXECUTE of ROLLBACK
				return
			}
			_, ready = reply.(*pgproto3.ReadyForQuery)
		}
	}
	last := w.exchange()
	send(last[:1+w.dice.IntN(len(last))])
}

// The server's rows are the judge. An outcome may be unknown, but never wrong.
func TestTransactionOutcomesMatchTheRows(t *testing.T) {
	t.Parallel()
	db := harness.NewTarget(t, "")
	db.Plain = true
	r, direct := serveProtocol(t, db.Port, &postgres.Config{Upstream: db.Upstream}, relay.Env{Name: harness.TargetName}), db.Direct()
	check(t, sql(direct, outcomeSchema))
	writer := &scriptWriter{dice: rand.New(rand.NewPCG(*outcomeSeed, 0)), last: 1_000_000}
	for range *outcomeScripts {
		writer.run(t, db.URL(relaytest.Token))
	}
	r.Stop()
	awaitValue(t, direct, "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND backend_type = 'client backend'", "1")
	rows := map[string]bool{}
	for id := range strings.FieldsSeq(valueOf(t, direct, "SELECT string_agg(id::text, ' ') FROM t")) {
		rows[id] = true
	}

	record, texts, counts := r.Record(), map[[2]string]string{}, map[events.TransactionOutcome]int{}
	for id, content := range record.Content {
		for _, line := range harness.Statements(t, content) {
			texts[[2]string{id, line.RequestID}] = line.Text
		}
	}
	rowID, writesNoRow := regexp.MustCompile(`\d{7}`), regexp.MustCompile(`VACUUM|EXECUTE|PREPARE|no such`)
	for _, u := range record.Uses {
		if !u.Write || u.Outcome != "allowed" {
			continue
		}
		text, outcome := texts[[2]string{u.RecordingID, u.RequestID}], u.Result.Transaction
		ids := rowID.FindAllString(text, -1)
		kept := len(slices.DeleteFunc(slices.Clone(ids), func(id string) bool { return !rows[id] }))
		isTrue := map[events.TransactionOutcome]bool{
			events.Committed: kept == len(ids), events.RolledBack: kept == 0, events.TransactionUnknown: true,
			events.Mixed: (kept > 0 && kept < len(ids)) || writesNoRow.MatchString(text),
		}
		if counts[outcome]++; !isTrue[outcome] {
			t.Fatalf("statement %s, %s, is %q, and %d of its rows are there. The recording is:\n%s", u.RequestID, text, outcome, kept, record.Content[u.RecordingID])
		}
	}
	t.Log(counts)
	known := counts[events.Committed] + counts[events.RolledBack] + counts[events.Mixed]
	equal(t, len(counts) == 4 && counts[events.TransactionUnknown] < known/4, true)
}

var (
	outcomeSeed    = flag.Uint64("outcome-seed", 1, "the seed of TestTransactionOutcomesMatchTheRows")
	outcomeScripts = flag.Int("outcome-scripts", 150, "how many scripts it runs")
)

func TestAWriteThatARevokeTerminatesIsRolledBack(t *testing.T) {
	r := startRelayed(t, options{})
	conn, direct := r.open(), r.Direct()
	check(t, sql(direct, "CREATE TABLE t (n text)"))
	go sql(conn, "INSERT INTO t SELECT pg_sleep(600)::text") //nolint:errcheck // the revoke ends it
	awaitValue(t, direct, "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()", "1")
	r.revoke()
	r.Await(r.Slack, "1 statement (1 write, 1 rolled back, 1 cut short)")
}
