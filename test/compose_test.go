package test

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/test/harness"
)

// awaitRevoked wants the gate to say that a grant is revoked. While a NATS node is still catching up, the gate may
// first answer that it cannot record the use. It may never allow it.
func awaitRevoked(t *testing.T, gate string, access client.Access) {
	t.Helper()
	var err error
	eventually(t, func() error {
		err = use(gate, access.Token)
		return errIf(client.Code(err) == "unavailable", "%v", err)
	})
	wantProblem(t, err, 403, "grant_revoked")
}

func testComposeAsPlainProcesses(t *testing.T) {
	top, ctx := harness.NewTopology(t, false), t.Context()
	trusted := top.Secret("api", "trusted.json")
	lacks(t, harness.Finish(t, top.Command("provision")).Want(t, 0).Stderr, "Made")
	equal(t, top.Secret("api", "trusted.json"), trusted)
	for _, role := range events.Roles() {
		held := must(filepath.Glob(filepath.Join(top.Volume(string(role)+"-secrets"), "*.key")))(t)
		equal(t, len(held), 1)
		equal(t, filepath.Base(held[0]), string(role)+".key")
	}

	top.Up(slices.Concat([]string{"front"}, harness.RoleCopies, []string{"stand-ins"}, harness.NATSNodes)...) // what is needed most comes last
	top.Healthy(slices.Concat(harness.NATSNodes, harness.RoleCopies, []string{"front"})...)
	admin, gate := top.OnCall(), top.At("front", 8081)
	access := admin.Granted()
	eventually(t, func() error { return use(gate, access.Token, "X-Forwarded-For", "203.0.113.9") })
	must(admin.Revoke(ctx, access.SessionID, "done"))(t)
	awaitRevoked(t, gate, access)
	u := admin.AwaitUses(access.SessionID, 2)[0]
	equal(t, []string{u.Host, u.ClientIP}, []string{"admin.example.com", "203.0.113.9"})
	// Until the last follow-up is out, an alerter that is behind the log may report that none is owed.
	eventually(t, func() error {
		return errIf(strings.Count(top.Logs.String(), "closing summary") < 2, "the record is not sealed yet")
	})
	top.AwaitMetrics(top.At("alerter-2", 9090), `channel_up{channel="slack"} 1`, "notices_owed 0")
	for headline, copies := range map[string]int{"asks for 1 h": 2, "Granted: ": 1, "Revoked by": 1, "closing summary": 2, "fallback sign-in": 2} {
		equal(t, strings.Count(top.Logs.String(), headline), copies)
	}
	harness.Finish(t, top.Command("alerter-1", "doctor", "--roles", "alerter", "--send")).Want(t, 0, "3 replicas", "unknown", "accepted the test alert")
	harness.Finish(t, top.Command("granter-1", "doctor", "--roles", "granter")).Want(t, 0, "the leaders move to a node that reaches both")
	harness.Finish(t, top.Command("api-1", "doctor", "--roles", "api")).Want(t, 0, "1 account can get a grant")
	harness.Finish(t, top.Command("api-1", "backup", "--out", filepath.Join(t.TempDir(), "backup"))).Want(t, 0, "Saved")
	must(admin.SignInStatus(ctx))(t)
	lacks(t, top.Logs.String(), "Violation", top.Secret("api", "emergency-key"), top.Secret("api", "nats-password"), top.Secret("projector", "postgres-password"))

	for user, forbidden := range map[string]string{
		"api": "breakglass.gate.x.0", "alerter": "breakglass.system.checkpoint", "granter": "breakglass.person.x", "projector": "breakglass.session.x", "gate": "breakglass.session.x",
	} {
		conn := must(broker.Visit(top.As(user), "", slog.New(slog.DiscardHandler)))(t)
		nc := conn.JS.Conn()
		subjects := []string{forbidden, "$JS.API.STREAM.DELETE.BREAKGLASS", "$JS.API.STREAM.UPDATE.BREAKGLASS", "$JS.API.STREAM.PURGE.BREAKGLASS", "$JS.API.STREAM.MSG.DELETE.BREAKGLASS"}
		if user != "api" {
			subjects = append(subjects, "$KV.BREAKGLASS_SIGN_INS.x", "$JS.API.STREAM.MSG.GET.KV_BREAKGLASS_PASSWORDS")
		}
		for _, subject := range subjects {
			check(t, errors.Join(nc.Publish(subject, nil), nc.Flush()))
			contains(t, fmt.Sprint(nc.LastError()), "Permissions Violation", subject)
		}
		check(t, errors.Join(errOf(nc.SubscribeSync("_INBOX.>")), nc.Flush()))
		contains(t, fmt.Sprint(nc.LastError()), "Permissions Violation for Subscription")
		conn.Close()
	}
	contains(t, must(harness.Try("GET", top.At("nats-1", 8222)+"/varz", nil, ""))(t).Body, `"sync_always": true`, `"tls_required": true`)
}

