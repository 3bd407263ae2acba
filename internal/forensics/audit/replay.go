package audit

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/scan"
	"github.com/breakglass/breakglass/internal/view"
	"github.com/breakglass/breakglass/internal/view/confighistory"
)

// A Replay answers a question about the past from what an audit reads, so that its answer is a verified one.
type Replay struct {
	// At is the moment asked about; zero is the end of the log. Session, if set, is the one whose story is wanted.
	At      time.Time
	Session string

	audit *Audit
	story Story
	err   error
}

// A Story is one session with all that happened in it.
type Story struct {
	Session client.Session `json:"session"`
	Events  []client.Event `json:"events"`
	Uses    []client.Use   `json:"uses"`
	// Counted are the refusals that have no record each.
	Counted []Counted `json:"counted_refusals"`
	// UsesUnknown means that the log was restored or damaged while the grant stood.
	UsesUnknown bool `json:"later_uses_unknown"`
}

// Counted is how often a session was refused with one code in about a minute.
type Counted struct {
	Since time.Time `json:"since"`
	Until time.Time `json:"until"`
	Code  string    `json:"code"`
	Count int       `json:"count"`
}

// Listen must be called before a reads.
func (r *Replay) Listen(a *Audit) {
	r.audit = a
	byThen := func(t time.Time) bool { return r.At.IsZero() || !t.After(r.At) }
	tell := func(event events.Event) {
		e, err := view.Event(event)
		r.story.Events, r.err = append(r.story.Events, e), errors.Join(r.err, err)
	}
	asks := map[string]events.Event{}
	a.OnEvent = func(o scan.Opened, counted bool) {
		if made, ok := o.Event.Data.(events.AskMade); ok && counted {
			asks[made.AskID] = o.Event
		}
		if counted && o.Subject == events.SessionSubject(r.Session) && byThen(o.Event.At) {
			if s := a.State.Session(r.Session); r.story.Events == nil && view.BeginsSession(asks[s.AskID], s) {
				tell(asks[s.AskID])
			}
			tell(o.Event)
		}
		refusals, _ := o.Event.Data.(events.RefusalsCounted)
		for _, c := range refusals.Counts {
			if c.Session == r.Session && byThen(o.Event.At) {
				r.story.Counted = append(r.story.Counted, Counted{refusals.Since, o.Event.At, c.Code, c.Count})
			}
		}
	}
	a.OnUse = func(u *grant.JudgedUse) {
		if u.Session == r.Session && byThen(u.At) {
			r.story.Uses = append(r.story.Uses, view.Use(u))
		}
	}
}

func (r *Replay) moment() time.Time {
	return cmp.Or(r.At, *cmp.Or(r.audit.SealedAt, new(events.Now())))
}

// Sessions returns the moment, and every session as it stood then.
func (r *Replay) Sessions() (time.Time, []client.Session) {
	at := r.moment()
	return at, view.SessionsAt(r.audit.State, at)
}

// Asks returns every ask as it stood at the moment.
func (r *Replay) Asks() []client.Ask { return view.AsksAt(r.audit.State, r.moment()) }

// Config returns the settings that were on record at the moment.
func (r *Replay) Config() []confighistory.Line {
	return r.audit.ConfigHistory().At(r.moment(), events.ConfigRoles()...)
}

// ConfigHistory returns what has been read of the config's record.
func (a *Audit) ConfigHistory() confighistory.History {
	recorded := make([]events.Event, len(a.Config))
	for i, o := range a.Config {
		recorded[i] = o.Event
	}
	return confighistory.Of(recorded)
}

// Story returns the session that was asked for.
func (r *Replay) Story() (Story, error) {
	s, at := r.audit.State.Session(r.Session), r.moment()
	if s.Status == "" || s.Requested.At.After(at) {
		return Story{}, fmt.Errorf("the log has no session %s as of %s", r.Session, at.Format(time.RFC3339))
	}
	r.story.Session = view.Rewind(view.Session(s), at, s.ReviewWithin)
	view.SortUses(r.story.Uses)
	r.story.UsesUnknown = r.audit.State.UsesUnknown(s)
	return r.story, r.err
}
