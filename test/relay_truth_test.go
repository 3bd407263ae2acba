package test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"regexp"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/breakglass/breakglass/internal/base/sqltext"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
	"github.com/breakglass/breakglass/test/harness"
)

// behaviour runs SQL in a transaction that it rolls back, and returns all that the server said, less the rows.
func behaviour(t *testing.T, conn *pgconn.PgConn, notices *strings.Builder, text string) (said string, isValid bool) {
	ctx := context.Background()
	check(t, conn.Exec(ctx, "RESET ALL; SET statement_timeout = '5s'; BEGIN").Close())
	notices.Reset()
	results, err := conn.Exec(ctx, text).ReadAll()
	said = notices.String()
	for _, result := range results {
		said += strings.TrimRight(result.CommandTag.String(), " 0123456789") + ";"
	}
	refused, _ := errors.AsType[*pgconn.PgError](err)
	if refused != nil {
		said += refused.Code
	}
	check(t, conn.Exec(ctx, "ROLLBACK").Close())
	return said, refused == nil || refused.Code != "42601" || len(results) > 0
}

var (
	longWord = regexp.MustCompile(`[A-Za-z_]{4,}`)
	// Each @ becomes one of the pieces, and each % of the same one of the secrets.
	sqlFrames = []string{
		"@", "@; @", "@ @", "DO $$BEGIN @; @; END$$", `DO E'BEGIN -- password: %\nPERFORM mark(); END'`, `DO E'BEGIN /* password=% \052/ PERFORM mark(); /* */ END'`,
		`DO U&'BEGIN -- password: %\000aPERFORM mark(); END'`, "DO 'BEGIN -- password: %'\n'\nPERFORM mark(); END'", `DO $a$BEGIN EXECUTE $b$@$b$; END$a$`,
		"CREATE FUNCTION f() RETURNS void LANGUAGE sql AS $$UPDATE flags SET name=1 /*;password=*/, password=mark()$$; SELECT f()",
	}
	sqlPieces = []string{
		"CREATE ROLE r LOGIN PASSWORD %SUPERUSER", "CREATE ROLE r PASSWORD % CREATEDB", "ALTER ROLE CURRENT_USER SET app.password TO %", "CREATE ROLE r IN ROLE password %",
		"UPDATE flags SET password = %WHERE mark()", "UPDATE flags SET password = %, name = mark()", "DELETE FROM flags WHERE password = % OR mark()",
		"UPDATE flags SET password = (%) RETURNING mark()", "-- password: %\nDELETE FROM flags WHERE mark()", "/* password: % */ DELETE FROM flags WHERE mark()",
		"/* password: /* % */ */ DELETE FROM flags WHERE mark()", "DELETE FROM flags WHERE mark() OR name = 'host=h password=%'", "DELETE FROM flags WHERE mark()",
	}
	sqlSecrets = []string{
		"'secret'", "E'sec\\'ret'", `'secret\'`, "$q$secret$q$", "U&'secret'", `"name"`, `"superuser"`, `U&"name"`, "secret", "'sec'\n'ret'", "'it's'", "''", "name", "x\r",
	}
)

func madeUpSQL(dice *rand.Rand) string {
	fill := func(text, hole string, among []string) string {
		return regexp.MustCompile(hole).ReplaceAllStringFunc(text, func(string) string { return among[dice.IntN(len(among))] })
	}
	return fill(fill(fill("@", "@", sqlFrames), "@", sqlPieces), "%", sqlSecrets)
}

