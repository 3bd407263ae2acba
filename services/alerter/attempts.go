package alerter

import (
	"context"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/events"
)

// maxFailureEvents bounds what a flapping provider can add to one session.
const maxFailureEvents = 3

// A delivery is the timing of one alert's attempts on one channel.
type delivery struct {
	requestedAt, deadline time.Time
	scheduler             *scheduler

	send func(context.Context) (alerting.Receipt, error)
	// wanted reports whether the round is still open.
	wanted   func() bool
	accepted func(alerting.Receipt) error
	failed   func(events.AlertFailed) error
}

type attempt struct {
	receipt alerting.Receipt
	err     error
}

// run tries until the channel accepts, refuses for good, or the deadline comes.
// An attempt that hangs is left running beside the next: the provider may be slow,
// or that one connection may be dead, and either answer will do.
func (d delivery) run(ctx context.Context) error {
	window, cancel := context.WithDeadline(ctx, d.deadline)
	defer cancel()
	defer d.scheduler.openAlert()()
	var (
		hangsAfter = max(d.deadline.Sub(d.requestedAt)/3, time.Second)
		pauses     = &backoff.ExponentialBackOff{InitialInterval: 100 * time.Millisecond, Multiplier: 2, MaxInterval: hangsAfter / 5, RandomizationFactor: 0.2}
		results    = make(chan attempt)
		next       = time.NewTimer(0)
		underWay   = 0
		noted      = map[string]bool{}
		// queued is the next attempt's turn while it waits, and ready is that turn's channel.
		queued *turn
		ready  <-chan struct{}
	)
	defer func() {
		if queued != nil {
			queued.cancel()
		}
	}()
	note := func(cause string) {
		if !noted[cause] && len(noted) < maxFailureEvents {
			noted[cause] = true
			_ = d.failed(events.AlertFailed{Error: cause}) // it only explains a denial; the attempts go on
		}
	}
	for unanswered := false; ; {
		select {
		case <-window.Done():
			return nil
		case <-next.C:
			if queued == nil {
				queued = d.scheduler.enqueue(alertRank, d.deadline)
				ready = queued.ready
			}
		case <-ready:
			turn := queued
			queued, ready = nil, nil
			if !d.wanted() {
				turn.cancel()
				if underWay == 0 {
					return nil
				}
				continue // those under way may yet give a receipt
			}
			underWay++
			go func() {
				receipt, err := d.send(window)
				turn.finish(err)
				select {
				case results <- attempt{receipt, err}:
				case <-window.Done():
				}
			}()
			if unanswered {
				note("no answer to an attempt")
			}
			unanswered = true
			next.Reset(min(hangsAfter, max(time.Until(d.deadline)/2, time.Second/2)))
		case result := <-results:
			underWay--
			if result.err == nil {
				return d.accepted(result.receipt)
			}
			if window.Err() != nil {
				return nil
			}
			failure := failureIn(result.err)
			if underWay == 0 && (failure.Permanent || failure.RetryAfter >= time.Until(d.deadline)) {
				return d.failed(events.AlertFailed{Error: result.err.Error(), Final: true, Permanent: failure.Permanent})
			}
			unanswered = false
			if failure.RetryAfter < time.Until(d.deadline) { // otherwise only an attempt under way can succeed
				next.Reset(pauseAfter(failure, pauses))
			}
			note(result.err.Error())
		}
	}
}

// pauseAfter returns how long a message stays out of the queue. It waits out a Retry-After in the queue, to keep its place.
func pauseAfter(failure alerting.Failure, pauses backoff.BackOff) time.Duration {
	if failure.RetryAfter > 0 {
		return 0
	}
	return pauses.NextBackOff()
}
