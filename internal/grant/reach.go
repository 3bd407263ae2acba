package grant

import (
	"errors"
	"slices"

	"github.com/breakglass/breakglass/events"
)

// The limits of a [Reach], and how many of its destinations ops is told of by name.
const (
	MaxDestinations   = 1000
	MaxClientIPs      = 20
	NamedDestinations = 10
)

// A Reach is where a grant has been used, and from where, in the order of first use. Gates report that just after
// the use, and no rule about access depends on it.
type Reach struct {
	Destinations []events.Destination
	ClientIPs    []string
}

// TracksAllUses reports whether gates report the first uses that a proxy asks about, as well as those that they relay.
// Otherwise an installation with no targets would get a type of event that an earlier release's verify refuses.
func (s Session) TracksAllUses() bool { return s.MaxMinutes > 0 }

// NewIn returns the part of d that r lacks and has room for, and whether there is any.
func (r Reach) NewIn(d events.FirstUsed) (_ events.FirstUsed, found bool) {
	d.Destinations = newItems(r.Destinations, d.Destinations, MaxDestinations)
	d.ClientIPs = newItems(r.ClientIPs, d.ClientIPs, MaxClientIPs)
	return d, len(d.Destinations)+len(d.ClientIPs) > 0
}

func newItems[T comparable](known, items []T, limit int) (added []T) {
	for _, item := range items {
		if len(known)+len(added) < limit && !slices.Contains(known, item) && !slices.Contains(added, item) {
			added = append(added, item)
		}
	}
	return added
}

func (st *State) noteFirstUses(e events.Event, d events.FirstUsed) error {
	s := st.Session(d.Session)
	if e.Subject != events.TargetsSubject || !s.Issued.Happened() {
		return errors.New("FirstUsed: it is out of place, or names no grant")
	}
	d, _ = s.Reach.NewIn(d)
	isNews := len(d.Destinations) > 0 && len(s.Reach.Destinations) <= NamedDestinations
	s.Reach = Reach{slices.Concat(s.Reach.Destinations, d.Destinations), slices.Concat(s.Reach.ClientIPs, d.ClientIPs)}
	st.putSession(s)
	if isNews {
		e.Subject, e.Data = events.SessionSubject(s.ID), d // where the alerter may write its mark
		st.queueNotice(Notice{Event: e})
		st.affected = append(st.affected, e.Subject)
	}
	return nil
}
