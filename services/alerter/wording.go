package alerter

import (
	"fmt"
	"strings"
	"time"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
)

// A messageBuilder is a message being written. Users' text enters only through its methods, which make it harmless.
type messageBuilder struct{ alerting.Message }

func (d *messageBuilder) headline(format string, args ...any) {
	d.Headline = text.Line(fmt.Sprintf(format, args...), 140)
}

func (d *messageBuilder) fact(label, value string) {
	if value != "" {
		d.Facts = append(d.Facts, alerting.Fact{Label: label, Value: text.Line(value, 900)})
	}
}

func (d *messageBuilder) quote(label, words string) {
	d.QuoteLabel, d.Quote = label, text.Visible(words)
}

// addCheckpoint adds the newest checkpoint. Nothing about it, not even a damaged one, may keep a message from being sent.
func (d *messageBuilder) addCheckpoint(st *grant.State) {
	if note := st.Checkpoint.Note; len(note) < 512 {
		d.Checkpoint = text.Visible(note)
	}
}

// alert is what wakes someone up. The headline alone says who, what and why.
func (a *alerter) alert(st *grant.State, s grant.Session) alerting.Message {
	d := messageBuilder{alerting.Message{
		ID: s.ID, Type: events.TypeOf(events.GrantRequested{}), Actor: s.Requester, At: s.Requested.At, About: s.ID, Session: new(view.Session(s)), Revokes: s.ID,
	}}
	what := fmt.Sprintf("%s of %s access", text.Span(s.TTL()), s.Scope)
	switch {
	case s.WentAlone():
		d.headline("🚨 ALONE, with no approval: %s takes %s by break-glass (%s)", s.Requester, what, s.IncidentRef)
	case s.AskID != "":
		d.headline("🚨 Break-glass: %s approves %s for %s (%s)", s.Requester, what, s.Grantee, s.IncidentRef)
	case s.Grantee != s.Requester:
		d.headline("🚨 Break-glass: %s asks for %s for %s (%s)", s.Requester, what, s.Grantee, s.IncidentRef)
	default:
		d.headline("🚨 Break-glass: %s asks for %s (%s)", s.Requester, what, s.IncidentRef)
	}
	a.describe(&d, st, s)
	d.LinkLabel = "Not expected? Open the session to revoke it"
	d.addCheckpoint(st)
	return d.Message
}

func (d *messageBuilder) terms(t events.Terms) {
	scope := t.Scope
	if len(t.Covers) > 0 {
		scope += ", which also opens " + strings.ReplaceAll(strings.Join(t.Covers, ", "), "*", "every other scope")
	}
	d.fact("Scope", scope)
	d.fact("Roles", strings.Join(t.Roles, ", "))
	d.fact("Lasts", minutes(t.TTLMinutes))
	d.fact("Incident", t.IncidentRef)
}

func (a *alerter) describe(d *messageBuilder, st *grant.State, s grant.Session) {
	d.fact("Who", s.Requester)
	d.fact("For", s.Grantee)
	d.terms(s.Terms)
	d.fact("From", origin(s.Caller))
	d.fact("Asked at", clock(s.Requested.At))
	d.fact("Renews", s.Renews)
	if s.WentAlone() {
		d.fact("Alone", "ask "+s.AskID+" got no grant by an approver in time")
	} else {
		d.fact("Approves ask", s.AskID)
	}
	if s.ApprovedBy() != "" {
		d.sharedAsker(st.Ask(s.AskID, s.Requested.At))
	}
	d.newPasskeys(st, s)
	d.quote("Reason, as typed", s.Reason)
	d.LinkLabel, d.Link = "Open the session", a.link(s)
	d.Reference = "Session " + s.ID
}

func (a *alerter) notice(st *grant.State, ch *channel, n grant.Notice, used string) alerting.Message {
	d := messageBuilder{alerting.Message{Reference: "Event " + n.ID, ID: n.ID, Type: events.TypeOf(n.Data), Actor: n.Actor, At: n.At}}
	switch e := n.Data.(type) {
	case events.GrantRequested:
		return a.alert(st, st.SessionOn(n.Subject))
	case events.AskEvent:
		a.askNotice(&d, st.Ask(e.Ask(), events.Now()), ch, n)
	default:
		if n.Subject.Kind() == events.KindSession {
			a.followUp(&d, st, ch, n, used)
		} else {
			a.otherNotice(&d, st, n)
		}
	}
	return d.Message
}

