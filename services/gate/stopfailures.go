package gate

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
)

type grantOnTarget struct{ session, target string }

// stopFailures are queued, since an unavailable log may be the very reason why the work was cut off.
// Those that come within a second make one alert.
type stopFailures struct {
	mu     sync.Mutex
	causes map[grantOnTarget][]string
}

func (f *stopFailures) add(of grantOnTarget, causes ...string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.causes == nil {
		f.causes = map[grantOnTarget][]string{}
	}
	f.causes[of] = append(f.causes[of], causes...)
}

func (f *stopFailures) take() map[grantOnTarget][]string {
	f.mu.Lock()
	defer f.mu.Unlock()
	all := f.causes
	f.causes = nil
	return all
}

func (g *relayGate) keepReportingStopFailures(ctx context.Context) {
	for wait.For(ctx, time.Second) {
		g.reportStopFailures(ctx)
	}
}

// reportStopFailures keeps those that the log does not take.
func (g *relayGate) reportStopFailures(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*logTimeout)
	defer cancel()
	for of, causes := range g.stopFailures.take() {
		slices.Sort(causes)
		failure := events.StopFailed{Session: of.session, Target: of.target, Error: strings.Join(slices.Compact(slices.Clone(causes)), "; ")}
		if !g.report(ctx, func(*grant.State) events.Data { return failure }) {
			g.stopFailures.add(of, causes...)
		}
	}
}
