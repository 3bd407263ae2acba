// Package alerter tells ops. It delivers each request's alert and records the receipts that
// the granter waits for; afterwards it sends the follow-ups, which hold nothing up.
package alerter

import (
	"context"
	"log/slog"
	"time"

	"golang.org/x/time/rate"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/ledger"
)

// Options is what an alerter needs.
type Options struct {
	Ledger    *ledger.Ledger
	Signer    *events.Signer
	Channels  []alerting.Provider
	PublicURL string
	Logger    *slog.Logger
}

type alerter struct {
	Options
	channels []*channel
}

type channel struct {
	alerting.Channel
	name string
	// pace keeps follow-ups from using up the provider's rate limit, which alerts share.
	pace *rate.Limiter
	// alerts counts deliveries under way, which follow-ups wait for.
	alerts busy
}

// Run alerts until ctx ends. Delivery is at least once: after a crash a message may be repeated.
func Run(ctx context.Context, o Options) {
	a := &alerter{Options: o}
	for _, p := range o.Channels {
		a.channels = append(a.channels, &channel{Channel: p.Open(), name: p.Name(), pace: rate.NewLimiter(1, 10)})
	}
	a.Ledger.Reconcile(ctx, func(st *grant.State, plan *ledger.Plan) {
		a.planAlerts(st, plan)
		a.planNotices(st, plan)
	})
}

func (a *alerter) record(ctx context.Context, subject events.Subject, decide func(*grant.State, time.Time) events.Data) error {
	return a.Ledger.Append(ctx, a.Signer, subject, string(events.Alerter), func(st *grant.State, now time.Time) (events.Data, error) {
		return decide(st, now), nil
	})
}