func TestComposeFile(t *testing.T) {
	t.Parallel()
	var env []string
	for line := range strings.Lines(harness.ProjectFile(t, ".env.example")) {
		if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
			env = append(env, line)
		}
	}
	project := harness.LoadCompose(t, env...)
	equal(t, *project.Services["stand-ins"].Deploy.Replicas, 0)
	for _, name := range harness.RoleCopies {
		service, role := project.Services[name], name[:len(name)-2]
		equal(t, []string(service.Command), []string{"serve", "--roles", role})
		equal(t, service.Environment["SLACK_BOT_TOKEN"] != nil, role == "alerter")
		equal(t, fmt.Sprint(len(service.Volumes), service.Volumes[1].Source), "2"+role+"-secrets")
		contains(t, harness.ProjectFile(t, "deploy/prometheus/prometheus.yml"), name+":9090")
	}
	equal(t, *project.Services["alerter-1"].Environment["SLACK_BOT_TOKEN"], "xoxb-replace-me")
	for _, mount := range project.Services["provision"].Volumes {
		contains(t, harness.ProjectFile(t, "Dockerfile"), " "+filepath.Base(mount.Target))
	}
	harness.Finish(t, exec.Command(harness.Program(t, "promtool"), "check", "config", "../deploy/prometheus/prometheus.yml")).Want(t, 0)
}

func TestMoveFromTheEmbeddedStoreToACluster(t *testing.T) {
	w := startAlone(t, options{OwnNATS: true})
	access, path := w.Admin(alice).Granted(), filepath.Join(t.TempDir(), "backup.gz")
	w.Host("backup", "--out", path).Want(t, 0)

	top := harness.NewTopology(t, true)
	for _, path := range must(filepath.Glob(filepath.Join(string(w.KeysDir()), "*")))(t) {
		check(t, os.WriteFile(filepath.Join(top.Volume("operator-secrets"), filepath.Base(path)), []byte(read(t, path)), 0o600))
	}
	harness.Finish(t, top.Command("provision")).Want(t, 0)
	top.Up(harness.NATSNodes...)
	eventually(t, func() error {
		output, err := top.Command("operator", "restore", path).CombinedOutput()
		return errIf(err != nil, "%s", output)
	})
	harness.Finish(t, top.Command("operator", "keygen", "--replace", "gate")).Want(t, 0, "Made a new")
	harness.Finish(t, top.Command("provision")).Want(t, 0)
	equal(t, errOf(os.Stat(filepath.Join(top.Volume("operator-secrets"), "gate.key"))) != nil, true)
	top.Up("gate-1", "alerter-1", "projector-1")
	top.Healthy("gate-1", "projector-1")
	awaitRevoked(t, top.At("gate-1", 8080), access)
	top.Await(top.Postmark, "restored from a backup", alice+`: passkey "laptop"`)
	// There may be several uses, since one that the gate could not confirm may have been stored too.
	verified := harness.Finish(t, top.Command("projector-1", "verify")).Want(t, 0, "A restore is recorded", "up to sequence", "1 granted", "(0 allowed)")
	lacks(t, verified.Stdout, " 0 uses")
}

func testClusterMendsADamagedNode(t *testing.T) {
	top, roles := harness.NewTopology(t, false), []string{"api-1", "alerter-1", "granter-1", "projector-1", "gate-1"}
	top.Up(slices.Concat(harness.NATSNodes, roles, []string{"front", "stand-ins"})...)
	top.Healthy(roles...)
	admin := top.OnCall()
	revoked := admin.Granted()
	must(admin.Revoke(t.Context(), revoked.SessionID, "the real reason"))(t)
	admin.Granted()
	restartRoles := func() {
		for _, role := range roles {
			top.Kill(role)
		}
		top.Up(roles...)
	}

	bad := top.Leader()
	top.Stop(bad)
	block := filepath.Join(top.Volume(bad), "jetstream", "$G", "streams", events.Stream, "msgs", "1.blk")
	check(t, os.WriteFile(block, []byte(strings.Replace(read(t, block), "the real reason", "the real reasoo", 1)), 0o600))
	top.Up(bad)
	top.Healthy(bad)
	eventually(t, func() error {
		if top.Leader() == bad {
			return nil
		}
		_, err := top.Conn().JS.Conn().Request("$JS.API.STREAM.LEADER.STEPDOWN."+events.Stream, fmt.Appendf(nil, `{"placement":{"preferred":%q}}`, bad), time.Second)
		return errors.Join(err, errors.New("another node leads"))
	})
	restartRoles()
	eventually(t, func() error { // by the node that it happens to read from
		err := use(top.At("gate-1", 8080), revoked.Token)
		equal(t, err != nil, true)
		return errIf(client.Code(err) != "grant_revoked" && !strings.Contains(err.Error(), "damaged"), "%v", err)
	})

	top.Stop(bad)
	check(t, os.RemoveAll(filepath.Join(top.Volume(bad), "jetstream")))
	top.Up(bad)
	top.Healthy(bad)
	top.Leader()
	restartRoles()
	top.Healthy(roles...)
	awaitRevoked(t, top.At("gate-1", 8080), revoked)
	eventually(t, func() error { return errOf(admin.Start(t.Context(), ask)) })
	harness.Finish(t, top.Command("projector-1", "verify")).Want(t, 0)
}
