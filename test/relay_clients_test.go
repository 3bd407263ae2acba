package test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/harness"
)

// A relayed is a world with one database behind its gate, and a grant for it.
type relayed struct {
	worldWithGrant
	*harness.Target
}

func startRelayed(t *testing.T, o options) relayed {
	t.Parallel()
	return newRelayed(t, harness.NewTarget(t, ""), o)
}

func newRelayed(t testing.TB, db *harness.Target, o options) relayed {
	o.Sections += "\n" + db.Settings()
	r := relayed{worldWithGrant: worldWithGrant{World: harness.Start(t, o)}, Target: db}
	if !o.Manual {
		r.grant()
	}
	return r
}

func (r relayed) url() string { return r.URL(r.Token) }

func (r relayed) open() *pgx.Conn { return r.Connect(r.Token) }

func sql(conn *pgx.Conn, text string) error {
	return conn.PgConn().Exec(context.Background(), text).Close()
}

var (
	wantPgError = harness.WantPgError
	valueOf     = harness.Value
	awaitValue  = harness.AwaitValue
)

const psqlScript = `CREATE TABLE t (id int PRIMARY KEY, name text);
INSERT INTO t VALUES (1, 'größer'), (2, E'a\tb') \; SELECT count(*) FROM t \; TABLE t;
INSERT INTO t VALUES (1, 'again');
COPY t FROM STDIN;
3	three
\.
COPY t FROM STDIN;
not a number	x
\.
\copy t TO STDOUT WITH (FORMAT csv)
\d t
\dt
BEGIN; DELETE FROM t; SELECT 1/0; SELECT 1; ROLLBACK;
PREPARE p(int) AS SELECT name FROM t WHERE id = $1; EXECUTE p(3); DEALLOCATE p;
DO $$ BEGIN RAISE NOTICE 'noticed %', repeat('x', 200000); END $$;
SELECT length(repeat('y', 300000)), repeat('z', 300000) AS wide;
SELECT 1 AS one \gdesc
\set FETCH_COUNT 2
SELECT generate_series(1, 5);
\set QUIET on
\lo_import :file
SELECT md5(lo_get(:LASTOID));
;
SET client_encoding = 'LATIN1';
SELECT name FROM t WHERE id = 1;
`

func TestPsqlGivesWhatItGivesDirectly(t *testing.T) {
	r, file := startRelayed(t, options{Postgres: true}), harness.File(t, strings.Repeat("a large object", 3000))
	results := map[string]harness.Result{}
	for name, url := range map[string]string{"direct": harness.Database(t), "relayed": r.url()} {
		cmd := harness.PostgresTool(t, "psql", url, "-A", "-v", "file="+file)
		cmd.Stdin = strings.NewReader(psqlScript)
		result := harness.Finish(t, cmd).Want(t, 0, "noticed", "duplicate key")
		result.Stdout = regexp.MustCompile(`test\d+`).ReplaceAllString(result.Stdout, "owner")
		results[name] = result
	}
	equal(t, results["relayed"], results["direct"])
	r.AwaitRelayed("INSERT INTO t VALUES (?, ?), ... ; SELECT count(*) FROM t ; TABLE t; → INSERT 0 2; SELECT 1; SELECT 2",
		"INSERT INTO t VALUES (?, ?); → ERROR 23505", "COPY t FROM STDIN; → COPY 1", "COPY t FROM STDIN; → ERROR 22P02", "FUNCTION 955 lowrite → done", "CONNECT → ended: the client left")
	recorded := r.admin.Recorded(r.SessionID)
	contains(t, recorded, "größer", `"direction":"in","bytes":11,`, `"direction":"out"`, `"name":"application_name","value":"psql"`)
	lacks(t, recorded, "three")
	for _, u := range r.Relayed() {
		if strings.Contains(u.Path, "pg_catalog.pg_class") && u.Write {
			t.Errorf("psql's own query counts as a write: %s", u.Path)
		}
	}
	r.Host("verify").Want(t, 0, "tables agree", "whose digests match the log")
}

