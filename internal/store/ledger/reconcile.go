package ledger

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
)

// A Plan collects the work that one subject's state calls for.
type Plan struct {
	Subject events.Subject
	Now     time.Time
	jobs    []job
	wake    time.Time
}

type job struct {
	jobKey
	run  func(context.Context) error
	lane *Lane
}

type jobKey struct {
	subject events.Subject
	name    string
}

// Do asks for a job to run, unless the subject has one of that name running.
func (p *Plan) Do(name string, run func(context.Context) error) { p.DoIn(nil, name, run) }

// DoIn is [Plan.Do] for a job that first waits for room in a lane. It counts as running meanwhile.
func (p *Plan) DoIn(lane *Lane, name string, run func(context.Context) error) {
	p.jobs = append(p.jobs, job{jobKey{p.Subject, name}, run, lane})
}

// WakeAt asks for a new plan at t, even if the subject has not changed.
func (p *Plan) WakeAt(t time.Time) {
	if p.wake.IsZero() || t.Before(p.wake) {
		p.wake = t
	}
}

// Reconcile runs the jobs that plan asks for, side by side, until ctx ends. It plans every subject
// once, and then again whenever the subject changes or one of its jobs ends, so work that a crash
// or a failure left undone is found like any other. plan is called as by [Ledger.View].
func (l *Ledger) Reconcile(ctx context.Context, plan func(*grant.State, *Plan)) {
	select {
	case <-l.ready:
	case <-ctx.Done():
		return
	}
	r := &reconciler{
		stale: map[events.Subject]bool{}, signal: make(chan struct{}, 1),
		running: map[jobKey]bool{}, timers: map[events.Subject]*time.Timer{},
	}
	l.mu.Lock()
	l.reconcilers[r] = true
	l.planAll(r)
	l.mu.Unlock()
	defer func() {
		l.mu.Lock()
		delete(l.reconcilers, r)
		l.mu.Unlock()
		for _, timer := range r.timers {
			timer.Stop()
		}
		r.jobs.Wait()
	}()
	for {
		select {
		case <-r.signal:
		case <-ctx.Done():
			return
		}
		for _, subject := range r.take() {
			p := Plan{Subject: subject, Now: events.Now()}
			l.View(func(st *grant.State) { plan(st, &p) })
			r.schedule(p)
			for _, j := range p.jobs {
				l.launch(ctx, r, j)
			}
		}
	}
}

// replanAll has every subject planned again. The caller holds mu.
func (l *Ledger) replanAll() {
	for r := range l.reconcilers {
		l.planAll(r)
	}
}

func (l *Ledger) planAll(r *reconciler) {
	for subject := range l.lastSeq {
		r.mark(subject)
	}
	r.mark(events.ChannelsSubject) // a notice may be owed there before it has any event
}

type reconciler struct {
	mu     sync.Mutex
	stale  map[events.Subject]bool
	ended  []jobKey
	signal chan struct{}

	// The rest belongs to the loop.
	running map[jobKey]bool
	timers  map[events.Subject]*time.Timer
	jobs    sync.WaitGroup
}

// mark asks for a new plan, in which the given jobs count as ended.
func (r *reconciler) mark(subject events.Subject, ended ...jobKey) {
	r.mu.Lock()
	r.stale[subject] = true
	r.ended = append(r.ended, ended...)
	r.mu.Unlock()
	select {
	case r.signal <- struct{}{}:
	default:
	}
}

// take forgets ended jobs before the state is read, so that no job is started again from a state older than its end.
// It sorts the subjects, which puts the oldest sessions first.
func (r *reconciler) take() []events.Subject {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, key := range r.ended {
		delete(r.running, key)
	}
	stale := slices.Sorted(maps.Keys(r.stale))
	r.stale, r.ended = map[events.Subject]bool{}, nil
	return stale
}

func (r *reconciler) schedule(p Plan) {
	subject := p.Subject
	if timer := r.timers[subject]; timer != nil {
		timer.Stop()
		delete(r.timers, subject)
	}
	if !p.wake.IsZero() {
		// The bound catches a wall clock that is set while the timer runs.
		r.timers[subject] = time.AfterFunc(min(time.Until(p.wake), time.Minute), func() { r.mark(subject) })
	}
}

func (l *Ledger) launch(ctx context.Context, r *reconciler, j job) {
	if r.running[j.jobKey] {
		return
	}
	r.running[j.jobKey] = true
	if !j.lane.enter(j) {
		return
	}
	r.jobs.Go(func() {
		for more := true; more && ctx.Err() == nil; j, more = j.lane.next() {
			l.runJob(ctx, j)
			r.mark(j.subject, j.jobKey)
		}
	})
}

func (l *Ledger) runJob(ctx context.Context, j job) {
	err := j.run(ctx)
	if _, damaged := errors.AsType[damageError](err); damaged {
		_ = l.Await(ctx, func(*grant.State) bool { return l.Damaged() == nil }) // it fails only when ctx ends
	} else if err != nil && ctx.Err() == nil {
		l.logger.Warn("a job failed and will be tried again", "job", j.name, "subject", j.subject, "error", err)
		wait.For(ctx, retryPause)
	}
}
