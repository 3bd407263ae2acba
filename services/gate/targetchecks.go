package gate

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/relay"
)

// firstRoundGap is the most that lies between two checks just after a start or a reload.
const firstRoundGap = 100 * time.Millisecond

// A targetChecker finds a rotated password before the emergency does. It spreads its checks over their interval.
// It reports only a change in what this gate finds, so that two gates which disagree do not take turns for ever.
type targetChecker struct {
	Options
	up     *prometheus.GaugeVec
	health map[setting.Name]*targetHealth
	// reporting is held while a change is being reported.
	reporting sync.Mutex
}

// A targetHealth is what is known of one target. It outlasts a reload.
type targetHealth struct {
	// checking is held during a check.
	checking sync.Mutex
	target   relay.Target

	mu sync.Mutex
	// failures counts those in a row, and cause is the last one's.
	failures   int
	cause      string
	wasChecked bool
	// reported is whether it is failing, as this gate last had the log say. It is nil before that.
	reported *bool
}

func newTargetChecker(o Options) *targetChecker {
	return &targetChecker{Options: o, up: promauto.With(o.Metrics).NewGaugeVec(prometheus.GaugeOpts{
		Name: "break_glass_target_up", Help: "Whether this gate could log in to the target at its last check.",
	}, []string{"target"})}
}

// start checks these targets until stop is called, which must be before the next start.
func (c *targetChecker) start(ctx context.Context, targets []relay.Target) (stop func()) {
	before, all := c.health, make([]*targetHealth, len(targets))
	c.health = map[setting.Name]*targetHealth{}
	for i, t := range targets {
		all[i] = cmp.Or(before[t.Name], new(targetHealth))
		all[i].target, c.health[t.Name] = t, all[i]
		delete(before, t.Name)
	}
	for name := range before {
		c.up.DeleteLabelValues(string(name))
	}
	ctx, cancel := context.WithCancel(ctx)
	var checks sync.WaitGroup
	checks.Go(func() { c.schedule(ctx, all, &checks) })
	return func() {
		cancel()
		checks.Wait()
	}
}

func (c *targetChecker) schedule(ctx context.Context, all []*targetHealth, checks *sync.WaitGroup) {
	interval := time.Duration(c.Config.CheckInterval)
	evenGap := interval / time.Duration(max(len(all), 1))
	for gap := min(evenGap, firstRoundGap); len(all) > 0; gap = evenGap {
		began := time.Now()
		for i, h := range all {
			if !wait.For(ctx, time.Until(began.Add(time.Duration(i)*gap))) {
				return
			}
			if !h.checking.TryLock() { // its last check has not ended
				continue
			}
			checks.Go(func() {
				c.check(ctx, h)
				h.checking.Unlock()
				c.reportWithOthers(ctx, h, all)
			})
		}
		if !wait.For(ctx, time.Until(began.Add(interval))) {
			return
		}
	}
}

// check needs h.checking.
func (c *targetChecker) check(ctx context.Context, h *targetHealth) {
	limited, cancel := context.WithTimeout(ctx, relay.DialTimeout)
	defer cancel()
	_, err := h.target.Provider.Check(limited)
	if ctx.Err() != nil {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	up := c.up.WithLabelValues(string(h.target.Name))
	h.wasChecked = true
	if err == nil {
		h.failures, h.cause = 0, ""
		up.Set(1)
		return
	}
	h.failures, h.cause = h.failures+1, text.Line(err.Error(), 600)
	up.Set(0)
	c.Logger.Warn("a target failed its check", "target", h.target.Name, "error", h.cause)
}

// news returns what this gate has found and not yet reported. One failure may be a restart, and wakes nobody.
func (h *targetHealth) news() (result events.TargetChecked, isNews bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	isNews = h.wasChecked && h.failures != 1 && (h.reported == nil || *h.reported != (h.failures > 0))
	return events.TargetChecked{Target: string(h.target.Name), Error: h.cause}, isNews
}

// reportWithOthers first checks each target that may have changed in the same way, so that ops hears of an outage
// of many in one message.
func (c *targetChecker) reportWithOthers(ctx context.Context, changed *targetHealth, all []*targetHealth) {
	result, isNews := changed.news()
	switch {
	case !isNews || ctx.Err() != nil:
		return
	case c.isOnRecord(result):
		c.reportNews(ctx, changed)
		return
	case !c.reporting.TryLock(): // the report that is under way takes this one along, or else its next check does
		return
	}
	defer c.reporting.Unlock()
	var checks sync.WaitGroup
	for _, h := range all {
		if h != changed && !c.isOnRecord(events.TargetChecked{Target: string(h.target.Name), Error: result.Error}) {
			checks.Go(func() {
				h.checking.Lock()
				defer h.checking.Unlock()
				c.check(ctx, h)
			})
		}
	}
	checks.Wait()
	for _, h := range all {
		c.reportNews(ctx, h)
	}
}

func (c *targetChecker) isOnRecord(result events.TargetChecked) (agrees bool) {
	c.Ledger.View(func(st *grant.State) { agrees = st.TargetFailing(result.Target) == (result.Error != "") })
	return agrees
}

func (c *targetChecker) reportNews(ctx context.Context, h *targetHealth) {
	result, isNews := h.news()
	isFailing := result.Error != ""
	isRecorded := isNews && c.report(ctx, func(st *grant.State) events.Data {
		if st.TargetFailing(result.Target) == isFailing {
			return nil
		}
		return result
	})
	if isRecorded {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.reported = &isFailing
	}
}