func TestPgbenchDumpAndRestore(t *testing.T) {
	r := newRelayed(t, harness.NewTarget(t, ""), options{Postgres: true})
	tool := func(name string, args ...string) string {
		t.Helper()
		return harness.Finish(t, harness.PostgresTool(t, name, args...)).Want(t, 0).Stdout
	}
	tool("pgbench", "-i", r.url())
	pipeline := harness.File(t, "\\startpipeline\nUPDATE pgbench_branches SET filler = 'x';\nSELECT 1;\n\\endpipeline\n")
	for _, args := range [][]string{{"-M", "simple"}, {"-M", "extended"}, {"-M", "prepared"}, {"-M", "prepared", "-f", pipeline}} {
		contains(t, tool("pgbench", append(args, "-n", "-c", "3", "-t", "10", r.url())...), "processed: 30/30")
	}
	equal(t, valueOf(t, r.Direct(), "SELECT count(*) || ' ' || (sum(delta) = (SELECT sum(abalance) FROM pgbench_accounts)) FROM pgbench_history"), "90 true")
	check(t, sql(r.Direct(), "SELECT lo_from_bytea(4711, 'a large object')"))

	dump := func(url string) string {
		return regexp.MustCompile(`(?m)^\\(un)?restrict .*`).ReplaceAllString(tool("pg_dump", "--no-owner", url), "")
	}
	want, archive := dump(r.Upstream), filepath.Join(t.TempDir(), "archive")
	equal(t, dump(r.url()) == want, true)
	tool("pg_dump", "-Fd", "-j2", "-f", archive, r.url())
	tool("pg_restore", "--clean", "--exit-on-error", "-j2", "-d", r.url(), archive)
	equal(t, dump(r.Upstream) == want, true)
	r.Host("verify").Want(t, 0, "tables agree")
	r.Host("rebuild").Want(t, 0)
	r.Host("verify").Want(t, 0, "tables agree")
}

