package grant

import (
	"slices"

	"github.com/breakglass/breakglass/events"
)

// The first release's alerter knows only Slack and Postmark, and closes a follow-up once those have it.
// So every other channel is listed in the log, and what it is owed stays open until its own mark is there.

// Listed returns those channels.
func (st *State) Listed() []events.ListedChannel { return st.listed }

// list forgets what is owed to a channel that has gone.
func (st *State) list(d events.ChannelsListed) {
	st.listed = d.Channels
	isGone := func(name string) bool {
		return !slices.ContainsFunc(d.Channels, func(c events.ListedChannel) bool { return c.Name == name })
	}
	for subject, notices := range st.notices {
		for i := range notices {
			notices[i].Listed = slices.DeleteFunc(slices.Clone(notices[i].Listed), isGone)
		}
		st.dropSent(subject)
	}
}

// recipients returns the listed channels that n is for.
func (st *State) recipients(n Notice) (names []string) {
	for _, c := range st.listed {
		if st.receives(c, n) {
			names = append(names, c.Name)
		}
	}
	return names
}

func (st *State) receives(c events.ListedChannel, n Notice) bool {
	s := st.SessionOn(n.Subject)
	if d, ok := n.Data.(events.AskEvent); ok {
		s.Terms = st.Ask(d.Ask(), n.At).Terms
	}
	if c.Scopes != nil && !slices.ContainsFunc(c.Scopes, s.Opens) {
		return false
	}
	if s.MissedAlert(c.Name, n.Data) {
		return true
	}
	switch d := n.Data.(type) {
	case events.GrantRequested, events.ExtensionRequested:
		_, named := s.RoundOf(d).Alert(c.Name)
		return !named // one that is named gets the alert itself
	case events.ChannelChecked:
		if d.Channel == c.Name && (d.Error != "" || c.Hears == events.HearsPages) {
			return false
		}
	}
	switch c.Hears {
	case events.HearsEverything:
		return true
	case events.HearsPages:
		return !n.WithCheckpoint && (opensOrEnds(n.Data) || st.isWorthAPage(n.Data))
	case events.HearsAccess:
		return !n.WithCheckpoint && opensOrEnds(n.Data)
	}
	return n.AllChannels
}

func opensOrEnds(d events.Data) bool {
	switch d.(type) {
	case events.AskMade, events.AskClosed, events.GrantDenied, events.GrantRevoked, events.GrantExpired, events.ExtensionDenied:
		return true
	}
	return false
}

// isWorthAPage reports whether something other than a request or an ask is worth a page.
func (st *State) isWorthAPage(d events.Data) bool {
	switch d := d.(type) {
	case events.FallbackSignedIn, events.DamageFound, events.StopFailed:
		return true
	case events.ChannelChecked:
		return !st.IsCopy(d.Channel) || d.Error == "" // it may have counted when it failed
	}
	return IsConcern(d)
}

// IsCopy reports whether a channel's acceptance counts for nothing.
func (st *State) IsCopy(channel string) bool {
	return slices.ContainsFunc(st.listed, func(c events.ListedChannel) bool { return c.Name == channel && c.Copy })
}
