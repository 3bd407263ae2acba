package test

import (
	"testing"

	"golang.org/x/sys/unix"

	"github.com/breakglass/breakglass/events"
)

// A limit on the size of its files fails a process's writes as a full disk does, and takes no privilege.
func TestAFullDiskIsReportedAndRecoveredFrom(t *testing.T) {
	w := start(t, options{Manual: true, OwnNATS: true})
	service := w.Spawn(events.Roles()...)
	admin := w.Admin(alice)
	access := admin.Granted()
	w.AwaitMetrics(w.URL, "notices_owed 0")

	var roomy unix.Rlimit
	check(t, unix.Getrlimit(unix.RLIMIT_FSIZE, &roomy))
	check(t, unix.Prlimit(service.Cmd.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: 1, Max: roomy.Max}, nil))
	wantProblem(t, w.Use(access.Token).Err(), 503, "unavailable")
	check(t, unix.Prlimit(service.Cmd.Process.Pid, unix.RLIMIT_FSIZE, &roomy, nil))
	wantProblem(t, admin.Send("GET", "/readyz", "").Err(), 503, "unavailable", "cannot store events", "file too large")
	w.Host("doctor").Want(t, 1, "cannot store events")
	awaitOnBoth(w, "cannot write to its log", "file too large")

	_ = service.Cmd.Wait()
	equal(t, service.Cmd.ProcessState.ExitCode(), 1)
	service.Kill()
	w.Leave()
	w.Spawn(events.Roles()...)
	must(admin.Revoke(t.Context(), access.SessionID, "not expected"))(t)
	wantProblem(t, w.Use(access.Token).Err(), 403, "grant_revoked")
}
