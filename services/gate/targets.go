package gate

import (
	"context"
	"sync"

	"github.com/breakglass/breakglass/internal/relay"
)

// A Reload replaces a gate's targets. Done is closed once new connections get the new ones.
type Reload struct {
	Targets []relay.Target
	Done    chan<- struct{}
}

// relays returns the loop that serves and checks the targets. Until there is one, it leaves the recordings' stream alone.
func (g *gate) relays(starting context.Context) (run func(context.Context)) {
	relayed := &relayGate{gate: g, checks: sharedChecks{next: map[string]*sharedCheck{}}}
	server := relay.New(relay.Options{Gate: relayed, Budget: g.Budget, Metrics: g.Metrics, Logger: g.Logger})
	checker := newTargetChecker(g.Options)
	if len(g.Targets) > 0 {
		_ = g.relayed.recordings.open(starting) // it has said why, and is tried again
	}
	return func(ctx context.Context) {
		var wg sync.WaitGroup
		defer relayed.reportStopFailures(ctx) // those of the connections that the gate's own end has cut
		defer wg.Wait()
		wg.Go(func() { relayed.keepReportingStopFailures(ctx) })
		wg.Go(func() { server.Run(ctx) })
		watchRecordings := sync.OnceFunc(func() {
			if g.relayed.recordings.store.Load() == nil {
				_ = g.relayed.recordings.open(ctx) // likewise
			}
			wg.Go(func() { g.relayed.recordings.watch(ctx) })
		})
		for next := (Reload{g.Targets, make(chan struct{})}); ; {
			if len(next.Targets) > 0 {
				watchRecordings()
			}
			server.SetTargets(next.Targets)
			close(next.Done)
			stopChecks := checker.start(ctx, next.Targets)
			select {
			case next = <-g.Reloads:
				stopChecks()
			case <-ctx.Done():
				stopChecks()
				return
			}
		}
	}
}
