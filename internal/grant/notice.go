package grant

import (
	"cmp"
	"maps"
	"slices"

	"github.com/breakglass/breakglass/events"
)

// A Notice is an event that ops has still to be told of. Unlike an alert, it holds nothing up.
type Notice struct {
	events.Event
	// Loud notices go to every channel; the others only follow the alert in its thread.
	Loud bool
	// SentOn lists the channels that have accepted it.
	SentOn []string
}

// Notices returns what ops has still to be told, oldest first.
func (st *State) Notices() []Notice {
	return slices.SortedFunc(maps.Values(st.notices), func(a, b Notice) int { return cmp.Compare(a.Seq, b.Seq) })
}

// Notice returns the notice about an event, if it is still owed.
func (st *State) Notice(eventID string) (Notice, bool) {
	n, ok := st.notices[eventID]
	return n, ok
}

func (st *State) track(e events.Event) {
	switch d := e.Data.(type) {
	case events.GrantIssued, events.GrantClaimed, events.GrantRevoked, events.GrantExpired, events.GrantReviewed:
		st.notices[e.ID] = Notice{Event: e}
	case events.GrantDenied, events.PasskeyEnrolled, events.PasskeyRefused, events.PasskeyRemoved:
		st.notices[e.ID] = Notice{Event: e, Loud: true}
	case events.NoticeSent:
		if n, owed := st.notices[d.About]; owed && !d.Last {
			n.SentOn = append(slices.Clip(n.SentOn), d.Channel)
			st.notices[d.About] = n
		} else {
			delete(st.notices, d.About)
		}
	}
}
