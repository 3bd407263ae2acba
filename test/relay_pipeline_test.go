package test

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/postgres"
	"github.com/breakglass/breakglass/test/harness"
	"github.com/breakglass/breakglass/test/relaytest"
)

func batchOf(statements ...string) *pgx.Batch {
	batch := new(pgx.Batch)
	for _, statement := range statements {
		batch.Queue(statement)
	}
	return batch
}

// unprepared has pgx send a Parse with each statement, as pgbench does. By default it binds a named one, as JDBC does.
const unprepared = "&default_query_exec_mode=exec"

func TestPipelineIsRecordedInFewWritesAndEachStatementHasItsResult(t *testing.T) {
	t.Parallel()
	db := harness.NewTarget(t, "")
	db.Plain = true
	r := serveProtocol(t, db.Port, &postgres.Config{Upstream: db.Upstream}, relay.Env{Name: harness.TargetName})
	check(t, sql(db.Direct(), "CREATE TABLE t (id int PRIMARY KEY, name text)"))
	const size = 3000
	for round, mode := range []string{"", unprepared} {
		conn := harness.Connect(t, db.URL(relaytest.Token)+mode)
		for _, repeated := range []int{1700, -1} {
			before, batch := r.Record(), new(pgx.Batch)
			for i := range size {
				id := round*size + i
				if i == repeated {
					id--
				}
				batch.Queue("INSERT INTO t VALUES ($1, $2)", id, fmt.Sprint("name ", id))
			}
			err, want := conn.SendBatch(t.Context(), batch).Close(), map[string]int{"INSERT 0 1, committed": size}
			if repeated < 0 {
				check(t, err)
			} else {
				wantPgError(t, err, "23505")
				want = map[string]int{"INSERT 0 1, rolled_back": repeated, "ERROR 23505, rolled_back": 1}
			}
			eventually(t, func() error {
				got := map[string]int{}
				for _, u := range r.Record().Uses[len(before.Uses):] {
					if u.Write {
						got[u.Result.Result+", "+string(u.Result.Transaction)]++
					}
				}
				delete(got, "not run: an earlier statement failed, rolled_back")
				return errIf(fmt.Sprint(got) != fmt.Sprint(want), "the results are %v", got)
			})
			check(t, errIf(r.Record().Writes-before.Writes > size/10, "it took %d writes", r.Record().Writes-before.Writes))
		}
	}
	equal(t, valueOf(t, db.Direct(), "SELECT count(*) FROM t WHERE name = 'name ' || id"), fmt.Sprint(2*size))
}

// One statement of each pipeline blocks. The grant is revoked meanwhile, and the gate finds that only when it reads the log.
func TestNothingInAPipelineCommitsAfterARevoke(t *testing.T) {
	t.Parallel()
	const insert, blocks = "INSERT INTO t VALUES (1)", "INSERT INTO t SELECT 1 FROM pg_advisory_xact_lock(7)"
	upstream := harness.Database(t)
	direct := harness.Connect(t, upstream)
	check(t, sql(direct, "CREATE TABLE t (id int); CREATE PROCEDURE p() LANGUAGE plpgsql AS 'BEGIN INSERT INTO t VALUES (1); COMMIT; END'"))
	const backends = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND "
	for _, commits := range []string{insert, "COMMIT", "/**/ end", "CALL p()", "DO 'BEGIN COMMIT; END'", "ANALYZE t", "PREPARE TRANSACTION 'x'"} {
		for position := range 4 {
			db := harness.NewTarget(t, upstream)
			db.Plain = true
			r := serveProtocol(t, db.Port, &postgres.Config{Upstream: upstream}, relay.Env{Name: harness.TargetName})
			statements := []string{insert, insert, insert, insert, commits, insert}
			statements[position] = blocks
			check(t, sql(direct, "SELECT pg_advisory_lock(7)"))
			conn, ended := harness.Connect(t, db.URL(relaytest.Token)+[]string{"", unprepared}[position%2]), make(chan error, 1)
			go func() { ended <- conn.SendBatch(t.Context(), batchOf(statements...)).Close() }()
			awaitValue(t, direct, backends+"wait_event = 'advisory'", "1")
			r.RevokeUnseen(relaytest.Token)
			check(t, sql(direct, "SELECT pg_advisory_unlock(7)"))
			wantPgError(t, <-ended, "28000", "revoked")
			r.Stop()
			awaitValue(t, direct, backends+"application_name LIKE 'breakglass%'", "0")
			equal(t, valueOf(t, direct, "SELECT count(*) FROM t"), "0")
			for _, u := range r.Record().Uses {
				if u.Write && u.Outcome == "allowed" && (u.Result.Transaction != events.RolledBack || !strings.HasPrefix(u.Path, "INSERT")) {
					t.Errorf("with %q, blocked at %d: %s is %+v", commits, position, u.Path, u.Result)
				}
			}
		}
	}
}

func TestRevokeAfterAPipelinesCommitUndoesOnlyWhatFollows(t *testing.T) {
	t.Parallel()
	db := harness.NewTarget(t, "")
	db.Plain = true
	r, direct := serveProtocol(t, db.Port, &postgres.Config{Upstream: db.Upstream}, relay.Env{Name: harness.TargetName}), db.Direct()
	check(t, sql(direct, "CREATE TABLE t (id int); SELECT pg_advisory_lock(7)"))
	conn, ended := db.Connect(relaytest.Token), make(chan error, 1)
	batch := batchOf("INSERT INTO t VALUES (1)", "COMMIT", "INSERT INTO t VALUES (2)", "INSERT INTO t SELECT 3 FROM pg_advisory_xact_lock(7)", "INSERT INTO t VALUES (4)")
	go func() { ended <- conn.SendBatch(t.Context(), batch).Close() }()
	awaitValue(t, direct, "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'", "1")
	r.RevokeUnseen(relaytest.Token)
	check(t, sql(direct, "SELECT pg_advisory_unlock(7)"))
	wantPgError(t, <-ended, "28000", "revoked")
	awaitValue(t, direct, relayedBackends, "0")
	equal(t, valueOf(t, direct, "SELECT array_agg(id) FROM t"), "{1}")
}

