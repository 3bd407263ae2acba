package alerter

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
)

// alert is what wakes someone up. The headline alone says who, what and why.
func (a *alerter) alert(st *grant.State, ch *channel, s grant.Session, now time.Time) alerting.Message {
	d := messageBuilder{now: now, scopes: ch.Scopes, Message: alerting.Message{
		ID: s.ID, Type: events.TypeOf(events.GrantRequested{}), Actor: s.Requester, At: s.Requested.At, About: s.ID, Session: new(view.Session(s)), Revokes: s.ID,
	}}
	what, title := fmt.Sprintf("%s of %s access", text.Span(s.TTL()), s.Scope), "Break-glass"
	if d.earlierRevocations(st, s.Requested, s.Grantee, s.Requester) {
		title = "Break-glass AGAIN, after a revoke"
	}
	switch {
	case s.WentAlone():
		d.headline("🚨 ALONE, with no approval: %s takes %s by %s (%s)", s.Requester, what, strings.Replace(title, "B", "b", 1), s.IncidentRef)
	case s.AskID != "":
		d.headline("🚨 %s: %s approves %s for %s (%s)", title, s.Requester, what, s.Grantee, s.IncidentRef)
	case s.Grantee != s.Requester:
		d.headline("🚨 %s: %s asks for %s for %s (%s)", title, s.Requester, what, s.Grantee, s.IncidentRef)
	default:
		d.headline("🚨 %s: %s asks for %s (%s)", title, s.Requester, what, s.IncidentRef)
	}
	if s.Live() {
		d.otherSessions(st, "Also holds", s.Grantee, s.ID)
	}
	a.describe(&d, st, s)
	d.LinkLabel = "Not expected? Open the session to revoke it"
	d.addCheckpoint(st)
	return d.Message
}