// exercise returns all that a driver was told.
func exercise(t *testing.T, conn *pgx.Conn) (told []string) {
	ctx := t.Context()
	note := func(v ...any) { told = append(told, fmt.Sprint(v...)) }
	query := func(text string, args ...any) {
		rows, _ := conn.Query(ctx, text, args...)
		values, err := pgx.CollectRows(rows, pgx.RowToMap)
		note(values, err, rows.CommandTag(), string(conn.PgConn().TxStatus()))
	}
	note(conn.Exec(ctx, "DROP TABLE IF EXISTS t; CREATE TABLE t (id int PRIMARY KEY DEFERRABLE INITIALLY DEFERRED, name text, at timestamptz)"))
	for _, id := range []int{1, 2, 2} {
		query("INSERT INTO t VALUES ($1, $2, $3) RETURNING id", id, `it's \`, time.Unix(1700000000, 0))
	}
	query("SELECT nothing FROM t")
	query("SELECT * FROM t WHERE id = $1", 1)
	query("ALTER TABLE t ADD more int")
	query("SELECT * FROM t WHERE id = $1", 1)
	query("ALTER TABLE t ALTER id TYPE bigint")
	query("SELECT name FROM t WHERE id = $1", 1)
	query("ALTER TABLE t ALTER id TYPE int")
	query("SELECT name FROM t WHERE id = $1", 1)
	query("BEGIN")
	query("SELECT 1 / $1::int", 0)
	query("SELECT name FROM t WHERE id > $1", 0)
	query("ROLLBACK")
	query("")
	for _, divisor := range []int{1, 0} {
		var batch pgx.Batch
		for i := range 20 {
			batch.Queue("INSERT INTO t VALUES ($1, repeat('x', 10 / $2))", 100+i+100*divisor, map[bool]int{true: divisor, false: 1}[i == 10])
		}
		note(conn.SendBatch(ctx, &batch).Close())
	}
	note(conn.CopyFrom(ctx, pgx.Identifier{"t"}, []string{"id"}, pgx.CopyFromSlice(50_000, func(i int) ([]any, error) { return []any{1000 + i}, nil })))
	note(conn.CopyFrom(ctx, pgx.Identifier{"t"}, []string{"id"}, pgx.CopyFromFunc(func() ([]any, error) { return nil, errors.New("given up") })))
	query("SELECT count(*), sum(id) FROM t")
	query("LISTEN news")
	query("SELECT pg_notify('news', $1)", "hello")
	n := must(conn.WaitForNotification(ctx))(t)
	note(n.Payload, n.PID == conn.PgConn().PID())
	return told
}

func TestPgxInEachMode(t *testing.T) {
	r, other := startRelayed(t, options{}), harness.Database(t)
	for _, mode := range []string{"cache_statement", "cache_describe", "describe_exec", "exec", "simple_protocol"} {
		want, got := exercise(t, harness.Connect(t, other+"&default_query_exec_mode="+mode)), exercise(t, harness.Connect(t, r.url()+"&default_query_exec_mode="+mode))
		for i := range want {
			if got[i] != want[i] {
				t.Errorf("%s, step %d: got %s, want %s", mode, i, got[i], want[i])
			}
		}
	}
	contains(t, r.admin.RecordedSoFar(r.SessionID), `"parameters":[{"text":"1","raw":"AAAAAQ=="},{"text":"it's \\"},{"text":"2023-11-14T22:13:20Z"`)

	listener := r.open()
	check(t, sql(listener, "LISTEN idle"))
	check(t, sql(r.Direct(), "NOTIFY idle, 'while nothing runs'"))
	equal(t, must(listener.WaitForNotification(r.Context()))(t).Payload, "while nothing runs")
	equal(t, valueOf(t, listener, "SHOW application_name"), "breakglass:"+r.SessionID)
}

// converse sends messages in one write, and returns the kinds of the answers up to the ReadyForQuery of each Sync or Query.
func converse(t *testing.T, conn *pgx.Conn, ready int, messages ...pgproto3.FrontendMessage) string {
	t.Helper()
	for _, m := range messages {
		conn.PgConn().Frontend().Send(m)
	}
	check(t, conn.PgConn().Frontend().Flush())
	var answers []string
	for ready > 0 {
		ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
		m, err := conn.PgConn().ReceiveMessage(ctx)
		cancel()
		if err != nil {
			return strings.Join(append(answers, err.Error()), " ")
		}
		answer := strings.TrimPrefix(fmt.Sprintf("%T", m), "*pgproto3.")
		switch m := m.(type) {
		case *pgproto3.ReadyForQuery:
			ready--
		case *pgproto3.CommandComplete:
			answer = string(m.CommandTag)
		case *pgproto3.ErrorResponse:
			answer = m.Code
		}
		answers = append(answers, answer)
	}
	return strings.Join(answers, " ")
}

type messages = []pgproto3.FrontendMessage

var (
	syncMessage = &pgproto3.Sync{}
	execute     = &pgproto3.Execute{}
	bind        = &pgproto3.Bind{}
)

func parse(name, text string) *pgproto3.Parse { return &pgproto3.Parse{Name: name, Query: text} }

func query(text string) *pgproto3.Query { return &pgproto3.Query{String: text} }

func TestOddConversationsGoAsTheyDoDirectly(t *testing.T) {
	r := startRelayed(t, options{})
	direct, through := harness.Connect(t, harness.Database(t)), r.open()
	row, done := &pgproto3.CopyData{Data: []byte("7\n")}, &pgproto3.CopyDone{}
	for i, c := range []struct {
		ready int
		messages
	}{
		{1, messages{query("CREATE TABLE t (id int)")}},
		{1, messages{parse("", "COPY t FROM STDIN"), bind, execute, syncMessage, row, &pgproto3.Flush{}, syncMessage, row, done, syncMessage}},
		{1, messages{query("COPY t FROM STDIN; COPY t FROM STDIN; COPY t TO STDOUT"), row, done, row, done}},
		{1, messages{parse("", "COPY t FROM STDIN"), bind, execute, &pgproto3.CopyFail{Message: "no"}, row, syncMessage}},
		{2, messages{parse("", "nonsense"), bind, execute, query("SELECT 1"), syncMessage, row, done, query("SELECT 2")}},
		{4, messages{
			query("BEGIN"), parse("", "TABLE t"), &pgproto3.Bind{DestinationPortal: "c"}, &pgproto3.Execute{Portal: "c", MaxRows: 1}, syncMessage,
			&pgproto3.Describe{ObjectType: 'P', Name: "c"}, &pgproto3.Execute{Portal: "c"}, &pgproto3.Close{ObjectType: 'P', Name: "c"}, syncMessage, query("COMMIT"),
		}},
		{2, messages{parse("a", "SELECT 1"), parse("b", "SELECT 1, 2"), &pgproto3.Describe{ObjectType: 'S', Name: "a"}, &pgproto3.Bind{PreparedStatement: "a"}, execute, syncMessage, syncMessage}},
		{2, messages{query("DEALLOCATE a"), &pgproto3.Bind{PreparedStatement: "a"}, execute, syncMessage}},
		{1, messages{&pgproto3.Close{ObjectType: 'S', Name: "b"}, parse("b", "SELECT 3"), &pgproto3.Flush{}, &pgproto3.Bind{PreparedStatement: "b"}, &pgproto3.Flush{}, execute, syncMessage}},
		{1, messages{&pgproto3.FunctionCall{Function: 1}}},
	} {
		if got, want := converse(t, through, c.ready, c.messages...), converse(t, direct, c.ready, c.messages...); got != want {
			t.Fatalf("case %d:\n got %s\nwant %s", i, got, want)
		}
	}
	r.AwaitRelayed("COPY t FROM STDIN → COPY 2", "TABLE t → suspended", `FETCH FROM "c" → SELECT 3`, "PREPARE AS SELECT ?, ? → prepared", "SELECT ? → bound")
}

func TestCancelWorksAtAnyCopy(t *testing.T) {
	r := startRelayed(t, options{})
	otherPort := harness.Port(t)
	r.Reconfigure(fmt.Sprintf("127.0.0.1:%d", r.Port), fmt.Sprintf("127.0.0.1:%d", otherPort))
	r.Serve(events.Gate)
	conn, direct := r.open(), r.Direct()
	for _, port := range []int{r.Port, otherPort} {
		ended := make(chan error)
		go func() { ended <- sql(conn, "SELECT pg_sleep(600)") }()
		awaitSleepers(t, direct, "1")
		cancel := func(key []byte) {
			raw := must(net.Dial("tcp", fmt.Sprintf("127.0.0.1:%d", port)))(t)
			defer raw.Close()
			must(raw.Write(must((&pgproto3.CancelRequest{ProcessID: conn.PgConn().PID(), SecretKey: key}).Encode(nil))(t)))(t)
			must(io.ReadAll(raw))(t)
		}
		cancel([]byte("else"))
		equal(t, valueOf(t, direct, sleepers), "1")
		cancel(conn.PgConn().SecretKey())
		wantPgError(t, <-ended, "57014")
	}
	go func() {
		awaitSleepers(t, direct, "1")
		_ = conn.PgConn().CancelRequest(t.Context()) // this one comes over TLS
	}()
	wantPgError(t, sql(conn, "SELECT pg_sleep(600)"), "57014")
}

const sleepers = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()"

func awaitSleepers(t *testing.T, direct *pgx.Conn, n string) { awaitValue(t, direct, sleepers, n) }

func TestWaysToBegin(t *testing.T) {
	r := startRelayed(t, options{Policy: twoScopes})
	connect := func(url string) error {
		conn, err := pgconn.Connect(r.Context(), url)
		if err == nil {
			conn.Close(t.Context())
		}
		return err
	}
	for _, more := range []string{"&sslnegotiation=direct", "&max_protocol_version=3.2", "&_pq_.novel=1", "&extra_float_digits=3&replication=false", "&dbname=anyone", "&ssl_renegotiation_limit=0"} {
		check(t, connect(r.url()+more))
	}
	equal(t, valueOf(t, harness.Connect(t, r.url()+`&options=-c%20search_path%3Da,\%20b%20--work-mem%3D5MB`), "SELECT current_setting('search_path') || current_setting('work_mem')"), "a, b5MB")

	before := len(r.Uses())
	wantPgError(t, connect(r.URL("")), "28P01", "breakglass connect")
	wantPgError(t, connect(r.URL(r.Token[:93]+"x")), "28P01", "not valid, or has been replaced")
	wantPgError(t, connect(r.URL("guess")+"&replication=true"), "28P01")
	wantPgError(t, connect(r.url()+"&sslmode=disable"), "28000", "requires TLS")
	raw := func(sent string) string {
		conn := must(net.Dial("tcp", fmt.Sprintf("127.0.0.1:%d", r.Port)))(t)
		defer conn.Close()
		must(io.WriteString(conn, sent))(t)
		return string(must(io.ReadAll(conn))(t))
	}
	contains(t, raw("GET / HTTP/1.1\r\n\r\n"), "this port speaks Postgres")
	contains(t, raw("\x00\x00\x00\x08\x04\xd2\x16\x2fQ injected"), "out of turn")
	equal(t, raw(""), "") // it is cut off, after the time to log in
	equal(t, len(r.Uses()), before)

	wantPgError(t, connect(r.url()+"&replication=database"), "28000", "replication is not relayed")
	wantPgError(t, connect(r.url()+"&options=-c%20session_replication_role%3Dreplica"), "28000", "use SET")
	wantPgError(t, connect(r.url()+"&options=-F"), "28000", "only settings")
	wantPgError(t, connect(r.url()+"&dbname=postgres"), "28000", "only the database")
	wantPgError(t, connect(r.url()+"&timezone=Nowhere/Secret"), "08004", "22023")
	r.AwaitRelayed("CONNECT → forbidden", "CONNECT → ended: the upstream refused the gate")
	r.revoke()
	wantPgError(t, connect(r.url()), "28000", "revoked by "+alice+": not expected", "/request?renews="+r.SessionID)
}

func TestAnotherScopeOpensNoTarget(t *testing.T) {
	r := startRelayed(t, options{Policy: "[[policy.scopes]]\nname = \"wiki\"\n[[policy.scopes]]\nname = \"org\"\neligible = [\"dba\"]"})
	wantPgError(t, errOf(pgconn.Connect(r.Context(), r.url())), "28000", "scope wiki", "does not open org")
	equal(t, len(must(r.admin.Targets(t.Context()))(t)), 0)
	equal(t, must(r.User(bob, "dba").Targets(t.Context()))(t)[0].Address, fmt.Sprint("127.0.0.1:", r.Port))
}

func TestUpstreamIsVerifiedAndChecked(t *testing.T) {
	t.Parallel()
	upstream, authority := harness.SecureDatabase(t)
	stranger, _ := harness.Certificate(t)
	link := harness.NewLink(t, regexp.MustCompile(`127.0.0.1:\d+`).FindString(upstream))
	upstream = regexp.MustCompile(`127.0.0.1:\d+`).ReplaceAllString(upstream, link.Addr()) + "?sslmode=verify-full&sslrootcert="
	r := newRelayed(t, harness.NewTarget(t, upstream+authority), options{Sections: "[gate]\ncheck_interval = \"200ms\""})
	password, direct := must(pgconn.ParseConfig(r.Upstream))(t).Password, r.Direct()
	equal(t, valueOf(t, r.open(), "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()"), "t")
	r.Host("doctor").Want(t, 0, "logged in to Postgres", "kept for 400 days")
	r.AwaitMetrics(r.World.URL, `target_up{target="orders-db"} 1`, `relay_connections{target="orders-db"} 1`)

	check(t, sql(direct, "ALTER ROLE breakglass PASSWORD 'rotated'"))
	refused := errOf(pgconn.Connect(r.Context(), r.url()))
	wantPgError(t, refused, "08004", "the upstream refused the gate", "28P01")
	r.Await(r.Postmark, "cannot log in to orders-db", "password authentication failed")
	doctor := r.Host("doctor").Want(t, 1, "target orders-db", "28P01")
	check(t, sql(direct, "ALTER ROLE breakglass PASSWORD '"+password+"'"))
	r.Await(r.Slack, "can log in to orders-db again")

	mend := link.Cut()
	down := errOf(pgconn.Connect(r.Context(), r.url()))
	wantPgError(t, down, "08006", "cannot be reached", "refused")
	mend()
	r.Reconfigure(authority, harness.File(t, stranger))
	r.Host("doctor").Want(t, 1, "certificate")
	r.Host("doctor", "--targets", "").Want(t, 0)
	lacks(t, fmt.Sprint(refused, down, doctor, r.Logs, r.Slack.Messages()), password)
}

func TestUpstreamMayBeAPooler(t *testing.T) {
	t.Parallel()
	direct := harness.Database(t)
	r := newRelayed(t, harness.NewTarget(t, harness.Pooler(t, direct, "session")), options{})
	r.Host("doctor").Want(t, 0, "a statement keeps running if the gate dies")
	conn, watcher, ended := r.open(), harness.Connect(t, direct), make(chan error)
	const catchesACancel = "DO $$ BEGIN LOOP BEGIN PERFORM pg_sleep(600); EXCEPTION WHEN query_canceled THEN END; END LOOP; END $$"
	go func() { ended <- sql(conn, catchesACancel) }()
	awaitSleepers(t, watcher, "1")
	r.revoke()
	wantPgError(t, <-ended, "28000")
	awaitValue(t, watcher, "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'breakglass:"+r.SessionID+"' AND state = 'active'", "0")
	r.admin.Recorded(r.SessionID)
	lacks(t, r.Logs.String(), "could not be stopped")
}

func TestARevokeEndsAPooledStatementWhoseClientHasJustLeft(t *testing.T) {
	direct := harness.Database(t)
	r := newRelayed(t, harness.NewTarget(t, harness.Pooler(t, direct, "session")), options{})
	conn, watcher := r.open(), harness.Connect(t, direct)
	const catchesACancel = `DO $$ BEGIN PERFORM pg_sleep(600); EXCEPTION WHEN query_canceled THEN
		PERFORM pg_advisory_lock(1); LOOP BEGIN PERFORM pg_sleep(600); EXCEPTION WHEN query_canceled THEN END; END LOOP; END $$`
	conn.PgConn().Exec(t.Context(), catchesACancel)
	awaitSleepers(t, watcher, "1")
	conn.PgConn().Conn().Close()
	const locks = "SELECT count(*) FROM pg_locks JOIN pg_stat_activity USING (pid) WHERE locktype = 'advisory' AND application_name = 'breakglass:"
	awaitValue(t, watcher, locks+r.SessionID+"'", "1")
	r.revoke()
	awaitValue(t, watcher, locks+r.SessionID+"'", "0")
}

func TestNoticeOfAPreparedStatementComesOnce(t *testing.T) {
	r := startRelayed(t, options{})
	ask := messages{parse("s", "SELECT 1 AS "+strings.Repeat("a", 70)), syncMessage, &pgproto3.Bind{PreparedStatement: "s"}, execute, syncMessage}
	equal(t, converse(t, r.open(), 2, ask...), converse(t, r.Direct(), 2, ask...))
}

func TestUpstreamWithNoDatabaseOpensAny(t *testing.T) {
	t.Parallel()
	upstream := must(url.Parse(harness.Database(t)))(t)
	check(t, sql(harness.Connect(t, strings.Replace(upstream.String(), upstream.Path+"?", "/postgres?", 1)), "DROP DATABASE "+upstream.Path[1:]))
	upstream.Path = ""
	r := newRelayed(t, harness.NewTarget(t, upstream.String()), options{})
	contains(t, r.Host("doctor").Stdout, "logged in to Postgres")
	equal(t, valueOf(t, r.open(), "SELECT current_database()"), "postgres")
}