func TestPipelineThatRepeatsALongTextIsRecordedInParts(t *testing.T) {
	t.Parallel()
	db := harness.NewTarget(t, "")
	db.Plain = true
	r := serveProtocol(t, db.Port, &postgres.Config{Upstream: db.Upstream}, relay.Env{Name: harness.TargetName})
	conn := db.Connect(relaytest.Token).PgConn()
	must(conn.Prepare(t.Context(), "", "SELECT 1 -- "+strings.Repeat("x", 100<<10), nil))(t)
	r.LimitContent(1 << 20)
	batch := new(pgconn.Batch)
	for range 100 {
		batch.ExecPrepared("", nil, nil, nil)
	}
	results, _ := conn.ExecBatch(t.Context(), batch).ReadAll()
	equal(t, len(results) > 5 && len(results) < 15, true) // as one part, none would have fitted
}

func TestRevokeRollsBackWhatWasSentAhead(t *testing.T) {
	r := startRelayed(t, options{})
	direct, conn, ended := r.Direct(), r.open(), make(chan error, 1)
	check(t, sql(direct, "CREATE TABLE t (id int)"))
	const insert = "INSERT INTO t VALUES (1)"
	go func() {
		ended <- conn.SendBatch(t.Context(), batchOf(insert, "INSERT INTO t SELECT 1 FROM pg_sleep(600)", insert, insert, insert)).Close()
	}()
	awaitValue(t, direct, "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()", "1")
	r.revoke()
	wantPgError(t, <-ended, "28000", "revoked")
	awaitValue(t, direct, relayedBackends, "0")
	equal(t, valueOf(t, direct, "SELECT count(*) FROM t"), "0")
	eventually(t, func() error {
		var outcomes []string
		for _, u := range r.Relayed() {
			if u.Write {
				outcomes = append(outcomes, string(u.Transaction))
			}
		}
		return errIf(strings.Join(outcomes, " ") != "rolled_back rolled_back rolled_back rolled_back", "the outcomes are %q", outcomes)
	})
}

func TestPipelineGoesOnWhenItsClientReadsLate(t *testing.T) {
	r := startRelayed(t, options{})
	pipeline := r.open().PgConn().StartPipeline(t.Context())
	const size = 3000
	for i := range size {
		pipeline.SendQueryParams("SELECT repeat($1, 10)", [][]byte{fmt.Appendf(nil, "%0999d", i)}, nil, nil, nil)
	}
	check(t, pipeline.Sync())
	for i := range size {
		rows := must(pipeline.GetResults())(t).(*pgconn.ResultReader).Read().Rows
		equal(t, string(rows[0][0]), strings.Repeat(fmt.Sprintf("%0999d", i), 10))
	}
	check(t, pipeline.Close())
}

// Each round waits for the tables, so that the relay pays for all of its own rows. Another grant's statements run beside the last.
func BenchmarkRelayPipeline(b *testing.B) {
	const size, rounds, insert = 2000, 9, "INSERT INTO t VALUES (%s, 'a row of ordinary size')"
	r, _ := benchRelay(b, false)
	direct, conn := r.Direct(), r.open()
	check(b, sql(direct, "CREATE TABLE t (id int, name text); CREATE INDEX ON t (id)"))
	script := harness.File(b, "\\set id random(1, 1000000)\n\\startpipeline\n"+strings.Repeat(fmt.Sprintf(insert, ":id")+";\n", size)+"\\endpipeline\n")
	latency := func(url string) time.Duration {
		out := harness.Finish(b, harness.PostgresTool(b, "pgbench", "-n", "-M", "extended", "-t", "1", "-f", script, url)).Want(b, 0).Stdout
		return must(time.ParseDuration(regexp.MustCompile(`latency average = (\S+) ms`).FindStringSubmatch(out)[1] + "ms"))(b)
	}
	batch := func(conn *pgx.Conn) time.Duration {
		queued := new(pgx.Batch)
		for i := range size {
			queued.Queue(fmt.Sprintf(insert, "$1"), i)
		}
		return timed(func() { check(b, conn.SendBatch(b.Context(), queued).Close()) })
	}
	compare := func(name string, through, plain func() time.Duration) {
		var slow, fast []time.Duration
		for range rounds {
			fast, slow = append(fast, plain()), append(slow, through())
			time.Sleep(300 * time.Millisecond) // for the last results
			r.AwaitMetrics(r.World.URL, "projector_lag 0")
		}
		report(b, name+"-relay/direct", median(slow), median(fast))
	}
	compare("pgbench", func() time.Duration { return latency(r.url()) }, func() time.Duration { return latency(r.Upstream) })
	compare("pgx", func() time.Duration { return batch(conn) }, func() time.Duration { return batch(direct) })

	other, loaded := r.Connect(r.admin.Granted().Token), make(chan struct{})
	go func() {
		defer close(loaded)
		for range 15 {
			batch(conn)
		}
	}()
	for slowest := time.Duration(0); ; {
		slowest = max(slowest, timed(func() { check(b, sql(other, "SELECT 1")) }))
		select {
		case <-loaded:
			report(b, "another-grant/100ms", slowest, 100*time.Millisecond)
			return
		default:
		}
	}
}
