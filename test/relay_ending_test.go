package test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/harness"
)

const (
	relayedBackends = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND application_name ~ '^breakglass:[0-9]'"
	stubborn        = `DO $$ BEGIN LOOP BEGIN PERFORM pg_sleep(600); EXCEPTION WHEN query_canceled THEN INSERT INTO t VALUES (4); RETURN; END; END LOOP; END $$`
)

// lastWords returns the error that an idle connection is sent.
func lastWords(w *harness.World, conn *pgx.Conn) error {
	return errOf(conn.WaitForNotification(w.Context()))
}

func TestEachEndOfAGrantEndsItsWork(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		end        func(relayed)
		code, says string
	}{
		"revoke": {relayed.revoke, "28000", "revoked by " + alice + ": not expected"},
		"claim":  {func(r relayed) { must(r.admin.Claim(r.Context(), r.SessionID))(r.T) }, "28P01", "a newer token"},
		"expiry": {func(relayed) {}, "28000", "expired at"},
		"sigterm": {func(r relayed) {
			check(r.T, errors.Join(r.Main.Cmd.Process.Signal(syscall.SIGTERM), r.Main.Cmd.Wait()))
		}, "57P01", "this gate is stopping"},
	} {
		t.Run(name, func(t *testing.T) {
			r := startRelayed(t, options{Manual: true})
			r.Main = r.Spawn(events.API, events.Gate)
			direct := r.Direct()
			check(t, sql(direct, "CREATE TABLE t (id int)"))
			if name == "expiry" {
				r.Access = r.Admin(alice).Expiring(harness.Leeway)
			} else {
				r.Serve(events.Alerter, events.Granter)
				r.grant()
			}
			idle, ended := r.open(), make(chan error)
			check(t, sql(idle, "BEGIN; INSERT INTO t VALUES (1)"))
			for _, text := range []string{"SET client_connection_check_interval = 0; INSERT INTO t SELECT 2 FROM pg_sleep(600)", stubborn} {
				conn := r.open()
				go func() { ended <- sql(conn, text) }()
			}
			rows, more := io.Pipe()
			defer more.Close()
			copier := r.open()
			go func() { ended <- errOf(copier.PgConn().CopyFrom(context.Background(), rows, "COPY t FROM STDIN")) }()
			must(io.WriteString(more, "3\n"))(t)
			awaitSleepers(t, direct, "2")
			awaitValue(t, direct, "SELECT count(*) FROM pg_stat_progress_copy WHERE datname = current_database()", "1")

			c.end(r)
			wantPgError(t, lastWords(r.World, idle), c.code, c.says)
			wantPgError(t, <-ended, c.code, c.says)
			wantPgError(t, <-ended, c.code, c.says)
			awaitValue(t, direct, relayedBackends, "0")
			more.Close()
			equal(t, <-ended != nil, true)
			equal(t, valueOf(t, direct, "SELECT count(*) FROM t"), "0")
			if name != "sigterm" {
				wantPgError(t, errOf(pgconn.Connect(r.Context(), r.url())), c.code, c.says)
			}
			r.AwaitRelayed("DO ? → ERROR 57P01", "COPY t FROM STDIN → ERROR 57P01")
		})
	}
}

