// Package evidence writes and checks access-review bundles: a report on some sessions,
// with their events and the proofs that those are in the log.
package evidence

import (
	"cmp"
	"slices"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/forensics/audit"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/scan"
	"github.com/breakglass/breakglass/internal/view"
)

// listedUses is how many uses of a session the report itself lists. uses.csv has them all.
const listedUses = 200

// A collector gathers a bundle while an audit reads the log.
type collector struct {
	Scope
	audit  *audit.Audit
	chains map[events.Subject][]scan.Opened
	uses   map[string]*session
}

func (c *collector) event(o scan.Opened, counted bool) {
	if !counted {
		o.Event.Data = nil // it stays in its chain, and out of the report
	}
	refusals, _ := o.Event.Data.(events.RefusalsCounted)
	for _, count := range refusals.Counts {
		if s := c.entry(count.Session); s != nil {
			s.Tally.Refused += count.Count
		}
	}
	if kind := o.Subject.Kind(); kind == events.KindSession || kind == events.KindPerson || o.Subject == events.RestoreSubject {
		c.chains[o.Subject] = append(c.chains[o.Subject], o)
	}
}

// entry returns where a session's uses are gathered, or nil if it is not in the bundle.
func (c *collector) entry(id string) *session {
	if c.uses[id] == nil && c.holds(c.audit.State.Session(id)) {
		c.uses[id] = new(session)
	}
	return c.uses[id]
}

// use reports whether u belongs in the bundle.
func (c *collector) use(u client.Use) bool {
	s := c.entry(u.SessionID)
	if s == nil {
		return false
	}
	if u.Outcome == string(grant.Allowed) {
		s.Allowed++
	}
	s.Tally.Add(u, 1)
	s.builder.Add(u)
	if len(s.Uses) < listedUses && !view.IsFolded(u) {
		s.Uses = append(s.Uses, u)
	}
	return true
}

// finish returns the report, and the messages that bear it out, in the order of the log.
func (c *collector) finish(now time.Time) (report, []events.Message, error) {
	a, st := c.audit, c.audit.State
	r := report{Scope: c.Scope, Installation: a.Installation, MadeAt: now, Messages: a.Messages, Faults: a.Faults, Restores: a.Restores, Acknowledged: a.Acknowledged}
	included := map[events.Subject]bool{events.RestoreSubject: true}
	for s := range st.Sessions() {
		if !c.holds(s) {
			continue
		}
		subject, entry := events.SessionSubject(s.ID), *cmp.Or(c.uses[s.ID], new(session))
		var history []client.Event
		var asker events.Subject
		if s.AskID != "" {
			asker = events.PersonSubject(s.Grantee)
			c.include(included, asker)
		}
		for _, o := range slices.Concat(c.chains[asker], c.chains[subject]) {
			if o.Event.Data == nil || (o.Subject == asker && !view.BeginsSession(o.Event, s)) {
				continue
			}
			e, err := view.Event(o.Event)
			if err != nil {
				return r, nil, err
			}
			history = append(history, e)
		}
		view.SortUses(entry.Uses)
		entry.Refused = entry.Tally.Refused
		entry.Session = view.Session(s.At(now))
		entry.UsesUnknown = st.UsesUnknown(s)
		entry.builder.AddSession(s.At(now), entry.UsesUnknown)
		entry.Summary = summaryOf(entry.builder.Summary())
		entry.Policy = policy{s.Required, int(s.Deadline.Sub(s.Requested.At).Round(time.Second).Seconds()), int(s.ReviewWithin.Seconds())}
		entry.Timeline = view.Timeline(entry.Session, history)
		r.Sessions = append(r.Sessions, entry)
		c.include(included, subject)
	}
	slices.SortFunc(r.Sessions, func(a, b session) int {
		rank := map[bool]int{false: 1}
		return cmp.Or(cmp.Compare(rank[a.Unreviewed()], rank[b.Unreviewed()]), b.RequestedAt.Compare(a.RequestedAt))
	})
	for _, folded := range st.Asks(now) {
		ask := view.Ask(folded)
		inPeriod := !ask.AskedAt.Before(c.Since) && ask.AskedAt.Before(c.Until)
		if inPeriod || slices.ContainsFunc(r.Sessions, func(s session) bool { return s.AskID == ask.AskID }) {
			r.Asks = append(r.Asks, ask)
			c.include(included, events.PersonSubject(ask.Asker))
		}
	}
	c.addPeople(&r, included)
	r.Config = configOf(a, r)
	var messages []events.Message
	for _, gap := range st.Gaps() { // one placeholder is enough for a chain to go on past a gap
		messages = append(messages, events.Placeholder(gap.From))
	}
	for subject := range included {
		for _, o := range c.chains[subject] {
			messages = append(messages, o.Message)
		}
	}
	slices.SortFunc(messages, func(a, b events.Message) int { return cmp.Compare(a.Seq, b.Seq) })
	return r, messages, nil
}

// include takes a subject's whole chain, and that of everyone whose passkey approved an event on it.
func (c *collector) include(included map[events.Subject]bool, subject events.Subject) {
	if included[subject] {
		return
	}
	included[subject] = true
	for _, o := range c.chains[subject] {
		if _, approved := o.Event.Data.(events.Approved); approved {
			c.include(included, events.PersonSubject(o.Event.Actor))
		}
	}
}
