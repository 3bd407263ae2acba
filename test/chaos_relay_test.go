package test

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"maps"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/crypto/ssh"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/test/harness"
)

// stormTargets are two databases and a host behind both gates. Whatever runs on them leaves its mark there.
type stormTargets struct {
	databases []*harness.Target
	mysql     []*harness.MySQL
	host      *harness.Fleet
	hostPorts []int
}

var mark = regexp.MustCompile(`mark_[a-z0-9]{26}`)

func addTargets(t *testing.T, top *harness.Topology) (targets stormTargets) {
	first := harness.NewTarget(t, "")
	check(t, sql(first.Direct(), "CREATE TABLE marks (mark text)"))
	targets.databases = []*harness.Target{first, harness.NewTarget(t, first.Upstream)}
	billing := harness.NewMySQL(t)
	check(t, runSQL(billing.Direct(), "CREATE TABLE marks (mark text)"))
	atSecondGate := *billing
	atSecondGate.Port = harness.Port(t)
	targets.mysql = []*harness.MySQL{billing, &atSecondGate}
	for i, db := range targets.databases {
		top.AddSettings(db.Settings()+targets.mysql[i].Settings(), fmt.Sprint("gate-", i+1))
	}
	targets.host, targets.hostPorts = withFleet(t, top, "gate-1", "gate-2")
	return targets
}

// send notes each piece of work before it leaves, until one fails or the connection has done its share.
func (s *storm) send(ctx context.Context, access client.Access, typed bool, gap time.Duration, do func(mark string) error) {
	s.note(func(*harness.Observed) { s.relayed[access]++ })
	defer s.note(func(*harness.Observed) { s.relayed[access]-- })
	for until := time.Now().Add(20 * time.Second); time.Now().Before(until) && s.pause(ctx, gap); {
		work := harness.SeenWork{Session: access.SessionID, Mark: "mark_" + strings.ToLower(rand.Text()), Typed: typed, Began: time.Now()}
		s.note(func(o *harness.Observed) { o.Sent = append(o.Sent, work) })
		if do(work.Mark) != nil {
			return
		}
	}
}

// revokeRelayed ends every grant that has a connection open, so that a gate which is cut off has some whose end it has not heard of.
func (s *storm) revokeRelayed(ctx context.Context) {
	var revokes sync.WaitGroup
	defer revokes.Wait()
	s.note(func(*harness.Observed) {
		maps.DeleteFunc(s.relayed, func(_ client.Access, n int) bool { return n == 0 })
		for access := range s.relayed {
			revokes.Go(func() { _ = s.revoke(ctx, s.apis[0], access) })
		}
	})
}

// keepRevokingRelayed has some revoke land just after the election, whenever that comes.
func (s *storm) keepRevokingRelayed(ctx context.Context) (stop func()) {
	ctx, stop = context.WithCancel(ctx)
	go func() {
		for wait.For(ctx, 2*time.Second) {
			s.revokeRelayed(ctx)
		}
	}()
	return stop
}

// loadWithRelays keeps a database connection, commands and a terminal going at each gate, on grants that are being revoked.
func (s *storm) loadWithRelays(ctx context.Context, wg *sync.WaitGroup, targets stormTargets) {
	again := func(connect func(client.Access)) {
		wg.Go(func() {
			for wait.For(ctx, 500*time.Millisecond) {
				if access, ok := s.recent(); ok {
					connect(access)
				}
			}
		})
	}
	marks := targets.host.Path("marks")
	for i, db := range targets.databases {
		again(func(access client.Access) {
			conn, err := pgx.Connect(ctx, db.URL(access.Token)+"&connect_timeout=5"+unprepared)
			if err != nil {
				return
			}
			defer conn.Close(ctx)
			s.send(ctx, access, false, 200*time.Millisecond, func(mark string) error {
				insert := fmt.Sprintf("INSERT INTO marks AS %s VALUES ('%[1]s')", mark)
				if isPipelined := mark[len(mark)-1]%2 == 0; isPipelined {
					return conn.SendBatch(ctx, batchOf("SELECT 1", insert, "SELECT 2", "SELECT 3")).Close()
				}
				return conn.PgConn().Exec(ctx, insert).Close()
			})
		})
		again(func(access client.Access) {
			conn, err := targets.mysql[i].Dial(access.Token)
			if err != nil {
				return
			}
			defer conn.Close()
			s.send(ctx, access, false, 400*time.Millisecond, func(mark string) error {
				return errOf(conn.ExecContext(ctx, fmt.Sprintf("INSERT INTO marks SELECT '%s' AS %[1]s", mark)))
			})
		})
		again(func(access client.Access) {
			conn, err := targets.host.TryDial(targets.hostPorts[i], access.Token)
			if err != nil {
				return
			}
			defer conn.Close()
			defer context.AfterFunc(ctx, func() { conn.Close() })()
			var both sync.WaitGroup
			defer both.Wait()
			both.Go(func() { s.typeAt(ctx, conn, access, targets.host.Path("typed")) })
			s.send(ctx, access, false, time.Second, func(mark string) error {
				command, err := conn.NewSession()
				if err != nil {
					return err
				}
				defer command.Close()
				return command.Run(fmt.Sprintf("%s 2>/dev/null || echo %[1]s >> %s", mark, marks))
			})
		})
	}
}

// typeAt has the terminal show nothing, so that only the gate's checks with the log stand between the keys and the host.
func (s *storm) typeAt(ctx context.Context, conn *ssh.Client, access client.Access, marks string) {
	terminal, err := conn.NewSession()
	if err != nil {
		return
	}
	defer terminal.Close()
	keys, _ := terminal.StdinPipe() // it fails only once started
	if terminal.RequestPty("dumb", 24, 80, ssh.TerminalModes{ssh.ECHO: 0}) == nil && terminal.Start("cat >> "+marks) == nil {
		s.send(ctx, access, true, 200*time.Millisecond, func(mark string) error { return errOf(io.WriteString(keys, mark+"\n")) })
	}
}

func (targets stormTargets) observe(t *testing.T, top *harness.Topology, o *harness.Observed) {
	for _, marks := range []string{
		harness.Value(t, targets.databases[0].Direct(), "SELECT string_agg(mark, ' ') FROM marks"),
		targets.mysql[0].Value("SET group_concat_max_len = 60000000; SELECT group_concat(mark) FROM marks"),
		read(t, targets.host.Path("marks")), read(t, targets.host.Path("typed")),
	} {
		contains(t, marks, "mark_")
		o.Ran = append(o.Ran, mark.FindAllString(marks, -1)...)
	}
	stream := must(top.Conn().JS.Stream(t.Context(), "BREAKGLASS_RECORDINGS"))(t)
	parts := must(must(stream.OrderedConsumer(t.Context(), jetstream.OrderedConsumerConfig{}))(t).Messages())(t)
	defer parts.Stop()
	for left := stream.CachedInfo().State.Msgs; left > 0; left-- {
		o.Recorded = append(o.Recorded, mark.FindAllString(string(must(parts.Next())(t).Data()), -1)...)
	}
}
