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

const checkTimeout = 10 * time.Second

// watchChannel checks a channel without posting, because a dead channel is an outage of emergency access,
// and must be found before the emergency.
func (a *alerter) watchChannel(ctx context.Context, ch *channel) {
	var advised string
	for failures, ok := 0, true; ok; ok = wait.For(ctx, a.CheckInterval) {
		err := a.check(ctx, ch, &advised)
		if ctx.Err() != nil {
			return
		}
		result := events.ChannelChecked{Channel: ch.name}
		if err == nil {
			failures = 0
			ch.up.Set(1)
		} else {
			failures, result.Error = failures+1, text.Line(err.Error(), maxProviderText)
			ch.up.Set(0)
			a.Logger.Warn("a channel failed its check", "channel", ch.name, "error", result.Error)
		}
		// One failure that may pass by itself wakes nobody.
		if _, permanent := retryAfter(err); a.election.isLeaderFor(ch.name) && (failures != 1 || permanent) {
			a.recordChange(ctx, result)
		}
	}
}

// check logs the channel's advice when it differs from what was last advised.
func (a *alerter) check(ctx context.Context, ch *channel, advised *string) (err error) {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	if err := ch.Check(ctx); err != nil {
		return err
	}
	if advisor, ok := ch.Channel.(alerting.Advisor); ok && advisor.Advice() != *advised {
		if *advised = advisor.Advice(); *advised != "" {
			a.Logger.Warn("a channel needs attention", "channel", ch.name, "advice", text.Line(*advised, maxProviderText))
		}
	}
	unlogged := *cmp.Or(ch.refusal.Load(), new(grant.ChannelRefusal))
	a.Ledger.View(func(st *grant.State) { err = st.CheckSending(ch.name, unlogged, events.Now()) })
	return err
}

func (a *alerter) recordChange(ctx context.Context, result events.ChannelChecked) {
	if err := a.record(ctx, events.ChannelsSubject, func(st *grant.State, _ time.Time) events.Data {
		if st.Failing(result.Channel) == (result.Error != "") {
			return nil
		}
		return result
	}); err != nil && ctx.Err() == nil {
		a.Logger.Warn("a channel's check could not be recorded", "channel", result.Channel, "error", err)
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
