package alerter

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/time/rate"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/wait"
)

// A night is one channel's load, on synctest's clock. Its provider takes one message a second after a burst of three.
type night struct {
	scheduler *scheduler
	limit     *rate.Limiter
	ctx       context.Context
	jobs      sync.WaitGroup
}

func newNight(t *testing.T) *night {
	ctx, cancel := context.WithCancel(t.Context())
	n := &night{scheduler: newScheduler(), limit: rate.NewLimiter(1, 3), ctx: ctx}
	t.Cleanup(func() { cancel(); n.jobs.Wait() })
	return n
}

func (n *night) send(ctx context.Context) (alerting.Receipt, error) {
	wait.For(ctx, 50*time.Millisecond)
	if !n.limit.Allow() {
		return alerting.Receipt{}, &alerting.Failure{Reason: "HTTP 429", RetryAfter: time.Second}
	}
	return alerting.Receipt{}, nil
}

// notify returns once the provider has accepted a notice.
func (n *night) notify(r rank) {
	for due := time.Now(); ; {
		turn := n.scheduler.enqueue(r, due)
		if turn.await(n.ctx) != nil {
			return
		}
		_, err := n.send(n.ctx)
		turn.finish(err)
		if err == nil {
			return
		}
	}
}

func (n *night) owe(followUps int) {
	for range followUps {
		n.jobs.Go(func() { n.notify(followUpRank) })
	}
}

// granted returns how many of the requests that come at these times have their alert accepted. Each grant owes a follow-up.
func (n *night) granted(arrivals []time.Duration) int {
	var (
		granted atomic.Int32
		asking  sync.WaitGroup
	)
	for _, at := range arrivals {
		asking.Go(func() {
			time.Sleep(at)
			_ = delivery{
				scheduler: n.scheduler, requestedAt: time.Now(), deadline: time.Now().Add(30 * time.Second), send: n.send,
				wanted:   func() bool { return true },
				accepted: func(alerting.Receipt) error { granted.Add(1); n.owe(1); return nil },
				failed:   func(events.AlertFailed) error { return nil },
			}.run(n.ctx)
		})
	}
	asking.Wait()
	return int(granted.Load())
}

func TestABacklogOfFollowUpsCostsNoGrant(t *testing.T) {
	loads := map[string][]time.Duration{
		"two waves": slices.Concat(slices.Repeat([]time.Duration{0}, 30), slices.Repeat([]time.Duration{30 * time.Second}, 30)),
	}
	for seed := range uint64(20) {
		dice, name := rand.New(rand.NewPCG(seed, 0)), fmt.Sprint("at random ", seed)
		for range 60 {
			loads[name] = append(loads[name], time.Duration(dice.Int64N(int64(time.Minute))))
		}
	}
	loads["as many at once as fit"] = make([]time.Duration, 31)
	for name, arrivals := range loads {
		for _, owed := range []int{3, 9, 180} {
			synctest.Test(t, func(t *testing.T) {
				n := newNight(t)
				n.owe(owed)
				time.Sleep(2300 * time.Millisecond)
				if got := n.granted(arrivals); got != len(arrivals) {
					t.Errorf("%s, with %d owed: %d of %d were granted", name, owed, got, len(arrivals))
				}
			})
		}
	}
}

func TestABacklogIsSentOnceTheAlertsAreDone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, began := newNight(t), time.Now()
		n.owe(100)
		n.granted(make([]time.Duration, 20))
		n.jobs.Wait()
		if took := time.Since(began); took > 160*time.Second {
			t.Errorf("140 messages took %v", took)
		}
	})
}

func TestAnAlarmPassesTheFollowUpsAndNoAlert(t *testing.T) {
	for after := time.Millisecond; after < 15*time.Second; after += 730 * time.Millisecond {
		synctest.Test(t, func(t *testing.T) {
			n := newNight(t)
			n.owe(120)
			time.Sleep(after)
			began := time.Now()
			n.notify(alarmRank)
			if took := time.Since(began); took > 2*time.Second {
				t.Errorf("after %v, an alarm took %v", after, took)
			}
		})
	}
	synctest.Test(t, func(t *testing.T) {
		n := newNight(t)
		for range 40 {
			n.jobs.Go(func() { time.Sleep(time.Second); n.notify(alarmRank) })
		}
		if got := n.granted(make([]time.Duration, 30)); got != 30 {
			t.Errorf("beside 40 alarms, %d of 30 were granted", got)
		}
	})
}

func isReady(t *turn) bool {
	synctest.Wait()
	select {
	case <-t.ready:
		return true
	default:
		return false
	}
}

func TestAlertsThatMustWaitGoByTheirDeadlines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newScheduler()
		in := func(seconds time.Duration) *turn { return s.enqueue(alertRank, time.Now().Add(seconds*time.Second)) }
		defer s.openAlert()()
		in(30).finish(&alerting.Failure{RetryAfter: time.Second})
		last, first, second := in(30), in(10), in(20)
		time.Sleep(time.Second)
		for i, next := range []*turn{first, second, last} {
			if !isReady(next) || (next != last && isReady(last)) {
				t.Fatalf("turn %d is out of order", i)
			}
			next.finish(nil)
		}
	})
}

func TestWhatHappensToAFollowUpHoldsUpNothingUrgent(t *testing.T) {
	for name, befall := range map[string]func(*turn){
		"told to wait": func(t *turn) { t.finish(&alerting.Failure{RetryAfter: time.Minute}) },
		"refused":      func(t *turn) { t.finish(errors.New("HTTP 500")) },
		"unanswered":   func(*turn) {},
	} {
		synctest.Test(t, func(t *testing.T) {
			s := newScheduler()
			befall(s.enqueue(followUpRank, time.Now()))
			alarm := s.enqueue(alarmRank, time.Now())
			time.Sleep(stallTime)
			if !isReady(alarm) || !isReady(s.enqueue(alertRank, time.Now().Add(time.Minute))) {
				t.Errorf("a follow-up that was %s holds up the rest", name)
			}
		})
	}
}