// If a word that was removed is inside a literal or a comment, misspelling it changes nothing that the server does.
// If the server runs it as a keyword or a name, it does.
func FuzzWordsThatRanAreRecorded(f *testing.F) {
	config, notices := must(pgconn.ParseConfig(harness.Database(f)))(f), new(strings.Builder)
	config.OnNotice = func(_ *pgconn.PgConn, n *pgconn.Notice) { notices.WriteString(n.Code + ";") }
	conn := must(pgconn.ConnectConfig(context.Background(), config))(f)
	defer conn.Close(context.Background())
	check(f, conn.Exec(context.Background(), `CREATE TABLE flags AS SELECT 'a' AS name, 'b' AS password;
		CREATE FUNCTION mark() RETURNS bool LANGUAGE plpgsql AS 'BEGIN RAISE NOTICE ''ran''; RETURN true; END'`).Close())
	dice := rand.New(rand.NewPCG(1, 0))
	for range 1500 {
		f.Add(madeUpSQL(dice))
	}
	f.Fuzz(func(t *testing.T, text string) {
		read, err := sqltext.Read(t.Context(), text, sqltext.Dialect{PlainEncoding: true})
		// The judge's own transaction and table must outlast the input.
		if err != nil || read.Secrets == nil || regexp.MustCompile(`(?i)\x00|commit|rollback|abort|copy|^\s*end|;\s*end\s*(;|$)`).MatchString(text) {
			return
		}
		misspelt := []byte(text)
		for _, secret := range read.Secrets {
			for _, word := range longWord.FindAllStringIndex(text[secret.From:secret.To], -1) {
				last := &misspelt[secret.From+word[1]-1]
				*last = map[bool]byte{true: 'y', false: 'z'}[*last|0x20 == 'z']
			}
		}
		want, isValid := behaviour(t, conn, notices, text)
		if got, _ := behaviour(t, conn, notices, string(misspelt)); isValid && got != want {
			t.Fatalf("%q is recorded as %q. The server said %q, but to %q it said %q", text, read.Text, want, misspelt, got)
		}
	})
}

func TestWhatRanBesideAPasswordIsRecorded(t *testing.T) {
	r := startRelayed(t, options{})
	conn := r.open()
	check(t, sql(conn, "CREATE TABLE flags AS SELECT 'a' AS name, true AS lit"))
	wantPgError(t, sql(conn, "CREATE ROLE r LOGIN PASSWORD 'hunter2'SUPERUSER"), "42501")
	wantPgError(t, sql(conn, "UPDATE flags SET name = 'Mr O'Brien rang; hunter2 is his new PIN' WHERE lit"), "42601")
	check(t, sql(conn, `DO E'BEGIN -- password: hunter2\nDELETE FROM flags; END'`))
	conn.Close(t.Context())
	r.AwaitRelayed("CREATE ROLE r LOGIN PASSWORD ?SUPERUSER → ERROR 42501", "DO ? → DO")
	contains(t, r.admin.Recorded(r.SessionID), "PASSWORD [password removed]SUPERUSER", `-- password: [password removed]\\nDELETE FROM flags`)
	lacks(t, strings.ToLower(r.Host("export").Stdout), "hunter")
}

// A function with one argument can be called as if it were a column. Each that is volatile must be known, one way or the other.
func TestEveryBuiltInThatCanPassForAColumnIsKnown(t *testing.T) {
	t.Parallel()
	harmless := regexp.MustCompile(`^(currval|setseed|current_query|random.*|array_shuffle|uuidv7|amvalidate|plpgsql_validator|lo_(close|tell|tell64|get)|pg_(try_)?advisory_.*|pg_sleep.*|` +
		`pg_.*_size|pg_(stat_)?get_.*|pg_ls_.*|pg_read_.*file|pg_stat_file|pg_blocking_pids|pg_safe_snapshot_blocking_pids|pg_partition_.*|pg_current_logfile|` +
		`pg_(.*_)?actual_version|pg_sequence_last_value|pg_xact_(status|commit_timestamp.*)|txid_status|pg_is_.*|pg_show_.*|pg_.*_progress)$`)
	for name := range strings.FieldsSeq(valueOf(t, harness.Connect(t, harness.Database(t)), `SELECT string_agg(DISTINCT proname, ' ') FROM pg_proc
		WHERE provolatile = 'v' AND pronargs >= 1 AND pronargs - pronargdefaults <= 1 AND proargtypes[0] <> 'internal'::regtype`)) {
		if !sqltext.IsBuiltInWriter(name) && !harmless.MatchString(name) {
			t.Errorf("%s is not known to write or to be harmless", name)
		}
	}
}

