package test

import (
	"crypto/tls"
	dbsql "database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/mysql"
	"github.com/breakglass/breakglass/test/harness"
	"github.com/breakglass/breakglass/test/relaytest"
)

// serveMySQL puts a database behind a fake gate.
func serveMySQL(t *testing.T) (*harness.MySQL, *relaytest.Relay) {
	db := harness.NewMySQL(t)
	certificate := must(tls.LoadX509KeyPair(db.Authority, db.Key))(t)
	return db, serveProtocol(t, db.Port, &mysql.Config{Upstream: db.Upstream}, relay.Env{Name: harness.MySQLName}, certificate)
}

func awaitWrites(t *testing.T, r *relaytest.Relay, want ...string) {
	t.Helper()
	eventually(t, func() error {
		all := "\n"
		for _, u := range r.Record().Uses {
			all += fmt.Sprintf("%s → %s %s, %s\n", u.Path, u.Result.Status, u.Result.Result, u.Result.Transaction)
		}
		for _, line := range want {
			if !strings.Contains(all, "\n"+line+"\n") {
				return fmt.Errorf("%q is not in:%s", line, all)
			}
		}
		return nil
	})
}

func TestRevokeEndsMySQLStatementsAndRollsThemBack(t *testing.T) {
	t.Parallel()
	db, r := serveMySQL(t)
	check(t, runSQL(db.Direct(), `CREATE TABLE t (id int); CREATE TABLE held (id int); INSERT INTO held VALUES (0); CREATE TABLE plain (id int) ENGINE MyISAM;
		CREATE PROCEDURE stubborn() BEGIN DECLARE CONTINUE HANDLER FOR SQLEXCEPTION DO 0; DO sleep(600); INSERT INTO t VALUES (1); END`))
	holder, idle, other := db.Connect(relaytest.Token), db.Connect(relaytest.Token), db.Connect(relaytest.OtherToken)
	check(t, runSQL(holder, "BEGIN; UPDATE held SET id = 1"))
	check(t, runSQL(idle, "BEGIN; INSERT INTO t VALUES (1); INSERT INTO plain VALUES (1)"))
	var running sync.WaitGroup
	for _, statement := range []string{
		"INSERT INTO t SELECT sleep(600)", "DO sleep(600); INSERT INTO t VALUES (2)", "CALL stubborn()", "UPDATE held SET id = 2",
		"BEGIN; INSERT INTO t VALUES (3); DO sleep(600); COMMIT",
	} {
		conn := db.Connect(relaytest.Token)
		running.Go(func() {
			if err := runSQL(conn, statement); err == nil || !strings.Contains(err.Error(), "revoked") {
				t.Errorf("%s: %v", statement, err)
			}
		})
	}
	db.AwaitThreads("STATE IN ('User sleep', 'Updating')", 5)
	r.Revoke(relaytest.Token)
	running.Wait()
	db.AwaitThreads("DB IS NOT NULL", 2) // the direct one, and the other grant's
	wantMySQLError(t, runSQL(idle, "COMMIT"), 1927, "revoked")
	check(t, runSQL(other, "DO 1"))
	equal(t, db.Value("SELECT concat((SELECT count(*) FROM t), (SELECT id FROM held), (SELECT count(*) FROM plain))"), "001")
	awaitWrites(t, r, "INSERT INTO t SELECT sleep(?) → cut ERROR 1317, rolled_back", "UPDATE held SET id = ? → cut ERROR 1317, rolled_back",
		"BEGIN; UPDATE held SET id = ? → ok BEGIN; UPDATE 1, rolled_back",
		"BEGIN; INSERT INTO t VALUES (?); INSERT INTO plain VALUES (?) → ok BEGIN; INSERT 1; INSERT 1, unknown")
	equal(t, r.Record().StopFailures, nil)
}