func (a *alerter) describe(d *messageBuilder, st *grant.State, s grant.Session) {
	d.fact("Who", s.Requester)
	d.fact("For", s.Grantee)
	d.terms(s.Terms)
	d.fact("From", origin(s.Caller))
	d.fact("Asked at", clock(s.Requested.At))
	d.fact("Renews", s.Renews)
	if s.WentAlone() {
		d.fact("Alone", "ask "+s.AskID+" was not approved in time")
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

func (d *messageBuilder) mayMention(s grant.Session) bool {
	return d.scopes == nil || slices.ContainsFunc(d.scopes, s.Opens)
}

// earlierRevocations warns if someone else has lately revoked a grant of one of these people, and reports whether it did.
func (d *messageBuilder) earlierRevocations(st *grant.State, before grant.Moment, people ...string) (warned bool) {
	for _, user := range slices.Compact(people) {
		if s, found := st.LatelyRevoked(user, before); found && d.mayMention(s) {
			ago := max(before.At.Sub(s.Ended.At), 0).Round(time.Second)
			d.fact("⚠️ Revoked before", fmt.Sprintf("%s revoked the %s access of %s %v before this (%s, %s): %s",
				s.RevokedBy, s.Scope, user, ago, text.Line(s.IncidentRef, 60), s.ID, text.Line(s.RevokeReason, 300)))
			warned = true
		}
	}
	return warned
}

// otherSessions lists a person's live sessions, apart from one, and returns how many there are.
func (d *messageBuilder) otherSessions(st *grant.State, label, user, apartFrom string) int {
	const maxListed = 5
	ids := slices.DeleteFunc(st.LiveSessionsOf(user, d.now), func(id string) bool { return id == apartFrom || (d.scopes != nil && !d.mayMention(st.Session(id))) })
	for _, id := range ids[:min(len(ids), maxListed)] {
		s := st.Session(id)
		until := "until " + clock(s.ExpiresAt)
		if s.Status == grant.Pending {
			until = "as soon as its alert is accepted"
		}
		d.fact(label, fmt.Sprintf("%s access %s (%s, %s)", s.Scope, until, text.Line(s.IncidentRef, 60), s.ID))
	}
	if len(ids) > maxListed {
		d.fact(label, fmt.Sprintf("and %d more", len(ids)-maxListed))
	}
	if len(ids) > 0 {
		d.RevokesAll = apartFrom
	}
	return len(ids)
}

// followUp tells of one or several steps of a session. The headline is its end, or else a grant that the channel
// has not heard of, or else the last step. The rest are facts.
func (a *alerter) followUp(d *messageBuilder, st *grant.State, ch *channel, notices []grant.Notice, used string) {
	s := st.SessionOn(notices[0].Subject)
	d.About, d.Session, d.Reference = s.ID, new(view.Session(s)), "Session "+s.ID
	alert, _ := s.Alert(ch.name)
	isThreaded := alert.Delivered() && ch.Threads()
	if len(notices) == 1 && notices[0].WithCheckpoint {
		d.Type, d.Reference = "RecordSealed", "Keep this message for auditors. Session "+s.ID
		d.otherSessions(st, "Still holds", s.Grantee, s.ID)
	} else if !isThreaded { // with no alert above it, it must stand alone
		d.earlierRevocations(st, s.Requested, s.Grantee, s.Requester)
		a.describe(d, st, s)
		if s.At(d.now).Live() {
			d.Revokes = s.ID
		}
	}
	main := slices.IndexFunc(notices, func(n grant.Notice) bool { return endsItsTopic(s, n) })
	d.Ends = main >= 0
	if !d.Ends {
		main = slices.IndexFunc(notices, func(n grant.Notice) bool { return replacesAlert(st, ch, n) })
	}
	if main < 0 {
		main = len(notices) - 1
	}
	a.sessionNotice(d, st, ch, s, notices[main])
	d.fact("Used", used)
	a.addSteps(d, st, ch, s, slices.Delete(slices.Clone(notices), main, main+1))
	if !isThreaded {
		return
	}
	if d.Ends {
		d.Amends = new(a.alert(st, ch, s, d.now))
		d.Amends.Revokes, d.Amends.Standing, d.Amends.LinkLabel = "", view.Standing(st, s, d.now), "Open the session"
	}
	d.inThread(alert.MessageID, fmt.Sprintf("the %s access of %s (%s)", s.Scope, s.Grantee, s.IncidentRef), "Open the session", a.link(s))
}

// addSteps adds notices to a message that has its headline already. Only claims can be many, so most of those are counted.
func (a *alerter) addSteps(d *messageBuilder, st *grant.State, ch *channel, s grant.Session, notices []grant.Notice) {
	const maxClaims = 5
	headline, claims := d.Headline, 0
	for _, n := range notices {
		if _, isClaim := n.Data.(events.GrantClaimed); isClaim {
			claims++
			if claims > maxClaims {
				continue
			}
		}
		at := len(d.Facts)
		a.sessionNotice(d, st, ch, s, n)
		d.Facts = slices.Insert(d.Facts, at, alerting.Fact{Label: "At " + n.At.UTC().Format("15:04:05 UTC"), Value: d.Headline})
	}
	if claims > maxClaims {
		d.fact("Claimed again", text.Plural(claims-maxClaims, "more time")+"; the session's page lists each")
	}
	d.Headline = headline
}

func (a *alerter) sessionNotice(d *messageBuilder, st *grant.State, ch *channel, s grant.Session, n grant.Notice) {
	if n.WithCheckpoint {
		d.headline("Break-glass closing summary: one grant of %s access to %s has ended (%s)", s.Scope, s.Grantee, s.IncidentRef)
		d.fact("Key fingerprint", a.fingerprint)
		d.addCheckpoint(st)
		return
	}
	switch e := n.Data.(type) {
	case events.GrantRequested:
		d.Headline = a.alert(st, ch, s, d.now).Headline
	case events.GrantIssued:
		if current := s.At(d.now); current.Live() {
			d.headline("Granted: %s has %s access until %s", s.Grantee, s.Scope, clock(e.ExpiresAt))
		} else {
			d.headline("Granted: %s got %s access at %s, and that grant has ended", s.Grantee, s.Scope, clock(n.At))
		}
	case events.GrantClaimed:
		d.headline("Claimed: %s got a new token; any earlier one has stopped working", n.Actor)
		d.fact("Claimed from", origin(e.Caller))
	case events.GrantDenied:
		d.headline("Break-glass denied: %s got no %s access (%s)", s.Grantee, s.Scope, s.IncidentRef)
		d.fact("Why denied", e.Reason)
		d.otherSessions(st, "Still holds", s.Grantee, s.ID)
	case events.GrantRevoked:
		d.headline("Revoked by %s: %s has no %s access now", n.Actor, s.Grantee, s.Scope)
		if left := d.otherSessions(st, "Still holds", s.Grantee, s.ID); left > 0 {
			d.headline("Revoked by %s: one grant has ended, but %s still holds %s", n.Actor, s.Grantee, text.Plural(left, "other"))
			d.LinkLabel, d.Link, d.Resurface = "Open the session to revoke all of them", a.link(s), n.Actor != s.Grantee
		}
		d.remark("Why revoked", e.Reason)
	case events.GrantExpired:
		d.headline("Expired: the %s access of %s ended at %s", s.Scope, s.Grantee, clock(s.ExpiresAt))
		if left := d.otherSessions(st, "Still holds", s.Grantee, s.ID); left > 0 {
			d.headline("Expired: one grant ended at %s, but %s still holds %s", clock(s.ExpiresAt), s.Grantee, text.Plural(left, "other"))
		}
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