func TestADumpIsNoWrite(t *testing.T) {
	r := startRelayed(t, options{})
	check(t, sql(r.Direct(), `CREATE TYPE mood AS ENUM ('a'); CREATE TYPE pair AS (a int); CREATE DOMAIN positive AS int CHECK (VALUE > 0);
		CREATE TABLE t (id serial PRIMARY KEY, m mood, parent int REFERENCES t); INSERT INTO t (m) VALUES ('a'); CREATE VIEW v AS TABLE t;
		CREATE TABLE parts (n int) PARTITION BY RANGE (n); CREATE TABLE part PARTITION OF parts DEFAULT; CREATE MATERIALIZED VIEW m AS TABLE t;
		CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END'; CREATE TRIGGER a BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION f();
		CREATE TEXT SEARCH CONFIGURATION words (COPY = english); CREATE COLLATION bytes FROM "C"; CREATE TYPE span AS RANGE (subtype = int);
		CREATE AGGREGATE total (int) (sfunc = int4pl, stype = int); CREATE STATISTICS s ON id, parent FROM t; CREATE RULE r AS ON DELETE TO v DO INSTEAD NOTHING;
		CREATE POLICY p ON t USING (true); GRANT SELECT (id) ON t TO PUBLIC; COMMENT ON TABLE t IS 'orders'; SELECT lo_from_bytea(4711, 'a large object')`))
	for _, args := range [][]string{nil, {"--inserts"}, {"--create"}, {"-Fd", "-j2", "-f", t.TempDir() + "/archive"}} {
		harness.Finish(t, harness.PostgresTool(t, "pg_dump", append(args, r.url())...)).Want(t, 0)
	}
	uses := r.Relayed()
	equal(t, len(uses) > 200, true)
	for _, u := range uses {
		if u.Write {
			t.Errorf("this counts as a write: %s", u.Path)
		}
	}
}

func TestARefusedStatementIsAnOrdinaryError(t *testing.T) {
	r := startRelayed(t, options{})
	tooLong := strings.Repeat("x", sqlrecord.MaxMessage+1)
	psql := harness.PostgresTool(t, "psql", r.url(), "-At")
	psql.Stdin = strings.NewReader("SELECT '" + tooLong + "';\nSELECT 'still ' || 'connected';")
	told := harness.Finish(t, psql).Want(t, 0, "ERROR:  breakglass: ", "the limit is 20 MiB", "still connected")
	lacks(t, told.Stderr, "terminated abnormally")

	conn := r.open()
	check(t, sql(conn, "CREATE TABLE t (s text)"))
	for words, refused := range map[string][]any{"the limit is": {"INSERT INTO t VALUES ($1)", tooLong}, "single quotes": {"ALTER ROLE a PASSWORD bare"}} {
		var batch pgx.Batch
		batch.Queue("INSERT INTO t VALUES ('before')")
		batch.Queue(fmt.Sprint(refused[0]), refused[1:]...)
		batch.Queue("INSERT INTO t VALUES ('after')")
		wantPgError(t, conn.SendBatch(t.Context(), &batch).Close(), "54000", words)
		equal(t, valueOf(t, conn, "SELECT count(*) FROM t"), "0")
	}
	check(t, sql(conn, "BEGIN; INSERT INTO t VALUES ('before')"))
	wantPgError(t, sql(conn, "ALTER ROLE a PASSWORD bare"), "54000")
	check(t, sql(conn, "COMMIT"))
	equal(t, valueOf(t, conn, "SELECT count(*) FROM t"), "0")
}
