// Package test drives whole installations as their users do.
package test

import (
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/test/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

const (
	sessions = "/v1/admin/break-glass"
	alice    = "admin@example.com"
	bob      = "second@example.com"
)

type options = harness.Options

var (
	ask         = harness.Ask
	check       = harness.Check
	eventually  = harness.Eventually
	wantProblem = harness.WantProblem
)

// shortTimeout is for a test that must wait for an alert's deadline, and needs other things to happen before it.
var shortTimeout = fmt.Sprintf("timeout = %q", harness.Leeway)

func start(t *testing.T, o options) *harness.World {
	t.Helper()
	t.Parallel()
	return harness.Start(t, o)
}

// startAlone is for a test that keeps both cores busy, and would make the others miss their deadlines.
func startAlone(t *testing.T, o options) *harness.World {
	t.Helper()
	return harness.Start(t, o)
}

// A worldWithGrant is what the fixtures for all kinds of target share.
type worldWithGrant struct {
	*harness.World
	client.Access
	admin *harness.Person
}

func (w *worldWithGrant) grant() {
	w.admin = w.Admin(alice)
	w.Access = w.admin.Granted()
}

func (w worldWithGrant) revoke() {
	must(w.admin.Revoke(w.T.Context(), w.SessionID, "not expected"))(w.T)
}

// These mostly wait for timers, and would miss their deadlines on a busy machine. So only they run beside each other.
func TestOnAQuietMachine(t *testing.T) {
	room := make(chan struct{}, 3)
	for _, test := range []struct {
		name string
		run  func(*testing.T)
	}{
		{"HostCommandsWaitOutAnElection", testHostCommandsWaitOutAnElection},
		{"GateWithACutOffLeaderPassesNothingAfterARevoke", testGateWithACutOffLeaderPassesNothingAfterARevoke},
		{"ClusterMendsADamagedNode", testClusterMendsADamagedNode},
		{"RevokeJustAfterAnElectionOutlastsTheOldLeadersLease", testRevokeJustAfterAnElectionOutlastsTheOldLeadersLease},
		{"ConnectionSurvivesAnElection", testConnectionSurvivesAnElection},
		{"ShellSurvivesAnElection", testShellSurvivesAnElection},
		{"ComposeAsPlainProcesses", testComposeAsPlainProcesses},
		{"AnOutageOfManyTargetsMakesOneMessage", testAnOutageOfManyTargetsMakesOneMessage},
	} {
		t.Run(test.name, func(t *testing.T) {
			t.Parallel()
			room <- struct{}{}
			t.Cleanup(func() { <-room })
			test.run(t)
		})
	}
}

func must[T any](v T, err error) func(testing.TB) T { return harness.Must(v, err) }

func errOf[T any](_ T, err error) error { return err }

func equal[T any](t testing.TB, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, want %+v", got, want)
	}
}

func contains(t testing.TB, s string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(s, word) {
			t.Fatalf("%.200q is not in:\n%.3000s", word, s)
		}
	}
}

func lacks(t testing.TB, s string, words ...string) {
	t.Helper()
	for _, word := range words {
		if strings.Contains(s, word) {
			t.Fatalf("%q is in:\n%.3000s", word, s)
		}
	}
}