// The client writes both commands at once. The gate finds the revocation only when it records the second.
func TestPipelinedMySQLCommitIsNotSentAfterARevoke(t *testing.T) {
	t.Parallel()
	db, r := serveMySQL(t)
	direct := db.Direct()
	check(t, runSQL(direct, "CREATE TABLE t (id int); DO get_lock(database(), 0)"))
	const script = `import os, sys, pymysql
c = pymysql.connect(host="127.0.0.1", port=int(sys.argv[1]), password=sys.argv[3], ssl={"ca": sys.argv[2]})
packet = lambda payload: len(payload).to_bytes(4, "little") + payload
for refused in b"\x11root\0\0", b"\x12" + bytes(10), b"\x08":
    c._sock.sendall(packet(refused))
    print(c._sock.recv(999))
c._sock.sendall(packet(b"\3INSERT INTO t SELECT get_lock(database(), 600)") + packet(b"\3COMMIT"))
print(c._rfile.read())
`
	python := harness.Begin(t, harness.CommandOf(t, "/usr/bin/python3", "-c", script, fmt.Sprint(db.Port), db.Authority, relaytest.Token))
	db.AwaitThreads("STATE = 'User lock'", 1)
	r.RevokeUnseen(relaytest.Token)
	check(t, runSQL(direct, "DO release_lock(database())"))
	python.Result().Want(t, 0, "cannot change its user", "replication is not relayed", "command 0x08", "revoked")
	db.AwaitThreads("true", 1)
	equal(t, db.Value("SELECT count(*) FROM t"), "0")
	awaitWrites(t, r, "INSERT INTO t SELECT get_lock(database(), ?) → ok INSERT 1, rolled_back")
}

func TestMySQLStatementWaitsForASilentLog(t *testing.T) {
	t.Parallel()
	db, r := serveMySQL(t)
	conn, ended := db.Connect(relaytest.Token), make(chan error, 1)
	check(t, runSQL(conn, "CREATE TABLE t (id int)"))
	restart := r.StopLog()
	go func() { ended <- runSQL(conn, "INSERT INTO t VALUES (1)") }()
	wantMySQLError(t, errOf(db.Dial(relaytest.OtherToken)), 1053, "nothing passes unrecorded")
	equal(t, db.Value("SELECT count(*) FROM t"), "0")
	restart()
	check(t, <-ended)

	r.PanicOnNextContent(relaytest.Token)
	wantMySQLError(t, runSQL(conn, "DELETE FROM t"), 1927, internalError)
	equal(t, db.Value("SELECT count(*) FROM t"), "1")
}

func TestPreparedMySQLStatementsCountAgainstTheBudget(t *testing.T) {
	t.Parallel()
	db, _ := serveMySQL(t)
	conn, large := db.Connect(relaytest.Token), "SELECT 1 # "+strings.Repeat("x", 7<<20)
	var (
		kept []*dbsql.Stmt
		err  error
	)
	for err == nil && len(kept) < 100 {
		var statement *dbsql.Stmt
		statement, err = conn.PrepareContext(t.Context(), large)
		kept = append(kept, statement)
	}
	wantMySQLError(t, err, 1235, "memory quota")
	check(t, runSQL(db.Connect(relaytest.OtherToken), large))
	for _, statement := range kept[:len(kept)-1] {
		check(t, statement.Close())
	}
	check(t, runSQL(conn, large))
}

func TestOpsHearsOfAMySQLStatementThatCannotBeStopped(t *testing.T) {
	t.Parallel()
	db, r := serveMySQL(t)
	conn, ended := db.Connect(relaytest.Token), make(chan error, 1)
	own := "SELECT ID FROM information_schema.PROCESSLIST WHERE USER = '" + db.Database + "' AND DB IS NULL"
	must(db.Root.Exec("ALTER USER " + db.Database + " ACCOUNT LOCK; KILL " + db.Value(own)))(t)
	go func() { ended <- runSQL(conn, "DO sleep(600)") }()
	db.AwaitThreads("STATE = 'User sleep'", 1)
	r.Revoke(relaytest.Token)
	wantMySQLError(t, <-ended, 1927, "revoked")
	awaitWrites(t, r, "DO sleep(?) → unknown unknown: it could not be stopped, ")
	contains(t, fmt.Sprint(r.Record().StopFailures), "refused the gate")
}

