package alerter

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/wait"
)

// An answer comes after some time. With no error it is a receipt.
type answer struct {
	after time.Duration
	err   error
}

// The clock is synctest's, so the times are exact but for the back-off's jitter.
func TestAttempts(t *testing.T) {
	var (
		hang    = answer{after: time.Hour}
		accept  = answer{}
		broken  = answer{err: errors.New("HTTP 500")}
		refused = answer{err: &alerting.Failure{Reason: "bad token", Permanent: true}}
	)
	limited := func(d time.Duration) answer { return answer{err: &alerting.Failure{Reason: "HTTP 429", RetryAfter: d}} }
	other := func(cause string) answer { return answer{err: errors.New(cause)} }
	for name, c := range map[string]struct {
		answers []answer // the last one repeats
		want    string
		took    time.Duration // to the second
	}{
		"accepted":                  {[]answer{accept}, "receipt", 0},
		"fails once":                {[]answer{broken, accept}, "HTTP 500; receipt", 0},
		"fails throughout":          {[]answer{broken}, "HTTP 500", 30 * time.Second},
		"hangs once":                {[]answer{hang, accept}, "no answer to an attempt; receipt", 10 * time.Second},
		"hangs until late":          {[]answer{hang, hang, hang, accept}, "no answer to an attempt; receipt", 25 * time.Second},
		"hangs throughout":          {[]answer{hang}, "no answer to an attempt", 30 * time.Second},
		"slow but in time":          {[]answer{{after: 29 * time.Second}}, "no answer to an attempt; receipt", 29 * time.Second},
		"just too late":             {[]answer{{after: 30*time.Second + time.Millisecond}}, "no answer to an attempt", 30 * time.Second},
		"rate limited":              {[]answer{limited(7 * time.Second), accept}, "HTTP 429; receipt", 7 * time.Second},
		"limited past the deadline": {[]answer{limited(time.Minute)}, "HTTP 429, for good", 0},
		"refused":                   {[]answer{refused}, "bad token, for good", 0},
		"refused beside a slow one": {[]answer{{after: 15 * time.Second}, refused}, "no answer to an attempt; bad token; receipt", 15 * time.Second},
		"a new cause each time":     {[]answer{other("a"), other("b"), other("c"), other("d"), refused}, "a; b; c; bad token, for good", time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var (
					calls atomic.Int32
					got   []string
					began = time.Now()
				)
				err := delivery{
					scheduler: newScheduler(), requestedAt: began, deadline: began.Add(30 * time.Second), wanted: func() bool { return true },
					send: func(ctx context.Context) (alerting.Receipt, error) {
						a := c.answers[min(int(calls.Add(1)), len(c.answers))-1]
						if !wait.For(ctx, a.after) {
							return alerting.Receipt{}, ctx.Err()
						}
						return alerting.Receipt{}, a.err
					},
					accepted: func(alerting.Receipt) error { got = append(got, "receipt"); return nil },
					failed: func(failure events.AlertFailed) error {
						cause, final := failure.Error, failure.Final
						got = append(got, cause+map[bool]string{true: ", for good"}[final])
						return nil
					},
				}.run(t.Context())
				if took := time.Since(began); err != nil || strings.Join(got, "; ") != c.want || took.Truncate(time.Second) != c.took {
					t.Errorf("got %q after %v, %v; want %q after %v", got, took, err, c.want, c.took)
				}
			})
		})
	}
}

func TestNoAttemptForASessionThatHasEnded(t *testing.T) {
	err := delivery{
		scheduler: newScheduler(), requestedAt: time.Now(), deadline: time.Now().Add(time.Hour), wanted: func() bool { return false },
		send:     func(context.Context) (alerting.Receipt, error) { return alerting.Receipt{}, nil },
		accepted: func(alerting.Receipt) error { return errors.New("it was sent") },
	}.run(t.Context())
	if err != nil {
		t.Error(err)
	}
}
