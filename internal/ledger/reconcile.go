package ledger

import (
	"context"
	"sync"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
)

// A Plan collects the work that a state calls for.
type Plan struct {
	Now  time.Time
	jobs map[string]func(context.Context) error
	wake time.Time
}

// Do asks for a job to run, unless one with the same key is running.
func (p *Plan) Do(key string, job func(context.Context) error) { p.jobs[key] = job }

// WakeAt asks for a new plan at t, even if the state has not changed.
func (p *Plan) WakeAt(t time.Time) {
	if t.Before(p.wake) {
		p.wake = t
	}
}

// Reconcile runs the jobs that plan asks for, side by side, until ctx ends. It plans anew
// whenever the state changes or a job ends, so work that a crash or a failure left undone
// is found like any other. plan is called as by [Ledger.View].
func (l *Ledger) Reconcile(ctx context.Context, plan func(*grant.State, *Plan)) {
	select {
	case <-l.ready:
	case <-ctx.Done():
		return
	}
	var wg sync.WaitGroup
	defer wg.Wait()
	running, finished := map[string]bool{}, make(chan string)
	for {
		now := events.Now()
		// The bound catches a wall clock that was set while a timer ran.
		p := Plan{Now: now, jobs: map[string]func(context.Context) error{}, wake: now.Add(time.Minute)}
		changed := l.View(func(st *grant.State) { plan(st, &p) })
		for key, job := range p.jobs {
			if running[key] {
				continue
			}
			running[key] = true
			wg.Go(func() {
				if err := job(ctx); err != nil && ctx.Err() == nil {
					l.logger.Warn("a job failed and will be tried again", "job", key, "error", err)
					Pause(ctx, retryPause)
				}
				select {
				case finished <- key:
				case <-ctx.Done():
				}
			})
		}
		select {
		case key := <-finished:
			delete(running, key)
		case <-changed:
		case <-time.After(time.Until(p.wake)):
		case <-ctx.Done():
			return
		}
	}
}
