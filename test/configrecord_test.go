package test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/test/harness"
)

// A recordedWorld is an installation whose config file the test edits.
type recordedWorld struct {
	*harness.World
	t    *testing.T
	file string
}

func startRecorded(t *testing.T, o options) *recordedWorld {
	o.Server, o.Manual = "record_config = true", true
	w := &recordedWorld{World: start(t, o), t: t}
	w.file = filepath.Join(w.Dir, "edited.toml")
	check(t, os.WriteFile(w.file, []byte(read(t, w.ConfigFile())), 0o600))
	w.restart()
	return w
}

// restart replaces each old text with its new one, and waits until all that follows from that is done.
func (w *recordedWorld) restart(oldNew ...string) {
	w.t.Helper()
	if w.Main != nil {
		w.Main.Kill()
	}
	check(w.t, os.WriteFile(w.file, []byte(strings.NewReplacer(oldNew...).Replace(read(w.t, w.file))), 0o600))
	w.Main = w.ServeFile(w.file)
	w.AwaitMetrics(w.URL, `config_differs{role="api"} 0`, `config_differs{role="alerter"} 0`)
	eventually(w.t, func() error { return errIf(len(w.Events(events.TargetsSubject)) == 0, "the gate has recorded nothing") })
	w.AwaitMetrics(w.URL, `config_differs{role="gate"} 0`, "notices_owed 0")
}

func (w *recordedWorld) records() (n int) {
	for _, e := range w.Events(events.Everything) {
		if _, isConfig := e.Data.(events.ConfigEvent); isConfig {
			n++
		}
	}
	return n
}

func (w *recordedWorld) host(args ...string) harness.Result {
	return harness.Finish(w.t, harness.Command(w.t, append(args, "--config", w.file)...))
}

func TestChangeOfPolicyIsToldAndShownToAuditors(t *testing.T) {
	const usual, wider = `eligible = ["platform-admins"]`, `eligible = ["platform-admins", "<!channel>"]`
	w := startRecorded(t, options{Webhook: true})
	admin := w.Admin(alice)
	before := admin.Granted()
	w.restart(usual, `eligible = [ "Platform-Admins" ] # as before`)
	equal(t, []int{w.records(), len(w.Postmark.Messages("new config"))}, []int{3, 0})

	w.restart(`eligible = [ "Platform-Admins" ]`, wider, "record_config = true", "")
	w.Await(w.Postmark, "new config", "`eligible` gained `<!channel>`", "`server.record_config` is no longer `true`")
	lacks(t, w.Await(w.Slack, "`eligible` gained").Markup, "<!channel>")
	w.Await(w.Webhook, "`eligible` gained")
	under, then := admin.Granted(), time.Now().Format(time.RFC3339Nano)
	w.restart(wider, usual)
	w.Await(w.Postmark, "`eligible` lost")

	export, bundle := filepath.Join(t.TempDir(), "log.jsonl"), filepath.Join(t.TempDir(), "bundle")
	w.host("export", "--out", export).Want(t, 0)
	offline := func(args ...string) harness.Result {
		return harness.Finish(t, harness.Command(t, append(args, "--keys", w.KeysDir().TrustedPath())...))
	}
	history := offline("config", "history", export).Want(t, 0, "for the first time", "`eligible` gained `<!channel>`", "`eligible` lost").Stdout
	equal(t, w.host("config", "history").Want(t, 0).Stdout, history)
	offline("replay", export, "--at", then).Want(t, 0, "<!channel>, platform-admins", "ops@example.com")
	lacks(t, offline("replay", export).Want(t, 0, "policy.eligible").Stdout, "<!channel>")
	lacks(t, read(t, export), standin.SlackToken, standin.PostmarkToken, standin.WebhookSecret)

	w.host("evidence", "--out", bundle, "--since", then).Want(t, 0)
	report := read(t, filepath.Join(bundle, "report.html"))
	_, callOut, _ := strings.Cut(report, "was undone or replaced on")
	callOut, _, _ = strings.Cut(callOut, "</div>")
	contains(t, callOut, under.SessionID, "`eligible` gained `&lt;!channel&gt;`")
	lacks(t, callOut, before.SessionID, "record_config")
	_, policies, _ := strings.Cut(report, "The policy at the start")
	atStart, atEnd, _ := strings.Cut(policies, "The policy at the end")
	contains(t, atStart, "&lt;!channel&gt;, platform-admins")
	lacks(t, atEnd, "&lt;!channel&gt;")
	offline("verify", bundle).Want(t, 0)
	w.host("evidence", "--out", bundle+"-one", "--session", under.SessionID).Want(t, 0)
	offline("verify", bundle+"-one").Want(t, 0)
	b := harness.NewBrowser(t)
	b.Go("file://" + filepath.Join(bundle, "report.html"))
	b.Inspect("evidence-config")
}

