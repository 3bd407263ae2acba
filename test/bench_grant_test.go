package test

import (
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/test/harness"
)

func timed(f func()) time.Duration {
	began := time.Now()
	f()
	return time.Since(began)
}

func median(samples []time.Duration) time.Duration {
	return slices.Sorted(slices.Values(samples))[len(samples)/2]
}

func medianOf(n int, f func()) time.Duration {
	samples := make([]time.Duration, n)
	for i := range samples {
		samples[i] = timed(f)
	}
	return median(samples)
}

func report[N time.Duration | float64](b *testing.B, unit string, value, base N) {
	if value == 0 || base == 0 {
		b.Fatalf("nothing was measured for %s", unit)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(value)/float64(base), unit)
	b.Logf("%s: %v, against %v", unit, value, base)
}

// The wait runs from sending the assertion to holding the token.
func BenchmarkTokenWait(b *testing.B) {
	const delay = 200 * time.Millisecond
	w := harness.Start(b, options{Manual: true, OwnNATS: true, Postgres: true})
	w.Spawn(events.Roles()...)
	admin := w.Admin(alice)
	w.Slack.Fail(standin.Delay(delay))
	w.Postmark.Fail(standin.Delay(delay))
	wave := func(n int, gap time.Duration) []time.Duration {
		waits, begin := make([]time.Duration, n), make(chan struct{})
		var wg sync.WaitGroup
		for i := range waits {
			r, _ := admin.Signed(ask)
			wg.Go(func() {
				<-begin
				time.Sleep(time.Duration(i) * gap)
				waits[i] = timed(func() {
					if _, err := admin.Start(b.Context(), r); err != nil {
						b.Error(err)
					}
				})
			})
		}
		close(begin)
		wg.Wait()
		return waits
	}
	var alone, burst []time.Duration
	for range 31 {
		alone = append(alone, wave(1, 0)...)
	}
	for range 5 {
		burst = append(burst, wave(50, 0)...)
	}
	steady := wave(300, delay/50) // so that 50 are held at any moment
	report(b, "wait/provider", median(alone), delay)
	report(b, "50-held/wait", median(steady), median(alone))
	report(b, "50-in-one-instant/wait", median(burst), median(alone))
}

// Slack takes one message a second after a burst of three, and 60 people ask within a minute.
func BenchmarkGrantsBesideABacklog(b *testing.B) {
	const people, endedSessions = 60, 60 // each of those owes Slack three follow-ups
	granted := func(backlog int) float64 {
		w := harness.Start(b, options{Manual: true, OwnNATS: true})
		service := w.Spawn(events.Roles()...)
		admin := w.Admin(alice)
		oweFollowUps(b, w, backlog)
		service.Kill() // so that none of them is backing off
		w.Slack.RefuseReplies("")
		w.Slack.SetRateLimit(3)
		w.Spawn(events.Roles()...)
		var (
			count  atomic.Int32
			asking sync.WaitGroup
			dice   = rand.New(rand.NewPCG(1, 0))
		)
		for range people {
			r, _ := admin.Signed(ask)
			after := time.Duration(dice.Int64N(int64(time.Minute)))
			asking.Go(func() {
				time.Sleep(after)
				if _, err := admin.Start(b.Context(), r); err == nil {
					count.Add(1)
				}
			})
		}
		asking.Wait()
		return float64(count.Load())
	}
	without := granted(0)
	report(b, "granted/asked", without, people)
	report(b, "backlog/none", granted(endedSessions), without)
}

// Each wait includes the call for the challenge and the signing.
func BenchmarkExtensionWait(b *testing.B) {
	w := harness.Start(b, options{Manual: true, OwnNATS: true, Postgres: true, Policy: allowExtension})
	w.Spawn(events.Roles()...)
	admin := w.Admin(alice)
	w.Slack.LiftRateLimit()
	w.Slack.Fail(standin.Delay(200 * time.Millisecond))
	w.Postmark.Fail(standin.Delay(200 * time.Millisecond))
	var requests, extensions []time.Duration
	for range 31 {
		var id string
		requests = append(requests, timed(func() { id = admin.Granted().SessionID }))
		extensions = append(extensions, timed(func() { must(admin.Extend(b.Context(), id, harness.MoreTime))(b) }))
	}
	report(b, "extension/request", median(extensions), median(requests))
}