// The gate is kept from hearing of the revoke until the statement before the COMMIT has ended.
func TestCommitInAPipelineDoesNotOutliveARevoke(t *testing.T) {
	t.Parallel()
	for name, commit := range map[string]messages{
		"statement": {query("BEGIN"), query("INSERT INTO t SELECT 1 FROM pg_advisory_xact_lock(7)"), query("COMMIT")},
		"sync":      {parse("", "INSERT INTO t SELECT 1 FROM pg_advisory_xact_lock(7)"), bind, execute, &pgproto3.Flush{}, syncMessage},
	} {
		t.Run(name, func(t *testing.T) {
			r := startRelayed(t, options{Manual: true})
			r.Serve(events.API, events.Alerter, events.Granter)
			link := harness.NewLink(t, r.NATS().URL)
			r.ServeVia(link.Addr(), events.Gate)
			r.grant()
			direct, conn, answered := r.Direct(), r.open(), make(chan string)
			check(t, sql(direct, "CREATE TABLE t (id int); SELECT pg_advisory_lock(7)"))
			go func() { answered <- converse(t, conn, 3, commit...) }()
			awaitValue(t, direct, "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'advisory' AND datname = current_database()", "1")
			mend := link.Cut()
			r.revoke()
			check(t, sql(direct, "SELECT pg_advisory_unlock(7)"))
			awaitValue(t, direct, "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'ClientRead' AND backend_xid IS NOT NULL AND datname = current_database()", "1")
			mend()
			contains(t, <-answered, "INSERT 0 1", "revoked by")
			awaitValue(t, direct, relayedBackends, "0")
			equal(t, valueOf(t, direct, "SELECT count(*) FROM t"), "0")
		})
	}
}

// addGate starts another gate, which later connections go to, and returns its way to NATS.
func (r relayed) addGate() *harness.Link {
	link, port := harness.NewLink(r.T, r.NATS().URL), harness.Port(r.T)
	r.Reconfigure(fmt.Sprintf("127.0.0.1:%d", r.Port), fmt.Sprintf("127.0.0.1:%d", port))
	r.ServeVia(link.Addr(), events.Gate)
	r.Port = port
	return link
}

// Each write waits for the one before it. The last has come by another gate, which does not hear of the revoke.
func TestRevokeDoesNotLetABlockedWriteThrough(t *testing.T) {
	r := startRelayed(t, options{})
	direct := r.Direct()
	check(t, sql(r.open(), "CREATE TABLE t (id int); COMMIT; BEGIN; SELECT pg_advisory_xact_lock(0)"))
	var blocked sync.WaitGroup
	block := func(i int) {
		conn := r.open()
		blocked.Go(func() {
			_ = sql(conn, fmt.Sprintf("SELECT pg_advisory_xact_lock(%d); INSERT INTO t SELECT 1 FROM pg_advisory_xact_lock(%d)", i+1, i))
		})
		awaitValue(t, direct, relayedBackends+" AND wait_event = 'advisory'", fmt.Sprint(i+1))
	}
	for i := range 8 {
		block(i)
	}
	link := r.addGate()
	block(8)
	defer link.Freeze()()
	r.revoke()
	blocked.Wait()
	awaitValue(t, direct, relayedBackends, "0")
	equal(t, valueOf(t, direct, "SELECT count(*) FROM t"), "0")
}

func TestStatementIsEndedThoughTheGateCanNoLongerLogIn(t *testing.T) {
	r := startRelayed(t, options{})
	conn, direct := r.open(), r.Direct()
	check(t, sql(conn, "CREATE TABLE t (id int); SET client_connection_check_interval = 0; ALTER ROLE CURRENT_USER PASSWORD 'another'"))
	converse(t, conn, 0, query(stubborn))
	awaitSleepers(t, direct, "1")
	r.revoke()
	r.AwaitRelayed("DO ? → ERROR 57P01")
	equal(t, valueOf(t, direct, "SELECT count(*) FROM t"), "0")
}

func TestOpsIsToldOfAStatementThatCannotBeEnded(t *testing.T) {
	r := startRelayed(t, options{})
	conn, direct := r.open(), r.Direct()
	check(t, sql(conn, "SET client_connection_check_interval = 0; ALTER ROLE CURRENT_USER PASSWORD 'another'"))
	const spare = " FROM pg_stat_activity WHERE usename = current_user AND application_name = 'breakglass:terminator'"
	equal(t, valueOf(t, conn, "SELECT pg_terminate_backend(pid)"+spare), "t")
	converse(t, conn, 0, query("DO $$ BEGIN LOOP BEGIN PERFORM pg_sleep(600); EXCEPTION WHEN query_canceled THEN END; END LOOP; END $$"))
	awaitSleepers(t, direct, "1")
	r.revoke()
	r.Await(r.Postmark, "could not stop work that a grant started on orders-db", "password authentication failed", r.SessionID)
	r.AwaitRelayed("DO ? → unknown: it could not be stopped")
	equal(t, valueOf(t, direct, fmt.Sprintf("SELECT pg_terminate_backend(%d)", conn.PgConn().PID())), "t")
}

