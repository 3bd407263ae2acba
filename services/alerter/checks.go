package alerter

import (
	"cmp"
	"context"
	"time"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/broker"
)

const (
	checkTimeout = 10 * time.Second
	// meteredCheckInterval is how long a check stays good at a provider that charges for each.
	meteredCheckInterval = 24 * time.Hour
)

// A channelWatch checks a channel without posting, because a dead channel is an outage of emergency access,
// and must be found before the emergency.
type channelWatch struct {
	*alerter
	channel *channel
	// failures counts the checks that have failed in a row, and passedAt is when the provider last answered well.
	failures int
	passedAt time.Time
	advised  string
}

func (w *channelWatch) run(ctx context.Context) {
	for ctx.Err() == nil {
		w.check(ctx)
		select {
		case <-time.After(w.CheckInterval):
		case <-w.channel.checkNow:
		case <-ctx.Done():
		}
	}
}

func (ch *channel) requestCheck() {
	select {
	case ch.checkNow <- struct{}{}:
	default:
	}
}

// noteRefusal has the next check fail, if a notice was refused for good.
func (ch *channel) noteRefusal(err error) {
	if failureIn(err).Permanent {
		ch.refusal.Store(&grant.ChannelRefusal{At: events.Now(), Error: err.Error()})
	}
}

func (ch *channel) standingRefusal(st *grant.State) grant.ChannelRefusal {
	return st.StandingRefusal(ch.name, *cmp.Or(ch.refusal.Load(), new(grant.ChannelRefusal)))
}

func (w *channelWatch) check(ctx context.Context) {
	ch, isOnDuty := w.channel, w.election.isLeaderFor(w.channel.name)
	if ch.Metered && !isOnDuty {
		w.Ledger.View(func(st *grant.State) { w.show(!st.Failing(ch.name)) })
		return
	}
	err := w.askProvider(ctx)
	if ctx.Err() != nil {
		return
	}
	if err == nil {
		w.Ledger.View(func(st *grant.State) { err = ch.standingRefusal(st).Err() })
	}
	w.show(err == nil)
	result := events.ChannelChecked{Channel: ch.name}
	if err == nil {
		w.failures = 0
		ch.scheduler.resume()
	} else {
		w.failures, result.Error = w.failures+1, text.Line(err.Error(), maxProviderText)
		w.Logger.Warn("a channel failed its check", "channel", ch.name, "error", result.Error)
	}
	// One failure that may pass by itself wakes nobody.
	if isOnDuty && (w.failures != 1 || failureIn(err).Permanent || ch.scheduler.isStopped()) {
		w.recordChange(ctx, result)
	}
}

func (w *channelWatch) show(isUp bool) {
	if isUp {
		w.channel.up.Set(1)
	} else {
		w.channel.up.Set(0)
	}
}

// askProvider also logs the channel's advice, when that has changed.
func (w *channelWatch) askProvider(ctx context.Context) error {
	ch := w.channel
	if ch.Metered && time.Since(w.passedAt) < meteredCheckInterval {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	if err := ch.Check(ctx); err != nil {
		return err
	}
	w.passedAt = time.Now()
	if advisor, ok := ch.Channel.(alerting.Advisor); ok && advisor.Advice() != w.advised {
		w.advised = advisor.Advice()
		if w.advised != "" {
			w.Logger.Warn("a channel needs attention", "channel", ch.name, "advice", text.Line(w.advised, maxProviderText))
		}
	}
	return nil
}

func (w *channelWatch) recordChange(ctx context.Context, result events.ChannelChecked) {
	if err := w.record(ctx, events.ChannelsSubject, func(st *grant.State, _ time.Time) events.Data {
		if st.Failing(result.Channel) == (result.Error != "") {
			return nil
		}
		if result.Error != "" {
			result.Refusal = text.Line(w.channel.standingRefusal(st).Error, maxProviderText)
		}
		return result
	}); err != nil && ctx.Err() == nil {
		w.Logger.Warn("a channel's check could not be recorded", "channel", result.Channel, "error", err)
	}
}

// watchSpace has ops told whenever the log comes to another level of its limit.
func (a *alerter) watchSpace(ctx context.Context) {
	change := func(st *grant.State, _ time.Time) events.Data {
		space, last := a.Space.Space(), cmp.Or(broker.Level(st.SpaceLevel), broker.Roomy)
		level := space.LevelAfter(last)
		if space.Limit == 0 || level == last {
			return nil
		}
		return events.LogSpaceChecked{Level: string(level), UsedBytes: space.Used, LimitBytes: space.Limit}
	}
	for wait.For(ctx, time.Second) {
		var changed bool
		a.Ledger.View(func(st *grant.State) { changed = change(st, time.Time{}) != nil })
		if !changed || !a.election.isLeader() {
			continue
		}
		if err := a.record(ctx, events.ChannelsSubject, change); err != nil && ctx.Err() == nil {
			a.Logger.Warn("the log's size could not be recorded", "error", err)
		}
	}
}

// watchDamage has ops told when this process finds the log damaged.
func (a *alerter) watchDamage(ctx context.Context) {
	for wait.For(ctx, time.Second) {
		if a.Ledger.Damaged() == nil {
			continue
		}
		if err := a.Ledger.Report(ctx, a.Signer, events.Alerter, events.ChannelsSubject, events.DamageFound{}); err != nil && ctx.Err() == nil {
			a.Logger.Warn("the damage to the log could not be recorded", "error", err)
		}
	}
}
