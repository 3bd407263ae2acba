package test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/harness"
)

// benchRelay runs every role in the real program, with its own NATS and the projector.
func benchRelay(b *testing.B, secure bool) (relayed, *harness.Process) {
	db := harness.NewTarget(b, "")
	db.Plain = !secure
	r := newRelayed(b, db, options{Manual: true, OwnNATS: true, PostgresURL: harness.Database(b), Unchecked: true})
	service := r.Spawn(events.Roles()...)
	r.grant()
	return r, service
}

func pgbench(b *testing.B, args ...string) (transactions float64) {
	out := harness.Finish(b, harness.PostgresTool(b, "pgbench", args...)).Want(b, 0).Stdout
	if count := regexp.MustCompile(`actually processed: (\d+)`).FindStringSubmatch(out); count != nil {
		return must(strconv.ParseFloat(count[1], 64))(b)
	}
	return 0
}

// Neither side has TLS. Each round waits for the tables, so that the relay pays for all of its own rows.
func BenchmarkRelayStatements(b *testing.B) {
	const rounds, seconds = 4, 3
	r, _ := benchRelay(b, false)
	pooler := harness.Pooler(b, r.Upstream, "transaction")
	pgbench(b, "-i", r.Upstream)
	var through, pooled, rows float64
	for range rounds {
		pooled += pgbench(b, "-S", "-n", "-c32", "-j2", fmt.Sprint("-T", seconds), pooler)
		through += pgbench(b, "-S", "-n", "-c32", "-j2", fmt.Sprint("-T", seconds), r.url())
		eventually(b, func() error {
			rows = float64(*must(r.admin.List(b.Context(), client.Filter{}))(b).Sessions[0].UseCount)
			return errIf(rows < through, "%v rows of %v", rows, through)
		})
	}
	report(b, "relay/pgbouncer", through, pooled)
	b.ReportMetric(through/rounds/seconds, "statements/s")

	conn, direct, log := r.open(), r.Direct(), r.Log()
	stray := events.Message{Subject: events.GateSubject("bench", "0"), Body: make([]byte, 500)}
	added := medianOf(2000, func() { check(b, sql(conn, "SELECT 1")) }) - medianOf(2000, func() { check(b, sql(direct, "SELECT 1")) })
	report(b, "added/append", added, medianOf(2000, func() { must(log.AppendUnguarded(b.Context(), stray))(b) }))
}

// repeated is an endless stream of one block.
type repeated struct {
	block []byte
	at    int
}

func (r *repeated) Read(b []byte) (int, error) {
	n := copy(b, r.block[r.at:])
	r.at = (r.at + n) % len(r.block)
	return n, nil
}

// The rows are 128 bytes each, in an unlogged table, which is the server's fastest.
func BenchmarkRelayCopy(b *testing.B) {
	r, service := benchRelay(b, false)
	direct, conn := r.Direct(), r.open()
	block := bytes.Repeat([]byte("7\t"+strings.Repeat("x", 125)+"\n"), 1<<10)
	check(b, sql(direct, "CREATE UNLOGGED TABLE t (id int, name text) WITH (autovacuum_enabled = false)"))
	in := func(c *pgx.Conn) time.Duration {
		check(b, sql(direct, "TRUNCATE t"))
		return timed(func() {
			must(c.PgConn().CopyFrom(context.Background(), io.LimitReader(&repeated{block: block}, 1<<30), "COPY t FROM STDIN"))(b)
		})
	}
	out := func(c *pgx.Conn) time.Duration {
		return timed(func() { must(c.PgConn().CopyTo(context.Background(), io.Discard, "COPY t TO STDOUT"))(b) })
	}
	before := memory(b, service.Cmd.Process, "VmRSS")
	report(b, "in-relay/direct", in(direct), in(conn))
	out(direct) // the first reading also writes
	report(b, "out-relay/direct", out(direct), out(conn))
	report(b, "more-memory/64MiB", memory(b, service.Cmd.Process, "VmHWM")-before, 64*mebibyte)
}

// The clients use TLS, and each has run a statement with a large answer. The gate has a process of its own, and the upstream is a pooler.
func BenchmarkRelayIdle(b *testing.B) {
	const connections, period = 1000, 10 * time.Second
	r := newRelayed(b, harness.NewTarget(b, harness.Pooler(b, harness.Database(b), "transaction")), options{Manual: true, Unchecked: true})
	r.Spawn(events.API, events.Alerter, events.Granter, events.Projector)
	link := harness.NewCountingLink(b, r.NATS().URL)
	gate := r.SpawnVia(link.Addr(), events.Gate)
	r.grant()
	check(b, r.open().Close(b.Context()))
	traffic := func() float64 {
		time.Sleep(period + 5*time.Second) // the last checkpoint comes and goes
		before := link.Bytes()
		time.Sleep(period)
		return float64(link.Bytes() - before)
	}
	quiet, before := traffic(), memory(b, gate.Cmd.Process, "VmRSS")
	for range connections {
		check(b, sql(r.open(), "SELECT repeat('x', 100000)"))
	}
	report(b, "nats-bytes/with-none", traffic(), quiet)
	report(b, "each/128KiB", (memory(b, gate.Cmd.Process, "VmRSS")-before)/connections, 128<<10)
}

// The time runs from sending the revoke until 80 clients have been told, and the server has ended their statements, which catch a cancel.
func BenchmarkRelayRevoke(b *testing.B) {
	r, _ := benchRelay(b, true)
	direct := r.Direct()
	const connections = 80
	var worst time.Duration
	for range 10 {
		r.Access = r.admin.Granted()
		ended := make(chan error, connections)
		for range connections {
			conn := r.open()
			go func() { ended <- sql(conn, stubborn) }()
		}
		awaitValue(b, direct, sleepers, fmt.Sprint(connections))
		worst = max(worst, timed(func() {
			r.revoke()
			for range connections {
				wantPgError(b, <-ended, "28000")
			}
			awaitValue(b, direct, relayedBackends, "0")
		}))
	}
	report(b, "worst/1s", worst, time.Second)
}