func TestClientThatLeavesTakesItsStatementWithIt(t *testing.T) {
	r := startRelayed(t, options{})
	direct := r.Direct()
	check(t, sql(direct, "CREATE TABLE t (id int)"))
	for _, queued := range []messages{nil, {&pgproto3.Terminate{}}, {query("SELECT 1")}} {
		conn := r.open()
		check(t, sql(conn, "SET client_connection_check_interval = 0"))
		converse(t, conn, 0, append(messages{query(stubborn)}, queued...)...)
		awaitSleepers(t, direct, "1")
		conn.PgConn().Conn().Close()
		awaitValue(t, direct, relayedBackends, "0")
	}
	equal(t, valueOf(t, direct, "SELECT count(*) FROM t"), "0")
}

func warnedConnection(r relayed) (*pgx.Conn, *harness.Logs) {
	config, warnings := must(pgx.ParseConfig(r.url()))(r.T), new(harness.Logs)
	config.OnNotice = func(_ *pgconn.PgConn, n *pgconn.Notice) { fmt.Fprintln(warnings, n.Message) }
	conn := must(pgx.ConnectConfig(r.Context(), config))(r.T)
	r.T.Cleanup(func() { conn.Close(context.Background()) })
	return conn, warnings
}

func TestConnectionIsHeldWhileTheLogIsSilent(t *testing.T) {
	t.Parallel()
	for _, fault := range []string{"stopped", "frozen"} {
		t.Run(fault, func(t *testing.T) {
			r := startRelayed(t, options{Manual: true})
			r.Serve(events.API, events.Alerter, events.Granter)
			link := harness.NewLink(t, r.NATS().URL)
			r.ServeVia(link.Addr(), events.Gate)
			r.grant()
			direct, ended := r.Direct(), make(chan error)
			conn, warnings := warnedConnection(r)
			impatient, itsWarnings := warnedConnection(r)
			check(t, sql(conn, "CREATE TABLE t (id int)"))
			mend := r.StartNATS
			if fault == "frozen" {
				mend = link.Freeze()
			} else {
				r.StopNATS()
			}
			go func() { ended <- sql(impatient, "INSERT INTO t VALUES (2)") }()
			eventually(t, itsWarnings.Has("nothing passes unrecorded"))
			check(t, impatient.PgConn().CancelRequest(r.Context()))
			wantPgError(t, <-ended, "08006", "it was not sent")

			go func() { ended <- sql(conn, "INSERT INTO t VALUES (1)") }()
			eventually(t, warnings.Has("nothing passes unrecorded"))
			wantPgError(t, errOf(pgconn.Connect(r.Context(), r.url())), "57P03", "NATS")
			equal(t, valueOf(t, direct, "SELECT count(*) FROM t"), "0")
			mend()
			check(t, <-ended)
			equal(t, valueOf(t, conn, "SELECT sum(id) FROM t"), "1")
			r.AwaitRelayed("INSERT INTO t VALUES (?) → INSERT 0 1")
			conn.Close(t.Context())
			equal(t, strings.Count(r.admin.Recorded(r.SessionID), "VALUES (1)"), 1)
			r.Host("verify").Want(t, 0)
		})
	}
}