func (a *alerter) otherNotice(d *messageBuilder, st *grant.State, n grant.Notice) {
	personNotice(d, st, n)
	systemNotice(d, st, n)
	targetNotice(d, n)
	if _, replaced := n.Data.(events.KeyReplaced); replaced {
		d.fact("Key fingerprint", a.fingerprint) // not the event's, which a stolen key could choose
	}
	d.fact("When", clock(n.At))
	d.addCheckpoint(st)
}

func (a *alerter) followUp(d *messageBuilder, st *grant.State, ch *channel, n grant.Notice, used string) {
	s := st.SessionOn(n.Subject)
	d.About, d.Ends, d.Session = s.ID, s.Ended.Seq == n.Seq && !n.WithCheckpoint, new(view.Session(s))
	// A follow-up with no alert above it must stand alone.
	if alert, _ := s.Alert(ch.name); alert.Delivered() && ch.Threads() {
		d.Thread, d.Reference = alert.MessageID, "Session "+s.ID
	} else if !n.WithCheckpoint {
		a.describe(d, st, s)
		if _, issued := n.Data.(events.GrantIssued); issued && s.At(events.Now()).Live() {
			d.Revokes = s.ID
		}
	}
	if d.Ends && d.Thread != "" {
		d.Amends = new(a.alert(st, s))
		d.Amends.Revokes, d.Amends.Standing, d.Amends.LinkLabel = "", view.Standing(s), "Open the session"
	}
	if n.WithCheckpoint {
		d.headline("Break-glass record sealed: the %s access of %s has ended (%s)", s.Scope, s.Grantee, s.IncidentRef)
		d.Type, d.Reference = "RecordSealed", "Nothing to do, but keep this. Session "+s.ID
		d.fact("Key fingerprint", a.fingerprint)
		d.addCheckpoint(st)
		return
	}
	a.sessionNotice(d, s, n)
	d.fact("Used", used)
}

func (a *alerter) sessionNotice(d *messageBuilder, s grant.Session, n grant.Notice) {
	switch e := n.Data.(type) {
	case events.GrantIssued:
		d.headline("Granted: %s has %s access until %s", s.Grantee, s.Scope, clock(e.ExpiresAt))
	case events.GrantClaimed:
		d.headline("Claimed: %s took a new token; any earlier one has stopped working", n.Actor)
		d.fact("Claimed from", origin(e.Caller))
	case events.GrantDenied:
		d.headline("Break-glass denied: %s got no %s access (%s)", s.Grantee, s.Scope, s.IncidentRef)
		d.fact("Why denied", e.Reason)
	case events.GrantRevoked:
		d.headline("Revoked by %s: %s has no %s access now", n.Actor, s.Grantee, s.Scope)
		d.remark("Why revoked", e.Reason)
	case events.GrantExpired:
		d.headline("Expired: the %s access of %s ended at %s", s.Scope, s.Grantee, clock(s.ExpiresAt))
	case events.RecordLimitReached:
		d.headline("🚨 Break-glass stopped the %s access of %s at a gate: it has recorded %s (%s)", s.Scope, s.Grantee, text.Size(e.LimitBytes), s.IncidentRef)
		d.fact("What to do", "ask them what is making so many requests, and revoke the grant if in doubt")
		d.LinkLabel, d.Link, d.Resurface = "Open the session", a.link(s), true
	case events.ReviewOverdue:
		d.headline("Review overdue: nobody has reviewed the %s access of %s (%s)", s.Scope, s.Grantee, s.IncidentRef)
		d.LinkLabel, d.Link, d.Resurface = "Review it", a.link(s), true
	case events.GrantReviewed:
		d.headline("Reviewed by %s", n.Actor)
		d.remark("Notes", e.Notes)
	}
}

// remark quotes someone's words, unless the request's reason has taken that place.
func (d *messageBuilder) remark(label, words string) {
	if d.Quote != "" {
		d.fact(label, words)
		return
	}
	d.quote(label, words)
}

func (a *alerter) link(s grant.Session) string { return a.PublicURL + "/sessions/" + s.ID }

func origin(c events.Caller) string { return c.ClientIP + ", signed in by " + c.Method }

func clock(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05 UTC") }
