package grant

import (
	"fmt"
	"slices"

	"github.com/breakglass/breakglass/events"
)

// A Notice is an event that ops has still to be told of. Unlike an alert, it holds nothing up.
type Notice struct {
	events.Event
	// AllChannels notices go to every channel; the others only follow the alert in its thread.
	AllChannels bool
	// WithCheckpoint marks the second notice of a grant's end, which carries a checkpoint that covers it.
	WithCheckpoint bool
	// Orphans are the sessions that a removal found live.
	Orphans []events.Subject
	// SentOn lists the channels that have accepted it.
	SentOn []string
	// Listed are the listed channels that it is still owed to, and Closed means that it is owed to no other.
	Listed []string
	Closed bool
}

// Notices returns what ops has still to be told of a subject, oldest first.
func (st *State) Notices(subject events.Subject) []Notice { return st.notices[subject] }

// Notice returns the notice about an event, if it is still owed.
func (st *State) Notice(subject events.Subject, eventID string) (Notice, bool) {
	for _, n := range st.notices[subject] {
		if n.ID == eventID {
			return n, true
		}
	}
	return Notice{}, false
}

// trackNotices notes what ops must be told of e, or has now been told.
func (st *State) trackNotices(e events.Event) {
	e.Data = st.SessionOn(e.Subject).effectOf(e.Data)
	loud := Notice{Event: e, AllChannels: true}
	switch d := e.Data.(type) {
	case events.GrantRequested, events.ExtensionRequested:
		st.queueNotice(Notice{Event: e, Closed: true}) // the alert's copies
	case events.AskClosed, events.GrantIssued, events.GrantExtended, events.GrantClaimed, events.GrantRevoked, events.GrantExpired, events.ReviewOverdue:
		st.queueNotice(Notice{Event: e})
	case events.GrantReviewed:
		if s := st.SessionOn(e.Subject); IsConcern(d) { // one review of an incident makes one alarm for each scope
			st.queueUnlessRepeated(loud, fmt.Sprintf("concern %q", []string{IncidentKey(s.IncidentRef), s.Scope, e.Actor, d.Notes}))
		} else {
			st.queueNotice(Notice{Event: e})
		}
	case events.AskMade, events.GrantDenied, events.ExtensionDenied, events.ExtensionWithdrawn, events.PasskeyEnrolled, events.PasskeyRefused, events.PasskeyRemoved,
		events.PasswordSet, events.PasswordRemoved, events.PasswordUnlocked, events.AddressUnlocked, events.LogRestored,
		events.ChannelChecked, events.LogSpaceChecked, events.DamageAcknowledged, events.KeyReplaced, events.RecordingsLimited:
		st.queueNotice(loud)
	case events.PersonRemoved:
		loud.Orphans = st.affected
		st.queueNotice(loud)
	case events.RecordLimitReached:
		loud.Subject = events.SessionSubject(d.Session) // where the alerter may write its mark
		st.queueNotice(loud)
	case events.TargetChecked, events.RecordingsChecked, events.StopFailed:
		loud.Subject = events.ChannelsSubject // likewise
		st.queueNotice(loud)
	case events.DamageFound:
		if d.After == st.Era() {
			loud.Subject = events.ChannelsSubject // likewise
			st.queueNotice(loud)
		}
	case events.FallbackSignedIn:
		st.queueUnlessRepeated(loud, signInKey(d))
		st.noteSignIn(d.User, e.At, st.repeats[signInKey(d)].count == 1)
	case events.PasswordLocked:
		st.queueUnlessRepeated(loud, "locked "+d.User)
	case events.AddressLocked:
		st.noteLockout(e.At)
		st.queueNotice(loud)
	case events.NoticeSent:
		st.noteLateAlert(e, d)
		st.markSent(e.Subject, d)
	}
	if s := st.SessionOn(e.Subject); s.Issued.Happened() && s.Ended.Seq == e.Seq {
		witness := Notice{Event: e, AllChannels: true, WithCheckpoint: true}
		witness.ID += "/checkpoint"
		st.queueNotice(witness)
		st.lastGrantEndSeq = e.Seq
	}
}

func (st *State) queueNotice(n Notice) {
	n.Listed = st.recipients(n)
	if n.isSent() {
		return
	}
	st.notices[n.Subject] = append(st.notices[n.Subject], n)
	st.counter.noticesOwed++
}

// queueUnlessRepeated spares ops a notice of the same thing as a short while ago.
func (st *State) queueUnlessRepeated(n Notice, key string) {
	r, known := st.repeats[key]
	if !known || n.At.Sub(r.alertedAt).Abs() >= repeatWindow {
		r = repeat{alertedAt: n.At}
		st.queueNotice(n)
	}
	r.count++
	r.lastAt = n.At
	st.repeats[key] = r
}

func (st *State) noteLateAlert(e events.Event, d events.NoticeSent) {
	n, _ := st.Notice(e.Subject, d.About)
	s := st.SessionOn(e.Subject)
	if d.MessageID == "" || !s.MissedAlert(d.Channel, n.Data) {
		return
	}
	_ = s.editRound(s.RoundOf(n.Data).Number, func(r Round) (Round, error) { // the round exists
		r.Alerts = slices.Clone(r.Alerts)
		r.Alerts[r.alertIndex(d.Channel)].ToldLateAt = e.At
		return r, nil
	})
	st.putSession(s)
}

func (st *State) markSent(subject events.Subject, d events.NoticeSent) {
	notices := st.notices[subject]
	i := slices.IndexFunc(notices, func(n Notice) bool { return n.ID == d.About })
	if i < 0 {
		return
	}
	n := &notices[i]
	n.SentOn, n.Closed = append(slices.Clip(n.SentOn), d.Channel), n.Closed || d.Last
	n.Listed = slices.DeleteFunc(slices.Clone(n.Listed), func(name string) bool { return name == d.Channel })
	st.dropSent(subject)
}

func (n Notice) isSent() bool { return n.Closed && len(n.Listed) == 0 }

func (st *State) dropSent(subject events.Subject) {
	before := len(st.notices[subject])
	st.notices[subject] = slices.DeleteFunc(st.notices[subject], Notice.isSent)
	st.counter.noticesOwed -= before - len(st.notices[subject])
	if len(st.notices[subject]) == 0 {
		delete(st.notices, subject)
	}
}
