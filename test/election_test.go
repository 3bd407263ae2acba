package test

import (
	"log/slog"
	"path/filepath"
	"testing"

	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/test/harness"
)

// One node of three cannot elect a leader, so each command is certain to meet an election.
func testHostCommandsWaitOutAnElection(t *testing.T) {
	top, backup := harness.NewTopology(t, true), filepath.Join(t.TempDir(), "backup.gz")
	duringElection := func(args ...string) harness.Result {
		t.Helper()
		top.Up("nats-1")
		eventually(t, func() error {
			conn, err := broker.Visit(top.As("operator"), "", slog.New(slog.DiscardHandler))
			if err == nil {
				conn.Close()
			}
			return err
		})
		command := harness.Begin(t, top.Command("operator", args...))
		command.Shows("Waiting up to 45s for the NATS cluster to elect a leader for stream BREAKGLASS.")
		top.Up("nats-2", "nats-3")
		return command.Result()
	}
	stopNATS := func() {
		for _, node := range harness.NATSNodes {
			top.Stop(node)
		}
	}

	top.Up(append([]string{"api-1"}, harness.NATSNodes...)...)
	top.Healthy("api-1")
	top.Stop("api-1")
	stopNATS()
	duringElection("backup", "--out", backup).Want(t, 0, "Saved")

	stopNATS()
	top.EmptyNATS()
	duringElection("restore", backup).Want(t, 0, "Restored")
}
