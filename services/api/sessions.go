package api

import (
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
)

// session returns the session in the path, as it stands in the log now, if the caller may read it.
func (a *api) session(c *call) (s grant.Session, err error) {
	id, ok := grant.SessionID(c.r.PathValue("id"))
	if ok {
		if err := a.Ledger.Sync(c, events.SessionSubject(id)); err != nil {
			return s, err
		}
	}
	switch s = a.Ledger.Session(id); {
	case s.Status == "":
		return s, errNoSession
	case !a.Policy.MayRead(c.who, s):
		return s, refusal.New(refusal.Forbidden, "you may read only the sessions that you requested or hold; %s", a.Policy.WhyNotRevoke(c.who))
	}
	return s, nil
}

var errNoSession = refusal.New(refusal.NotFound, "there is no session with that id")

func viewNow(s grant.Session) client.Session { return view.Session(s.At(events.Now())) }

func (a *api) show(c *call, _ nothing) (client.Session, error) {
	s, err := a.session(c)
	return viewNow(s), err
}

func (a *api) revoke(c *call, in client.Revocation) (client.Session, error) {
	s, err := a.session(c)
	if err != nil {
		return client.Session{}, err
	}
	return a.change(c, s.ID, func(s grant.Session, now time.Time) (events.Data, error) {
		return a.Policy.Revoke(s, c.who, in.Reason, now)
	})
}

func (a *api) review(c *call, in client.Judgement) (client.Session, error) {
	s, err := a.session(c)
	if err != nil {
		return client.Session{}, err
	}
	return a.change(c, s.ID, a.judging(c, in))
}

// A sessionDecision returns the event that a call adds to a session.
type sessionDecision func(s grant.Session, now time.Time) (events.Data, error)

func (a *api) judging(c *call, j client.Judgement) sessionDecision {
	return func(s grant.Session, now time.Time) (events.Data, error) {
		return a.Policy.Review(s, c.who, j.Notes, events.ReviewOutcome(text.Fold(j.Outcome)), now)
	}
}

func (a *api) change(c *call, id string, decide sessionDecision) (client.Session, error) {
	err := a.append(c, events.SessionSubject(id), func(st *grant.State, now time.Time) (events.Data, error) { return decide(st.Session(id), now) })
	return viewNow(a.Ledger.Session(id)), err
}

func (a *api) active(c *call, _ nothing) (list client.SessionList, err error) {
	if err := a.Ledger.Sync(c, events.KindSession.All()); err != nil {
		return list, err
	}
	now := events.Now()
	a.Ledger.View(func(st *grant.State) {
		for _, s := range st.Live() {
			if s.At(now).Live() && a.Policy.MayRead(c.who, s) {
				list.Sessions = append(list.Sessions, view.Session(s))
			}
		}
	})
	return list, nil
}

// history shows exactly the events that counted, after the ask that the session answers.
func (a *api) history(c *call, _ nothing) (list client.EventList, err error) {
	s, err := a.session(c)
	if err != nil {
		return list, err
	}
	if ask := a.Ledger.Ask(s.AskID); ask.User == s.Grantee {
		m, err := a.Ledger.Log.Next(c, events.PersonSubject(s.Grantee), ask.Made.Seq-1)
		if err := a.addEvent(c, &list, m, err); err != nil {
			return list, err
		}
	}
	for m, err := range a.Ledger.Log.Subject(c, events.SessionSubject(s.ID)) {
		if err := a.addEvent(c, &list, m, err); err != nil {
			return list, err
		}
	}
	return list, nil
}

func (a *api) addEvent(c *call, list *client.EventList, m events.Message, unread error) error {
	if unread != nil {
		return refusal.LogDown(unread)
	}
	if counted, err := a.Ledger.IsValid(c, m); err != nil || !counted {
		return err
	}
	e, _ := a.Ledger.Keys.Open(m) // it counted, so it opens
	event, err := view.Event(e)
	list.Events = append(list.Events, event)
	return err
}
