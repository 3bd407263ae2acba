package alerter

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/internal/store/ledger"
)

// Options is what an alerter needs.
type Options struct {
	Ledger        *ledger.Ledger
	Signer        *events.Signer
	Channels      []alerting.Provider
	CheckInterval time.Duration
	// NATS is how copies of the alerter hear of each other.
	NATS  *nats.Conn
	Space *broker.SpaceWatch
	// StoreFailure says why NATS stores nothing although it answers, or returns nil.
	StoreFailure func() error
	// Copy is this process's name in the config's record.
	Copy string
	// Redirect returns the settings of "slack" or "postmark" with other recipients. If it is nil, former ones are told nothing.
	Redirect  func(channel string, to []string) alerting.Provider
	PublicURL string
	Metrics   prometheus.Registerer
	Logger    *slog.Logger
}

type alerter struct {
	Options
	channels  []*channel
	election  *election
	startedAt time.Time
	// fingerprint is that of the keys which this process trusts.
	fingerprint string
	// counts has a slot for each grant whose uses are being counted.
	counts    chan struct{}
	former    formerTelling
	reminders ledger.Lane
}

// New returns the alerter's loop, which runs until its context ends.
// Delivery is at least once: after a crash a message may be repeated.
func New(o Options) (run func(context.Context), err error) {
	a := &alerter{
		Options: o, election: newElection(o), startedAt: time.Now(), fingerprint: o.Ledger.Keys.Fingerprint(), counts: make(chan struct{}, maxCounts),
		former: formerTelling{tried: map[[2]string]bool{}},
	}
	for _, p := range o.Channels {
		a.channels = append(a.channels, newChannel(o, p))
	}
	announce, err := a.election.join()
	// The channels are listed before the process serves, so that a new one misses nothing.
	// If the log cannot take the list now, the process starts anyway, and tries again.
	listed := a.recordChannelList(context.Background()) == nil
	return func(ctx context.Context) { a.run(ctx, announce, listed) }, err
}

func (a *alerter) run(ctx context.Context, announce func(context.Context), listed bool) {
	var wg sync.WaitGroup
	defer wg.Wait()
	if !listed {
		wg.Go(func() { a.retryChannelList(ctx) })
	}
	wg.Go(func() { announce(ctx) })
	wg.Go(func() { a.watchSpace(ctx) })
	wg.Go(func() { a.watchDamage(ctx) })
	for _, ch := range a.channels {
		wg.Go(func() { a.watchStore(ctx, ch) })
		wg.Go(func() { (&channelWatch{alerter: a, channel: ch}).run(ctx) })
	}
	a.Ledger.Reconcile(ctx, func(st *grant.State, plan *ledger.Plan) {
		a.planAlerts(st, plan)
		a.planNotices(st, plan)
		a.planReminder(st, plan)
	})
}

func (a *alerter) record(ctx context.Context, subject events.Subject, decide func(*grant.State, time.Time) events.Data) error {
	return a.Ledger.Append(ctx, a.Signer, subject, string(events.Alerter), func(st *grant.State, now time.Time) (events.Data, error) {
		return decide(st, now), nil
	})
}

// recordWithRetry keeps trying to store the receipt of a message that was accepted.
// If it gave up, the message would be sent again.
func (a *alerter) recordWithRetry(ctx context.Context, ch *channel, record func() error) error {
	for {
		err := record()
		if err == nil || !wait.For(ctx, time.Second) {
			return err
		}
		a.Logger.Warn("a message was accepted, and that is not on record yet", "channel", ch.name, "error", err)
	}
}
