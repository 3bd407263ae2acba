package test

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/harness"
)

// withFleet puts a real sshd behind the gates. Each has a port of its own.
func withFleet(t *testing.T, top *harness.Topology, gates ...string) (host *harness.Fleet, ports []int) {
	host = harness.NewFleet(t, harness.Accounts(t)[0])
	for _, gate := range slices.Backward(gates) {
		host.GatePort = harness.Port(t)
		ports = slices.Insert(ports, 0, host.GatePort)
		top.AddSettings(host.Settings(), gate)
	}
	top.AddSettings(host.Settings(), "api-1", "api-2")
	for _, name := range []string{"ssh-fleet-ca", "ssh-fleet-host"} {
		harness.Finish(t, harness.CommandOf(t, "ssh-keygen", "-q", "-N", "", "-t", "ed25519", "-f", filepath.Join(top.Volume("gate-secrets"), name))).Want(t, 0)
	}
	check(t, os.WriteFile(filepath.Join(top.Volume("api-secrets"), "ssh-fleet-host.pub"), []byte(top.Secret("gate", "ssh-fleet-host.pub")), 0o600))
	host.Trust(top.Volume("gate-secrets"), "")
	return host, ports
}

// strandedShell opens a terminal that shows nothing, through a gate that reaches no node but the log's leader.
func strandedShell(t *testing.T) (top *harness.Topology, leader string, f fleet, shell *harness.Running) {
	top, roles := harness.NewTopology(t, true), []string{"api-1", "alerter-1", "granter-1", "gate-1"}
	top.AddLinks()
	host, _ := withFleet(t, top, "gate-1")
	top.Up(slices.Concat(harness.NATSNodes, roles, []string{"front"})...)
	top.Healthy(roles...)
	admin, leader := top.OnCall(), top.Leader()
	top.Confine("gate-1", leader)
	f = fleet{worldWithGrant{World: top.World, admin: admin, Access: admin.Granted()}, host}
	eventually(t, func() error {
		return errIf(f.run("ssh", "", f.remote(), "true").Exit != 0, "the gate is not ready yet")
	})
	shell = f.shell()
	shell.Type("stty -echo; PS1=; echo re''ady", "ready")
	return top, leader, f, shell
}

// A leader that has been cut off goes on answering reads for some seconds after the others have chosen a new one.
func testGateWithACutOffLeaderPassesNothingAfterARevoke(t *testing.T) {
	top, leader, f, shell := strandedShell(t)
	top.Links["api-1"][slices.Index(harness.NATSNodes, leader)].Cut()
	mend := top.Part(leader, harness.Inward, harness.Outward)
	eventually(t, func() error { return errOf(f.admin.Revoke(t.Context(), f.SessionID, "not expected")) })
	shell.Type("touch "+f.host.Path("late"), "nothing passes unrecorded")
	equal(t, exists(f.host.Path("late")), false)
	// The others were not told to leave that node, and find their own way to the majority.
	eventually(t, func() error { return errOf(f.admin.Start(t.Context(), ask)) })
	mend()
	contains(t, shell.Result().Stdout, "breakglass: ")
	equal(t, exists(f.host.Path("late")), false)
}

// With one link cut, a node can be elected by another that the old leader has only just heard from. Here it is asked to step down instead.
func testRevokeJustAfterAnElectionOutlastsTheOldLeadersLease(t *testing.T) {
	top, leader, f, _ := strandedShell(t)
	began := time.Now()
	eventually(t, func() error {
		_, err := top.Conn().JS.Conn().Request("$JS.API.STREAM.LEADER.STEPDOWN."+events.Stream, nil, time.Second)
		return errors.Join(err, errIf(top.Leader() == leader, "it still leads"))
	})
	must(via(top.At("api-1", 8080), f.admin).Revoke(t.Context(), f.SessionID, "not expected"))(t)
	if took := time.Since(began); took < 3500*time.Millisecond {
		t.Errorf("the revoke was answered %v after the old leader's time, and a gate may believe that one for 3.5 s", took)
	}
}
