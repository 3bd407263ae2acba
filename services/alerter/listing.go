package alerter

import (
	"context"
	"slices"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
)

// builtInChannels are those that every release's alerter has. Any other is listed in the log.
var builtInChannels = []string{"slack", "postmark"}

func (ch *channel) isListed() bool { return !slices.Contains(builtInChannels, ch.name) }

func (ch *channel) listing() events.ListedChannel {
	listed := events.ListedChannel{Name: ch.name, Hears: events.HearsWhatMatters, Scopes: ch.Scopes, Copy: ch.Copy}
	switch {
	case ch.Pages:
		listed.Hears = events.HearsPages
	case ch.Scopes != nil:
		listed.Hears = events.HearsAccess
	case ch.Everything || ch.Threads():
		listed.Hears = events.HearsEverything
	}
	return listed
}

// recordChannelList puts this alerter's other channels in the log, unless they are there.
// It does so only once, so if two alerters have different configs, the one that started later wins.
func (a *alerter) recordChannelList(ctx context.Context) error {
	var own []events.ListedChannel
	for _, ch := range a.channels {
		if ch.isListed() {
			own = append(own, ch.listing())
		}
	}
	change := func(st *grant.State, _ time.Time) events.Data {
		if slices.EqualFunc(own, st.Listed(), sameListing) {
			return nil
		}
		return events.ChannelsListed{Channels: own}
	}
	var changed bool
	a.Ledger.View(func(st *grant.State) { changed = change(st, time.Time{}) != nil })
	if !changed {
		return nil
	}
	return a.record(ctx, events.ChannelsSubject, change)
}

func sameListing(a, b events.ListedChannel) bool {
	return a.Name == b.Name && a.Hears == b.Hears && a.Copy == b.Copy && slices.Equal(a.Scopes, b.Scopes)
}

func (a *alerter) retryChannelList(ctx context.Context) {
	for a.recordChannelList(ctx) != nil && wait.For(ctx, time.Second) {
		a.Logger.Warn("the channels could not be listed in the log, so new ones get no follow-ups yet")
	}
}
