package test

import (
	"bytes"
	"fmt"
	"os/exec"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/harness"
)

type cost struct {
	wall, cpu time.Duration
	peak      float64
}

// costs is what one size of log takes.
type costs struct {
	commands    map[string]cost
	filters     map[string]time.Duration
	copy, ready time.Duration
	idle        float64
}

func measureHistory(b *testing.B, sessions int) costs {
	ctx, c := b.Context(), costs{commands: map[string]cost{}, filters: map[string]time.Duration{}}
	w := harness.Start(b, options{Manual: true, OwnNATS: true, PostgresURL: harness.Database(b), Unchecked: true})
	admin := w.User(alice, "platform-admins")
	admin.Fill(sessions)

	path := filepath.Join(b.TempDir(), "log.jsonl")
	for _, args := range [][]string{{"export", "--out", path}, {"verify", path}, {"rebuild"}} {
		cmd := harness.Command(b, append(args, "--config", w.ConfigFile())...)
		var peak float64
		wall := timed(func() { peak = runWatchingMemory(b, cmd) })
		c.commands[args[0]] = cost{wall, cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime(), peak}
	}

	db := w.SQL()
	for _, table := range []string{"rbac_break_glass_sessions", "rbac_break_glass_uses"} {
		var rows bytes.Buffer
		must(db.PgConn().CopyTo(ctx, &rows, "COPY "+table+" TO STDOUT"))(b)
		must(db.Exec(ctx, "TRUNCATE "+table))(b)
		c.copy += timed(func() { must(db.PgConn().CopyFrom(ctx, &rows, "COPY "+table+" FROM STDIN"))(b) })
	}
	must(db.Exec(ctx, "VACUUM ANALYZE"))(b)

	var process *harness.Process
	c.ready = timed(func() {
		for process = w.Launch(events.Roles()...); process.Ready() != nil; {
			time.Sleep(5 * time.Millisecond)
		}
	})
	time.Sleep(20 * time.Second) // the first checkpoint reads the whole log; then the process is idle
	c.idle = memory(b, process.Cmd.Process, "VmRSS")

	then := time.Now().Add(-500 * 10 * time.Minute)
	for name, f := range map[string]client.Filter{
		"none": {}, "status": {Status: "revoked"}, "no-status": {Status: "expired"}, "actor": {Actor: alice}, "no-actor": {Actor: bob},
		"incident": {IncidentRef: "inc-500"}, "scope": {Scope: "org"}, "word": {Query: "database"}, "rare-word": {Query: "shard-500-x"},
		"since": {Since: then}, "until": {Until: then}, "at": {At: then}, "active-at": {At: then, Status: "active"}, "unreviewed": {Unreviewed: true},
	} {
		c.filters[name] = medianOf(101, func() { must(admin.List(ctx, f))(b) })
	}
	check(b, process.Cmd.Process.Signal(syscall.SIGTERM))
	return c
}

// runWatchingMemory returns the command's peak. The figure that wait gives would include this process's own.
func runWatchingMemory(b *testing.B, cmd *exec.Cmd) (peak float64) {
	cmd.Stderr = new(harness.Logs)
	check(b, cmd.Start())
	ended := make(chan error)
	go func() { ended <- cmd.Wait() }()
	for {
		select {
		case err := <-ended:
			if err != nil {
				b.Fatal(err, cmd.Stderr)
			}
			return peak
		case <-time.After(20 * time.Millisecond):
			peak = max(peak, memory(b, cmd.Process, "VmHWM"))
		}
	}
}

// 10,000 sessions and 1,000,000 uses, beside a tenth of that.
func BenchmarkHistory(b *testing.B) {
	small, large := measureHistory(b, 1000), measureHistory(b, 10_000)
	for name, c := range large.commands {
		report(b, name+"-10x/1x", c.wall, small.commands[name].wall)
		report(b, name+"-peak/256MiB", c.peak, 256*mebibyte)
		b.ReportMetric(c.wall.Seconds(), name+"-s")
	}
	verify := large.commands["verify"]
	report(b, "verify-cpu/all-cores", verify.cpu, verify.wall*time.Duration(runtime.NumCPU()))
	report(b, "rebuild/COPY", large.commands["rebuild"].wall, large.copy)
	report(b, "ready-10x/1x", large.ready, small.ready)
	b.ReportMetric(large.ready.Seconds(), "ready-s")
	report(b, "idle/150MiB", large.idle, 150*mebibyte)
	for name, took := range large.filters {
		report(b, fmt.Sprintf("list-%s-10x/1x", name), took, small.filters[name])
	}
}

// measureCrowd returns the memory of an idle process that owes 50 follow-ups for each person, and the time of each page.
func measureCrowd(b *testing.B, people int) (idle float64, pages map[string]time.Duration) {
	w := harness.Start(b, options{Manual: true, OwnNATS: true, PostgresURL: harness.Database(b), Unchecked: true, Policy: fourEyes("")})
	askID := w.FillUntold(people)
	process := w.Spawn(events.Roles()...)
	w.AwaitMetrics(w.URL, "projector_lag 0")
	must(w.SQL().Exec(b.Context(), "VACUUM ANALYZE"))(b)
	time.Sleep(20 * time.Second) // as in measureHistory
	idle, pages = memory(b, process.Cmd.Process, "VmRSS"), map[string]time.Duration{}

	visitor := w.User("person-0@example.com", "platform-admins", "security", "leads", "key-admins")
	for name, path := range map[string]string{
		"sessions": "/sessions", "request": "/request", "reviews": "/reviews", "passkeys": "/passkeys", "admin": "/admin",
		"session": "/sessions/" + must(visitor.List(b.Context(), client.Filter{}))(b).Sessions[0].SessionID, "incident": "/incidents/INC-500", "ask": "/asks/" + askID,
	} {
		pages[name] = medianOf(101, func() { equal(b, visitor.Send("GET", path, "").Status, 200) })
	}
	process.Kill()
	return idle, pages
}

// 10,000 sessions, 10,000 asks, 1,000 people and 50,000 follow-ups owed, beside a tenth of that.
func BenchmarkHistoryOfACrowd(b *testing.B) {
	_, small := measureCrowd(b, 100)
	idle, large := measureCrowd(b, 1000)
	report(b, "idle/256MiB", idle, 256*mebibyte)
	for name, took := range large {
		report(b, name+"-page-10x/1x", took, small[name])
	}
}
