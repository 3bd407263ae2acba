package test

import (
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/test/harness"
)

func TestMetricsAreRightOnEveryCopyAndAfterARestart(t *testing.T) {
	target := harness.NewTarget(t, "").Settings()
	w, ctx := start(t, options{Postgres: true, Policy: "review_within = \"1ms\"\n" + twoScopes, Sections: target, Slack: button}), t.Context()
	grants := func(event string, n int) string {
		return fmt.Sprintf(`grants_total{event=%q,scope="org"} %d`, event, n)
	}
	w.AwaitMetrics(w.URL, grants("created", 0), `grants_total{event="reviewed",scope="global"} 0`, "active 0", `gate_decisions_total{outcome="allowed"} 0`)
	for _, name := range regexp.MustCompile(`break_glass_\w+`).FindAllString(harness.ProjectFile(t, "deploy/prometheus/rules.yml"), -1) {
		awaitSeries := func() error {
			return errIf(!strings.Contains(w.Scrape(w.URL), "\n"+name), "a rule reads %s, which is not exported", name)
		}
		eventually(t, awaitSeries)
	}
	w.Reconfigure(target, "") // its port is taken

	admin := w.Admin(alice)
	check(t, w.Use(admin.Granted().Token).Err())
	must(admin.Revoke(ctx, admin.Granted().SessionID, "done"))(t)
	must(w.User(bob, "security").Review(ctx, must(admin.Revoke(ctx, admin.Granted().SessionID, "done"))(t).SessionID, "fine"))(t)
	// Every other mail must be out, or it would take the one refusal that is meant for the alert.
	eventually(t, func() error {
		return errIf(len(w.Postmark.Messages("closing summary")) < 2, "a record is not sealed yet")
	})
	w.AwaitMetrics(w.URL, "notices_owed 0")
	w.Postmark.FailNext(1, standin.Answer(401, "{}"))
	wantProblem(t, errOf(admin.Start(ctx, ask)), 503, "alert_not_delivered")
	w.Plant(events.Message{Subject: events.SessionSubject("stray")})
	w.AwaitMetrics(w.URL, `gate_decisions_total{outcome="allowed"} 1`, `alert_seconds_count{channel="postmark"} 3`,
		`alert_failures_total{channel="postmark"} 1`, "projector_lag 0", "notices_owed 0")

	w.Main.Kill()
	for _, p := range []*harness.Process{w.Serve(events.Roles()...), w.Serve(events.Gate)} {
		for _, line := range []string{
			grants("created", 3), grants("revoked", 2), grants("reviewed", 1), grants("denied", 1), grants("expired", 0),
			"active 1", "reviews_overdue 1", "skipped_events_total 1",
		} {
			contains(t, w.Scrape(p.URL), "\nbreak_glass_"+line+"\n")
		}
	}
}

func TestMetricsOnAnAddressOfTheirOwn(t *testing.T) {
	addr := fmt.Sprintf("127.0.0.1:%d", harness.Port(t))
	w := start(t, options{Server: fmt.Sprintf("metrics_listen = %q", addr)})
	contains(t, w.Scrape("http://"+addr), "break_glass_active 0")
	contains(t, w.Scrape(w.URL), "not_found")
}

func TestPrometheusRules(t *testing.T) {
	t.Parallel()
	harness.Finish(t, exec.Command(harness.Program(t, "promtool"), "test", "rules", "../deploy/prometheus/rules_test.yml")).Want(t, 0, "SUCCESS")
	for _, rule := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(harness.ProjectFile(t, "deploy/prometheus/rules.yml"), -1) {
		contains(t, harness.ProjectFile(t, "deploy/prometheus/rules_test.yml"), "alertname: "+rule[1]+"\n")
	}
}
