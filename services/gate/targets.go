package gate

import (
	"context"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/relay"
)

// relays returns the loop that serves and checks the targets. With none, it leaves the recordings' stream alone.
func (g *gate) relays(starting context.Context) (run func(context.Context)) {
	up := promauto.With(g.Metrics).NewGaugeVec(prometheus.GaugeOpts{Name: "break_glass_target_up", Help: "Whether this gate could log in to the target at its last check."}, []string{"target"})
	if len(g.Targets) == 0 {
		return func(context.Context) {}
	}
	_ = g.relayed.recordings.open(starting) // it has said why, and is tried again
	relayed := &relayGate{gate: g, checks: sharedChecks{next: map[string]*sharedCheck{}}}
	serve := relay.New(relay.Options{
		Targets: g.Targets, Gate: relayed, Budget: g.Budget, Metrics: g.Metrics, Logger: g.Logger,
	})
	return func(ctx context.Context) {
		var wg sync.WaitGroup
		defer relayed.reportStopFailures(ctx) // those of the connections that the gate's own end has cut
		defer wg.Wait()
		wg.Go(func() { relayed.keepReportingStopFailures(ctx) })
		wg.Go(func() { g.relayed.recordings.watch(ctx) })
		for _, t := range g.Targets {
			wg.Go(func() { g.watchTarget(ctx, t, up.WithLabelValues(string(t.Name))) })
		}
		serve(ctx)
	}
}

// watchTarget finds a rotated password before the emergency does. It reports only a change in what this gate finds,
// so that two gates which disagree do not take turns for ever.
func (g *gate) watchTarget(ctx context.Context, t relay.Target, up prometheus.Gauge) {
	var (
		failures int
		reported *bool
	)
	// A ticker keeps all the targets' checks in step, so that ops hears of an outage of many in one message.
	ticker := time.NewTicker(time.Duration(g.Config.CheckInterval))
	defer ticker.Stop()
	for ok := true; ok; ok = wait.Tick(ctx, ticker) {
		result := events.TargetChecked{Target: string(t.Name)}
		limited, cancel := context.WithTimeout(ctx, 10*time.Second)
		_, err := t.Provider.Check(limited)
		cancel()
		if ctx.Err() != nil {
			return
		}
		if err == nil {
			failures = 0
			up.Set(1)
		} else {
			failures, result.Error = failures+1, text.Line(err.Error(), 300)
			up.Set(0)
			g.Logger.Warn("a target failed its check", "target", t.Name, "error", result.Error)
		}
		// One failure may be a restart, and wakes nobody.
		failing := failures > 0
		if failures == 1 || (reported != nil && *reported == failing) {
			continue
		}
		if g.report(ctx, func(st *grant.State) events.Data {
			if st.TargetFailing(result.Target) == failing {
				return nil
			}
			return result
		}) {
			reported = &failing
		}
	}
}