func TestFormerRecipientsAreToldWhereTheyCanBe(t *testing.T) {
	w := startRecorded(t, options{PagerDuty: true, Alerts: anyTwo})
	w.restart(`"ops@example.com"`, `"a@example.com"`, standin.SlackChannel, standin.SlackTeamChannel, standin.PagerDutyKey, strings.Repeat("b", 32))
	equal(t, w.Await(w.Postmark, "stops sending alerts to ops@example.com", "Mail now goes to a@example.com, and no longer to ops@example.com").To, "ops@example.com")
	equal(t, w.Await(w.Slack, "stops sending alerts to Slack channel "+standin.SlackChannel).To, "")
	told := w.Await(w.Postmark, "changes who is alerted", "Also told", "ops@example.com, Slack channel", "the earlier pagerduty destination (its secret is not kept)")
	equal(t, told.To, "a@example.com")

	// A new address for the provider gets nothing meant for the old one, and the old one gets nothing more.
	old := w.Postmark
	w.Postmark = must(standin.StartPostmark(fmt.Sprint("127.0.0.1:", harness.Port(t))))(t)
	t.Cleanup(w.Postmark.Close)
	calls := old.Calls()
	w.restart(old.URL(), w.Postmark.URL(), `"a@example.com"`, `"b@example.com"`)
	w.Await(w.Slack, "Could not tell", "a@example.com (the token or the provider's address has changed)")
	equal(t, []int{old.Calls() - calls, len(w.Postmark.Messages("stops sending"))}, []int{0, 0})

	w.Main.Kill()
	w.host("keygen", "--replace", "alerter").Want(t, 0)
	w.Keys = must(w.KeysDir().Keyring())(t)
	w.restart()
	lacks(t, w.Await(w.Postmark, "could not be compared", "alerts.pagerduty.routing_key").Text, "new config", "replaced", "Could not tell")
}

func TestRolloutMakesOneMessageAndDoctorShowsWhoIsBehind(t *testing.T) {
	w := startRecorded(t, options{})
	w.Admin(alice)
	w.SetPolicy(`watchers = ["ops"]`)
	ahead := []*harness.Process{w.Serve(events.API), w.Serve(events.API)}
	w.Await(w.Postmark, "`watchers` gained `ops`")
	w.AwaitMetrics(w.URL, `config_differs{role="api"} 1`, "notices_owed 0")
	w.Reload(w.Main, "") // which must not put its older policy back on record
	w.AwaitMetrics(ahead[1].URL, `config_differs{role="api"} 0`)
	w.host("doctor").Want(t, 0, "api disagrees with what the copy on", "`watchers` lost `ops`", "alerter agrees")
	newer := filepath.Join(w.Dir, "breakglass-"+ahead[1].URL[strings.LastIndexByte(ahead[1].URL, ':')+1:]+".toml")
	harness.Finish(t, harness.Command(t, "doctor", "--roles", "api", "--config", newer)).Want(t, 0, "had recorded other settings")
	equal(t, []int{w.records(), len(w.Postmark.Messages("new config")), len(w.Slack.Messages("new config"))}, []int{4, 1, 1})
}

func TestHundredsOfNewTargetsMakeOneMessage(t *testing.T) {
	w := start(t, options{Server: "record_config = true"})
	eventually(t, func() error { return errIf(len(w.Events(events.TargetsSubject)) == 0, "the gate has recorded nothing") })
	port, app := harness.Port(t), namedServer(t, "app")
	var targets strings.Builder
	for i := range 300 {
		targets.WriteString(targetAt(port, fmt.Sprint("app-", i), "http", app, fmt.Sprintf("address = \"app-%d.localhost:1\"", i)))
	}
	w.Reload(w.Main, targets.String())
	w.Await(w.Postmark, "changes its targets", "There is a new target `app-0`", "285 more changes")
	w.AwaitMetrics(w.URL, "notices_owed 0")
	equal(t, []int{len(w.Postmark.Messages("new config")), len(w.Slack.Messages("new config"))}, []int{1, 1})
}

func TestRecordFollowsOnceTheLogHasSpace(t *testing.T) {
	w := startRecorded(t, options{NATS: `max_log_size = "1MiB"`})
	admin := w.Admin(alice)
	access := admin.Granted()
	_, refusal := useUntilRefused(t, w.URL, access.Token)
	wantProblem(t, refusal, 503, "unavailable", "is out of space")
	w.Main.Kill()
	check(t, os.WriteFile(w.file, []byte(strings.Replace(read(t, w.file), `["security"]`, `["auditors"]`, 1)), 0o600))
	w.Main = w.ServeFile(w.file)
	eventually(t, w.Logs.Has("the config is not on record yet"))
	must(admin.Revoke(t.Context(), access.SessionID, "done"))(t)
	w.restart(`"1MiB"`, `"8MiB"`)
	w.Await(w.Postmark, "`reviewers` gained `auditors`, and lost `security`")
}

func TestRemovedTargetLeavesTheRecordIfTheGateReloadsFirst(t *testing.T) {
	w := start(t, options{Manual: true, Server: "record_config = true", Sections: targetAt(harness.Port(t), "app", "http", namedServer(t, "app"))})
	api, gate := w.Serve(events.API, events.Alerter), w.Serve(events.Gate)
	w.AwaitMetrics(api.URL, `config_differs{role="api"} 0`)
	w.AwaitMetrics(gate.URL, `config_differs{role="gate"} 0`)
	w.Reload(gate, "")
	w.Reload(api, "")
	w.Await(w.Postmark, "The target `app` was removed")
	w.AwaitMetrics(gate.URL, `config_differs{role="gate"} 0`)
}
