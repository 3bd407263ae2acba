package grant

import (
	"slices"

	"github.com/breakglass/breakglass/events"
)

// A Notice is an event that ops has still to be told of. Unlike an alert, it holds nothing up.
type Notice struct {
	events.Event
	// Loud notices go to every channel; the others only follow the alert in its thread.
	Loud bool
	// Witness marks the second notice of a grant's end, which carries a checkpoint that covers it.
	Witness bool
	// SentOn lists the channels that have accepted it.
	SentOn []string
}

// Notices returns what ops has still to be told of a subject, oldest first.
func (st *State) Notices(subject events.Subject) []Notice { return st.notices[subject] }

// NoticesOwed returns how many notices wait, on all subjects.
func (st *State) NoticesOwed() (n int) {
	for _, notices := range st.notices {
		n += len(notices)
	}
	return n
}

// Notice returns the notice about an event, if it is still owed.
func (st *State) Notice(subject events.Subject, eventID string) (Notice, bool) {
	for _, n := range st.notices[subject] {
		if n.ID == eventID {
			return n, true
		}
	}
	return Notice{}, false
}

func (st *State) track(e events.Event) {
	notices, loud := st.notices[e.Subject], Notice{Event: e, Loud: true}
	switch d := e.Data.(type) {
	case events.GrantIssued, events.GrantClaimed, events.GrantRevoked, events.GrantExpired, events.GrantReviewed, events.ReviewOverdue:
		notices = append(notices, Notice{Event: e})
	case events.GrantDenied, events.PasskeyEnrolled, events.PasskeyRefused, events.PasskeyRemoved,
		events.PasswordSet, events.PasswordRemoved, events.PasswordUnlocked, events.PersonRemoved, events.AddressUnlocked, events.LogRestored,
		events.ChannelChecked:
		notices = append(notices, loud)
	case events.FallbackSignedIn:
		if !st.repeats(e, d.Caller.Method+" "+d.Caller.ClientIP) {
			notices = append(notices, loud)
		}
	case events.PasswordLocked:
		if !st.repeats(e, "locked") {
			notices = append(notices, loud)
		}
	case events.AddressLocked:
		st.noteLockout(e.At)
		notices = append(notices, loud)
	case events.NoticeSent:
		if i := slices.IndexFunc(notices, func(n Notice) bool { return n.ID == d.About }); i >= 0 && d.Last {
			notices = slices.Delete(notices, i, i+1)
		} else if i >= 0 {
			notices[i].SentOn = append(slices.Clip(notices[i].SentOn), d.Channel)
		}
	}
	if s := st.SessionOn(e.Subject); s.Issued.Happened() && s.Ended.Seq == e.Seq {
		loud.ID, loud.Witness, st.lastEnd = e.ID+"/checkpoint", true, e.Seq
		notices = append(notices, loud)
	}
	if st.notices[e.Subject] = notices; len(notices) == 0 {
		delete(st.notices, e.Subject)
	}
}
