package test

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/harness"
)

// processorTime returns how much a process has used, in all.
func processorTime(b *testing.B, p *os.Process) time.Duration {
	_, rest, _ := strings.Cut(read(b, fmt.Sprintf("/proc/%d/stat", p.Pid)), ") ")
	var user, system time.Duration
	must(fmt.Sscan(strings.Join(strings.Fields(rest)[11:13], " "), &user, &system))(b)
	return (user + system) * 10 * time.Millisecond
}

// All the targets are one real Postgres, behind one port with TLS. Each check is a login with SCRAM.
func BenchmarkManyTargets(b *testing.B) {
	db, alone := harness.NewTarget(b, ""), harness.NewTarget(b, "")
	alone.Upstream = db.Upstream
	sections := func(n int) (all string) {
		for i := range n - 2 {
			all += strings.Replace(db.Settings(), harness.TargetName, fmt.Sprint("db-", i), 1)
		}
		return all + db.Settings() + strings.Replace(alone.Settings(), harness.TargetName, "alone", 1)
	}
	w := harness.Start(b, options{Manual: true, OwnNATS: true})
	service := w.Spawn(events.Roles()...)
	measure := func(n int) (starting, reloading time.Duration) {
		settings, starts := sections(n), make([]time.Duration, 5)
		w.SetSections(settings)
		for i := range starts {
			service.Kill()
			starts[i] = timed(func() { service = w.Spawn(events.Roles()...) })
		}
		return median(starts), medianOf(9, func() { contains(b, w.Reload(service, settings), "reloaded the targets") })
	}
	fewStarting, fewReloading := measure(30)
	manyStarting, manyReloading := measure(300)
	report(b, "start-300/30", manyStarting, fewStarting)
	report(b, "reload-300/30", manyReloading, fewReloading)

	before := processorTime(b, service.Cmd.Process)
	time.Sleep(time.Minute) // one round of checks
	report(b, "idle/core", processorTime(b, service.Cmd.Process)-before, time.Minute)

	token := w.Admin(alice).Granted().Token
	shared, own := db.Connect(token), harness.Connect(b, strings.Replace(alone.URL(token), harness.TargetName, "alone", 1))
	var onShared, onOwn []time.Duration
	for range 2000 {
		onShared = append(onShared, timed(func() { check(b, sql(shared, "SELECT 1")) }))
		onOwn = append(onOwn, timed(func() { check(b, sql(own, "SELECT 1")) }))
	}
	report(b, "shared-port/own", median(onShared), median(onOwn))
}
