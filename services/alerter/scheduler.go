package alerter

import (
	"context"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// A rank says which messages a channel sends first. The lowest is the most urgent.
type rank int

const (
	// alertRank is for the alerts that hold up a grant.
	alertRank rank = iota
	// alarmRank is for asks, and for whatever else needs a person now.
	alarmRank
	followUpRank
	ranks
)

const (
	// Slack, whose limit is the tightest, takes one message a second after a burst that it does not state.
	messagesPerSecond, assumedBurst = 1, 5
	// stallTime is how long an attempt that has no answer holds up the next.
	stallTime = time.Second
	// failedAlarmPause keeps many alarms from hammering a provider that is down.
	failedAlarmPause = 100 * time.Millisecond
	maxRetryAfter    = time.Hour
)

// A scheduler decides which message one channel sends next, since all of them share the provider's rate limit.
//
// Alerts go at once and side by side. If the provider says to slow down, they go one at a time, nearest deadline first.
// Alarms go one at a time, when no alert is waiting. Follow-ups go only when no alert is under way, and only while
// the provider's allowance for a burst is full, so that alerts which come later find all but one message of it.
type scheduler struct {
	mu      sync.Mutex
	waiting [ranks][]*turn
	// pausedUntil holds the provider's Retry-After. It never holds back a rank above the one that was told to wait.
	pausedUntil [ranks]time.Time
	// openAlerts counts the alerts that are being delivered, and throttled is set once one of them was told to wait.
	openAlerts int
	throttled  bool
	// stopped is set while the receiver says that it is gone. Only alerts are still tried.
	stopped bool
	// current is the attempt that began last, until it has its answer.
	current  *turn
	failedAt time.Time
	// allowance estimates how many messages the provider would take now.
	allowance *rate.Limiter
	timer     *time.Timer
}

// A turn is one attempt's place in the queue. Its holder must call finish or cancel.
type turn struct {
	scheduler *scheduler
	rank      rank
	due       time.Time
	// ready is closed when the attempt may begin.
	ready   chan struct{}
	beganAt time.Time
}

func newScheduler() *scheduler {
	s := &scheduler{allowance: rate.NewLimiter(messagesPerSecond, assumedBurst)}
	s.timer = time.AfterFunc(time.Hour, func() { s.update(func() {}) })
	s.timer.Stop()
	return s
}

// update makes a change, and then starts every turn that may go.
func (s *scheduler) update(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
	for s.startNext(time.Now()) {
	}
}

// enqueue asks for a turn. Within a rank, the one that is due first goes first.
func (s *scheduler) enqueue(r rank, due time.Time) *turn {
	t := &turn{scheduler: s, rank: r, due: due, ready: make(chan struct{})}
	s.update(func() {
		i, _ := slices.BinarySearchFunc(s.waiting[r], due, func(other *turn, due time.Time) int {
			if other.due.After(due) {
				return 1
			}
			return -1
		})
		s.waiting[r] = slices.Insert(s.waiting[r], i, t)
	})
	return t
}

// openAlert holds back the follow-ups until done is called, even between the alert's attempts.
func (s *scheduler) openAlert() (done func()) {
	s.update(func() { s.openAlerts++ })
	return func() {
		s.update(func() {
			s.openAlerts--
			s.throttled = s.throttled && s.openAlerts > 0
		})
	}
}

// startNext starts the most urgent turn that may go now. If there is none, it sets the timer and returns false.
func (s *scheduler) startNext(now time.Time) bool {
	soonest := maxRetryAfter
	for r := range ranks {
		if s.isHeld(r) {
			continue
		}
		if delay := s.delay(r, now); delay > 0 {
			soonest = min(soonest, delay)
			s.timer.Reset(soonest)
			continue
		}
		s.current, s.waiting[r] = s.waiting[r][0], s.waiting[r][1:]
		s.current.beganAt = now
		if r == followUpRank {
			s.allowance.AllowN(now, 1)
		}
		close(s.current.ready)
		return true
	}
	return false
}

// isHeld reports whether waiting alone would bring no turn of this rank.
func (s *scheduler) isHeld(r rank) bool {
	return len(s.waiting[r]) == 0 || (r != alertRank && s.stopped) || (r == followUpRank && s.openAlerts > 0)
}

// delay returns how long the first turn of a rank has still to wait.
func (s *scheduler) delay(r rank, now time.Time) time.Duration {
	if r == alertRank && s.waiting[r][0].due.Before(s.pausedUntil[r]) {
		return 0 // it cannot wait that long, so its requester had better hear the provider's answer now
	}
	delay := s.pausedUntil[r].Sub(now)
	if s.current != nil && (r != alertRank || s.throttled) {
		delay = max(delay, stallTime-now.Sub(s.current.beganAt))
	}
	if r == followUpRank {
		missing := assumedBurst - s.allowance.TokensAt(now)
		delay = max(delay, time.Duration(missing/messagesPerSecond*float64(time.Second)))
	}
	return delay
}

// await returns once the attempt may begin. If ctx ends first, it cancels the turn.
func (t *turn) await(ctx context.Context) error {
	select {
	case <-t.ready:
		return nil
	case <-ctx.Done():
		t.cancel()
		return ctx.Err()
	}
}

// cancel gives up a turn in which nothing was sent.
func (t *turn) cancel() { t.scheduler.update(t.leave) }

func (t *turn) leave() {
	s := t.scheduler
	if s.current == t {
		s.current = nil
	}
	if t.beganAt.IsZero() {
		s.waiting[t.rank] = slices.DeleteFunc(s.waiting[t.rank], func(other *turn) bool { return other == t })
	}
}

// finish ends a turn with the provider's answer.
func (t *turn) finish(err error) {
	s := t.scheduler
	s.update(func() {
		t.leave()
		if err != nil {
			s.noteFailure(t.rank, err)
			return
		}
		if t.rank != followUpRank { // those have paid beforehand
			s.allowance.Allow()
		}
		if t.beganAt.After(s.failedAt) {
			s.pausedUntil = [ranks]time.Time{}
		}
	})
}

func (s *scheduler) noteFailure(r rank, err error) {
	failure := failureIn(err)
	s.failedAt, s.stopped = time.Now(), s.stopped || failure.Gone
	pause := func(r rank, d time.Duration) { s.pausedUntil[r] = latest(s.pausedUntil[r], s.failedAt.Add(d)) }
	if r == alarmRank {
		pause(r, failedAlarmPause)
	}
	if failure.RetryAfter == 0 {
		return
	}
	s.throttled = s.throttled || r == alertRank
	for ; r < ranks; r++ {
		pause(r, min(failure.RetryAfter, maxRetryAfter))
	}
	s.allowance.AllowN(s.failedAt, int(s.allowance.TokensAt(s.failedAt)))
}

// resume undoes a stop.
func (s *scheduler) resume() { s.update(func() { s.stopped = false }) }

func (s *scheduler) isStopped() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.stopped
}

// hasFailedSince reports whether any attempt has failed after t.
func (s *scheduler) hasFailedSince(t time.Time) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failedAt.After(t)
}

func latest(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