func TestKilledGateHasRecordedAllThatRanOnMariaDB(t *testing.T) {
	b := newBilling(t, harness.NewMySQL(t), options{Manual: true})
	b.Serve(events.API, events.Alerter, events.Granter)
	gate := b.Spawn(events.Gate)
	b.grant()
	check(t, runSQL(b.Direct(), "CREATE TABLE t (name text)"))
	var load sync.WaitGroup
	for i := range 8 {
		conn := b.open()
		load.Go(func() {
			// The name is an alias too, which the log keeps.
			for n := 0; runSQL(conn, fmt.Sprintf("INSERT INTO t SELECT 'n%d_%d' AS n%[1]d_%[2]d", i, n)) == nil; {
				n++
			}
		})
	}
	eventually(t, func() error { return errIf(b.Value("SELECT count(*) > 500 FROM t") != "1", "too few have run") })
	gate.Kill()
	load.Wait()
	b.AwaitThreads("true", 1)
	inLog, recorded := map[string]bool{}, b.admin.RecordedSoFar(b.SessionID)
	for _, u := range b.Relayed() {
		inLog[u.Path] = u.Outcome == "allowed"
	}
	for name := range strings.SplitSeq(b.Value("SELECT group_concat(name) FROM t"), ",") {
		if !inLog["INSERT INTO t SELECT ? AS "+name] || !strings.Contains(recorded, "'"+name+"'") {
			t.Fatalf("%s ran, and is not on record", name)
		}
	}
}

// Each write leaves a row with its own mark, if it lasts. The mark is also an alias, which the log keeps.
func TestMySQLOutcomesMatchTheRows(t *testing.T) {
	t.Parallel()
	db, r := serveMySQL(t)
	check(t, runSQL(db.Direct(), `CREATE TABLE t (mark int NOT NULL) ENGINE InnoDB; CREATE TABLE plain (mark int NOT NULL UNIQUE) ENGINE MyISAM;
		CREATE PROCEDURE commits() COMMIT; CREATE PROCEDURE undoes() ROLLBACK`))
	const write, partlyFails = "INSERT INTO t SELECT $ AS m$", "INSERT INTO plain SELECT $ AS m$ UNION ALL SELECT $"
	statements := []string{
		write, write, write, write, write, write, write, write, "BEGIN", "BEGIN", "START TRANSACTION", "COMMIT", "COMMIT", "ROLLBACK", "ROLLBACK",
		"INSERT INTO plain SELECT $ AS m$", partlyFails, "INSERT INTO t SELECT $ AS m$ UNION ALL SELECT NULL", "INSERT INTO missing SELECT $ AS m$",
		"SAVEPOINT a", "SAVEPOINT A", "SAVEPOINT `b`", "ROLLBACK TO a", "ROLLBACK TO SAVEPOINT b", "RELEASE SAVEPOINT a", "COMMIT AND CHAIN", "ROLLBACK AND CHAIN",
		"SET autocommit = 0", "SET autocommit = 1", "SET @a = 1", "DROP TABLE IF EXISTS missing", "DROP TABLE missing", "CREATE TABLE t (id int)", "CREATE nonsense",
		"CREATE OR REPLACE TEMPORARY TABLE scratch (id int)", "LOCK TABLES t WRITE, plain WRITE", "UNLOCK TABLES", "ANALYZE TABLE t", "SELECT nothing",
		"CALL commits()", "CALL undoes()", "EXECUTE IMMEDIATE 'ROLLBACK'", "BEGIN NOT ATOMIC COMMIT; END", "/*!99999 COMMIT */", "/*!40000 ROLLBACK */",
		"SET STATEMENT max_statement_time = 0 FOR COMMIT", "XA START 'x$'",
	}
	dice, marks := rand.New(rand.NewPCG(1, 0)), 0
	for range 250 {
		conn := db.Connect(relaytest.Token)
		for range 12 {
			message := make([]string, 1+dice.IntN(4)/3*dice.IntN(4))
			for i := range message {
				marks++
				message[i] = strings.ReplaceAll(statements[dice.IntN(len(statements))], "$", fmt.Sprint(marks))
			}
			_ = runSQL(conn, strings.Join(message, "; "))
		}
		check(t, conn.Close())
	}
	r.Stop()
	db.AwaitThreads("true", 1)
	rows, counts := ","+db.Value("SELECT group_concat(mark) FROM (SELECT * FROM t UNION SELECT * FROM plain) AS marks")+",", map[events.TransactionOutcome]int{}
	for _, u := range r.Record().Uses {
		found := regexp.MustCompile(`AS m(\d+)`).FindAllStringSubmatch(u.Path, -1)
		outcome := u.Result.Transaction
		for _, mark := range found {
			counts[outcome]++
			if lasted := strings.Contains(rows, ","+mark[1]+","); outcome == "" || (outcome == events.Committed && !lasted) || (outcome == events.RolledBack && lasted) {
				t.Errorf("%s → %s is %q, and its row %s lasted: %v", u.Path, u.Result.Result, outcome, mark[1], lasted)
			}
		}
	}
	t.Log(counts)
	equal(t, counts[events.Committed]+counts[events.RolledBack] > counts[events.TransactionUnknown] && counts[events.RolledBack] > 50, true)
}