// The roles have only the NATS permissions that deploy/compose/nats.conf gives them.
func testConnectionSurvivesAnElection(t *testing.T) {
	db, top := harness.NewTarget(t, ""), harness.NewTopology(t, true)
	top.AddSettings(db.Settings(), "gate-1", "api-1")
	roles := []string{"api-1", "alerter-1", "granter-1", "gate-1"}
	top.Up(slices.Concat(harness.NATSNodes, roles, []string{"front"})...)
	top.Healthy(roles...)
	admin := top.OnCall()
	access := admin.Granted()
	eventually(t, func() error { return errOf(top.Conn().OpenRecordings(t.Context())) })
	var conn *pgx.Conn
	eventually(t, func() (err error) {
		conn, err = pgx.Connect(t.Context(), db.URL(access.Token))
		return err
	})
	check(t, sql(conn, "BEGIN; CREATE TABLE t AS SELECT 1 AS id"))
	top.Kill(top.Leader())
	for range 20 {
		check(t, sql(conn, "UPDATE t SET id = id + 1"))
	}
	check(t, errors.Join(sql(conn, "COMMIT"), conn.Close(t.Context())))
	equal(t, valueOf(t, db.Direct(), "TABLE t"), "21")
	// A reader needs a consumer, which the cluster makes only once it has a leader of its own again.
	eventually(t, func() error { return errOf(admin.Recordings(t.Context(), access.SessionID)) })
	recorded := admin.Recorded(access.SessionID)
	equal(t, len(harness.Statements(t, recorded)), 22)
	lacks(t, recorded+top.Logs.String(), `"missing"`, "Violation")
}

// One gate's statement is silent for longer than any time-out, while another gate loses the log for good.
func TestOnlyASilentLogEndsASilentConnection(t *testing.T) {
	r := startRelayed(t, options{})
	patient, direct, ended := r.open(), r.Direct(), make(chan error)
	check(t, sql(direct, "SELECT pg_advisory_lock(7)"))
	go func() { ended <- sql(patient, "SELECT pg_advisory_lock(7)") }()

	link := r.addGate()
	idle, busy, cut := r.open(), r.open(), make(chan error)
	go func() { cut <- sql(busy, "SELECT pg_sleep(600)") }()
	awaitSleepers(t, direct, "1")
	defer link.Freeze()()
	wantPgError(t, <-cut, "57P03", "silent for 30s")
	wantPgError(t, lastWords(r.World, idle), "57P03", "silent for 30s")
	awaitSleepers(t, direct, "0")

	check(t, sql(direct, "SELECT pg_advisory_unlock(7)"))
	check(t, <-ended)
}

func TestKilledGateHasRecordedAllThatRan(t *testing.T) {
	r := newRelayed(t, harness.NewTarget(t, ""), options{Manual: true})
	r.Serve(events.API, events.Alerter, events.Granter)
	gate, direct := r.Spawn(events.Gate), r.Direct()
	r.grant()
	check(t, sql(direct, "CREATE TABLE t (name text)"))
	var load sync.WaitGroup
	for i := range 8 {
		conn := r.open()
		load.Go(func() {
			// The name is an alias too, which the log keeps.
			for n := 0; sql(conn, fmt.Sprintf("INSERT INTO t SELECT 'n%d_%d' AS n%[1]d_%[2]d", i, n)) == nil; {
				n++
			}
		})
	}
	sleeper := r.open()
	load.Go(func() { _ = sql(sleeper, "INSERT INTO t SELECT 'late' FROM pg_sleep(600)") })
	awaitSleepers(t, direct, "1")
	awaitValue(t, direct, "SELECT count(*) > 500 FROM t", "t")
	gate.Kill()
	load.Wait()
	awaitValue(t, direct, relayedBackends, "0")

	inLog, recorded := map[string]bool{}, r.admin.RecordedSoFar(r.SessionID)
	for _, u := range r.Relayed() {
		inLog[u.Path] = u.Outcome == "allowed"
	}
	rows, _ := direct.Query(t.Context(), "TABLE t")
	for _, name := range must(pgx.CollectRows(rows, pgx.RowTo[string]))(t) {
		if !inLog["INSERT INTO t SELECT ? AS "+name] || !strings.Contains(recorded, "'"+name+"'") {
			t.Fatalf("%s ran, and is not on record", name)
		}
	}
	r.Host("verify").Want(t, 0)
}
