package postgres

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/relay"
)

// A backend is one process of the upstream.
type backend struct {
	address  net.Addr
	database string
	pid      uint32
	secret   []byte
}

// A terminator ends backends at one address of the upstream, from a connection of its own.
// Closing a backend's connection would let its write commit, and a cancel can be caught.
type terminator struct {
	upstream *Config
	address  net.Addr

	// mu is held for a whole round, so nobody lets go of their locks before those who wait for them are ended.
	mu sync.Mutex
	// conns has a termination for each that a round has dealt with.
	conns map[*conn]*termination
	// spare is logged in ahead of need: by then the server may be full, or the password changed.
	spare *pgconn.PgConn
}

// A termination has an error if the backend could not be terminated.
type termination struct{ err error }

var errNoSuchProcess = errors.New("the server has no such process, as when a pooler is in between")

func (t *target) terminatorAt(address net.Addr) *terminator {
	found, _ := t.terminators.LoadOrStore(address.String(), &terminator{upstream: t.upstream, address: address, conns: map[*conn]*termination{}})
	return found.(*terminator)
}

func (t *terminator) add(s *conn) {
	t.mu.Lock()
	t.conns[s] = nil
	isFirst := len(t.conns) == 1
	t.mu.Unlock()
	if !isFirst {
		return
	}
	ctx, cancel := context.WithTimeout(s.ctx, 2*time.Second)
	defer cancel()
	// In the holder's own database it would stand in the way of dropping that.
	if conn, err := t.logIn(ctx, t.upstream.defaultDatabase()); err == nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.replaceSpare(conn)
	}
}

func (t *terminator) remove(s *conn) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.conns, s)
	if len(t.conns) == 0 {
		t.replaceSpare(nil)
	}
}

func (t *terminator) replaceSpare(conn *pgconn.PgConn) {
	if t.spare != nil {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_ = t.spare.Close(ctx) // it is closed either way
	}
	t.spare = conn
}

func (t *terminator) logIn(ctx context.Context, database string) (*pgconn.PgConn, error) {
	config, err := t.upstream.loginConfig()
	if err != nil {
		return nil, err
	}
	config.Database, config.RuntimeParams["application_name"] = database, "breakglass:terminator"
	config.DialFunc = func(ctx context.Context, _, _ string) (net.Conn, error) {
		return t.upstream.site.Dialer.DialContext(ctx, t.address.Network(), t.address.String())
	}
	return pgconn.ConnectConfig(ctx, config)
}

// end returns once s may be closed. The first to come deals with all that have ended, in one round.
// After an error, its statement has only been cancelled.
func (t *terminator) end(s *conn) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.conns[s] == nil {
		t.round(s.backend.database)
	}
	return t.conns[s].err
}

// endAgain is for a statement that only its grant's end can identify, and that was running before that end.
func (t *terminator) endAgain(s *conn) error {
	t.mu.Lock()
	t.conns[s] = nil
	t.mu.Unlock()
	return t.end(s)
}

func (s *conn) grantHasEnded() bool {
	isEnd := func(why error) bool {
		code := refusal.CodeOf(why)
		return code == refusal.GrantRevoked || code == refusal.GrantExpired
	}
	return isEnd(context.Cause(s.ctx)) || isEnd(s.relayConn.CheckCached())
}

func (t *terminator) round(database string) {
	running, endedGrants := map[string]*conn{}, map[string]bool{}
	for s, f := range t.conns {
		if f != nil || s.relayConn.Err() == nil {
			continue
		}
		t.conns[s] = new(termination)
		if s.runningStep() != nil {
			running[fmt.Sprint(int32(s.backend.pid))] = s
			t.conns[s].err = relay.ErrPanic // this stands only if the round never finishes
		}
		if s.grantHasEnded() {
			endedGrants[s.applicationName()] = true
		}
	}
	if len(running)+len(endedGrants) == 0 {
		return
	}
	terminated, err := t.terminate(database, slices.Collect(maps.Keys(running)), slices.Collect(maps.Keys(endedGrants)))
	if err == nil {
		err = errNoSuchProcess
	}
	var cancelling sync.WaitGroup
	defer cancelling.Wait()
	for pid, s := range running {
		t.conns[s].err = nil
		if !slices.Contains(terminated, pid) {
			t.conns[s].err = err
			cancelling.Go(s.relayConn.Guard(func() { t.upstream.cancel(s.backend) }))
		}
	}
}

// terminate logs in anew if the spare connection has failed.
func (t *terminator) terminate(database string, pids, applications []string) ([]string, error) {
	if t.spare != nil {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		if terminated, err := signal(ctx, t.spare, pids, applications); err == nil {
			return terminated, nil
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	conn, err := t.logIn(ctx, database)
	t.replaceSpare(conn)
	if err != nil {
		return nil, explain(err)
	}
	terminated, err := signal(ctx, conn, pids, applications)
	return terminated, explain(err)
}

// signal terminates these backends, and any of these applications that waits for a lock: it may have come by another gate, which has yet to act.
// A pooler makes up its process ids. So if the server has none of them, it terminates the applications' active backends.
func signal(ctx context.Context, conn *pgconn.PgConn, pids, applications []string) (terminated []string, err error) {
	const ownSettings = "SET LOCAL statement_timeout = 0; SET LOCAL search_path = pg_catalog;" // the holder may have changed the role's
	results, err := conn.Exec(ctx, ownSettings+fmt.Sprintf(`
		SELECT pid, CASE WHEN wait_event_type = 'Lock' THEN array_to_string(pg_blocking_pids(pid), ' ') END FROM pg_stat_activity
		WHERE usename = session_user AND (pid = ANY ('{%[1]s}') OR (application_name = ANY ('{%[2]s}') AND (wait_event_type = 'Lock'
			OR (state = 'active' AND '%[1]s' <> '' AND NOT EXISTS (SELECT FROM pg_stat_activity WHERE pid = ANY ('{%[1]s}'))))))`,
		strings.Join(pids, ","), strings.Join(applications, ","))).ReadAll()
	if err != nil {
		return nil, err
	}
	blockers := map[string][]string{}
	for _, row := range results[len(results)-1].Rows {
		blockers[string(row[0])] = strings.Fields(string(row[1]))
	}
	terminated = waitersFirst(blockers)
	return terminated, conn.Exec(ctx, ownSettings+fmt.Sprintf("SELECT pg_terminate_backend(pid) FROM unnest('{%s}'::int[]) AS pid", strings.Join(terminated, ","))).Close()
}

// waitersFirst puts each backend before those that it waits for, whose end would let it go on and commit.
func waitersFirst(blockers map[string][]string) (order []string) {
	var visit func(pid string)
	visit = func(pid string) {
		if its, unvisited := blockers[pid]; unvisited {
			delete(blockers, pid)
			for _, blocker := range its {
				visit(blocker)
			}
			order = append(order, pid)
		}
	}
	for pid := range blockers {
		visit(pid)
	}
	slices.Reverse(order)
	return order
}