// Whatever the mode, the server is the judge of what was a literal, and of what ran.
func TestNoMySQLLiteralReachesTheLog(t *testing.T) {
	t.Parallel()
	db, r := serveMySQL(t)
	check(t, runSQL(db.Direct(), "CREATE TABLE t (id int)"))
	pieces := []string{"'", "'", `"`, `\`, `\`, "\xbf", "`", ", ", ", ", "'private'", `"private"`, "/*", "*/", "/*!", "/*!99999 ", "/*M!", "-- ", "--", "#", "\n", "1", "; ", "; INSERT INTO t VALUES (1); SELECT "}
	dice := rand.New(rand.NewPCG(2, 0))
	for _, mode := range []string{"sql_mode = ''", "sql_mode = 'NO_BACKSLASH_ESCAPES'", "sql_mode = 'ANSI_QUOTES'", "NAMES gbk"} {
		conn := db.Connect(relaytest.Token)
		for round := range 500 {
			query := "SELECT "
			for range 2 + dice.IntN(7) {
				query += pieces[dice.IntN(len(pieces))]
			}
			check(t, runSQL(conn, "SET sql_mode = '', NAMES utf8mb4"))
			if round%2 == 0 {
				query = "SET " + mode + "; " + query
			} else {
				check(t, runSQL(conn, "SET "+mode))
			}
			rows, err := conn.QueryContext(t.Context(), query)
			var values string
			for err == nil {
				columns, _ := rows.Columns()
				row := make([]any, len(columns))
				for i := range row {
					row[i] = new(dbsql.NullString)
				}
				for rows.Next() && rows.Scan(row...) == nil {
					for _, value := range row {
						values += value.(*dbsql.NullString).String
					}
				}
				if !rows.NextResultSet() {
					err = errors.Join(rows.Err(), rows.Close())
					break
				}
			}
			uses := r.Record().Uses
			last := uses[len(uses)-1]
			// A quoted name may have the word too, if it is an alias.
			names := regexp.MustCompile("`[^`]*`|\"[^\"]*\"").ReplaceAllString(last.Path, "")
			if err == nil && strings.Contains(values, "private") && strings.Contains(names, "private") {
				t.Errorf("with %s, %q is logged as %q", mode, query, last.Path)
			}
			if !last.Write && strings.Contains(query, "INSERT") && db.Value("SELECT count(*) FROM t") != "0" {
				t.Fatalf("with %s, %q wrote, and is logged as the read %q", mode, query, last.Path)
			}
			if last.Write {
				db.Value("DELETE FROM t; SELECT 1")
			}
		}
	}
}
