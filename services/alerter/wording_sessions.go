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
func (a *alerter) alert(st *grant.State, ch *channel, s grant.Session, r grant.Round, now time.Time) alerting.Message {
	d := messageBuilder{now: now, scopes: ch.Scopes, Message: alerting.Message{
		ID: roundKey(s, r), About: roundKey(s, r), At: r.Requested.At, Session: new(view.Session(s)), Revokes: s.ID,
	}}
	if r.Number == 0 {
		a.requestAlert(&d, st, s)
	} else {
		a.extensionAlert(&d, st, s, s.Extension(r.Number))
	}
	d.LinkLabel = "Not expected? Open the session to revoke it"
	d.addCheckpoint(st)
	return d.Message
}

// roundKey names a round for a program. A pager opens one incident for each.
func roundKey(s grant.Session, r grant.Round) string {
	if r.Number == 0 {
		return s.ID
	}
	return fmt.Sprintf("%s-extension-%d", s.ID, r.Number)
}

// title begins an alert's headline, and warns of earlier revocations.
func (d *messageBuilder) title(st *grant.State, s grant.Session, r grant.Round, requester string) string {
	if d.earlierRevocations(st, r.Requested, s.Grantee, requester) {
		return "Break-glass AGAIN, after a revoke"
	}
	return "Break-glass"
}

func (a *alerter) requestAlert(d *messageBuilder, st *grant.State, s grant.Session) {
	d.Type, d.Actor = events.TypeOf(events.GrantRequested{}), s.Requester
	what, title := fmt.Sprintf("%s of %s access", text.Span(s.TTL()), s.Scope), d.title(st, s, s.Round, s.Requester)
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
	a.describe(d, st, s)
}

func (a *alerter) describe(d *messageBuilder, st *grant.State, s grant.Session) {
	d.fact("Who", s.Requester)
	d.fact("For", s.Grantee)
	d.terms(s.Terms)
	d.opens(s)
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

// opens lists the first of the targets that the grant opens.
func (d *messageBuilder) opens(s grant.Session) {
	const maxListed = 12
	list := strings.Join(s.Targets[:min(len(s.Targets), maxListed)], ", ")
	if len(s.Targets) > maxListed {
		list += fmt.Sprintf(", and %d more", len(s.Targets)-maxListed)
	}
	d.fact("Opens", list)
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
func (a *alerter) followUp(d *messageBuilder, st *grant.State, ch *channel, notices []grant.Notice, used *usage) {
	s := st.SessionOn(notices[0].Subject)
	main := mainNotice(st, ch, s, notices)
	round := s.RoundOf(notices[main].Data)
	d.About, d.Session, d.Reference = roundKey(s, round), new(view.Session(s)), "Session "+s.ID
	alert, _ := round.Alert(ch.name)
	isThreaded := alert.Delivered() && ch.Threads()
	if len(notices) == 1 && notices[0].WithCheckpoint {
		d.Type, d.Reference = "RecordSealed", "Keep this message for auditors. Session "+s.ID
		d.otherSessions(st, "Still holds", s.Grantee, s.ID)
	} else if !isThreaded {
		a.standAlone(d, st, s, round)
	}
	a.sessionNotice(d, st, ch, s, notices[main])
	if used != nil {
		d.usage(s, used)
	}
	a.addSteps(d, st, ch, s, slices.Delete(slices.Clone(notices), main, main+1))
	if endsItsTopic(s, notices[main]) {
		a.endAlerts(d, st, ch, s)
	} else {
		d.Ends = !notices[main].WithCheckpoint && len(roundsEndedBy(s, notices[main])) > 0
	}
	if isThreaded {
		d.inThread(alert.MessageID, fmt.Sprintf("the %s access of %s (%s)", s.Scope, s.Grantee, s.IncidentRef), "Open the session", a.link(s))
	}
}

// mainNotice returns the index of the notice that gives a message its headline.
func mainNotice(st *grant.State, ch *channel, s grant.Session, notices []grant.Notice) int {
	if i := slices.IndexFunc(notices, func(n grant.Notice) bool { return endsItsTopic(s, n) }); i >= 0 {
		return i
	}
	if i := slices.IndexFunc(notices, func(n grant.Notice) bool { return replacesAlert(st, ch, n) }); i >= 0 {
		return i
	}
	return len(notices) - 1
}

// standAlone gives a follow-up the facts of its round's alert, since it has no alert above it.
func (a *alerter) standAlone(d *messageBuilder, st *grant.State, s grant.Session, r grant.Round) {
	if r.Number == 0 {
		d.earlierRevocations(st, s.Requested, s.Grantee, s.Requester)
		a.describe(d, st, s)
	} else {
		a.describeExtension(d, s, s.Extension(r.Number))
	}
	if s.At(d.now).Live() {
		d.Revokes = s.ID
	}
}

// endAlerts has each of an ended session's alerts say so.
func (a *alerter) endAlerts(d *messageBuilder, st *grant.State, ch *channel, s grant.Session) {
	d.Ends = true
	for _, r := range s.Rounds() {
		ended := a.alert(st, ch, s, r, d.now)
		ended.Revokes, ended.Standing, ended.LinkLabel = "", view.Standing(st, s, d.now), "Open the session"
		receipt, _ := r.Alert(ch.name)
		switch {
		case r.Number > 0:
			ended.Thread = receipt.MessageID
			d.AlsoEnds = append(d.AlsoEnds, ended)
		case receipt.Delivered() && ch.Threads():
			d.Amends = &ended
		}
	}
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
		d.Headline = a.alert(st, ch, s, s.Round, d.now).Headline
	case events.ExtensionRequested:
		d.Headline = a.alert(st, ch, s, s.RoundOf(e), d.now).Headline
		d.fact("Why more time", e.Reason)
	case events.GrantExtended, events.ExtensionDenied, events.ExtensionWithdrawn:
		extensionNotice(d, s, s.Extension(s.RoundOf(e).Number), e)
	case events.FirstUsed:
		firstUseNotice(d, s, e, n.At)
	case events.GrantIssued:
		if current := s.At(d.now); current.Live() {
			d.headline("Granted: %s has %s access until %s", s.Grantee, s.Scope, clock(current.ExpiresAt))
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
		d.headline("Expired: the %s access of %s ended at %s", s.Scope, s.Grantee, clock(s.Ended.At))
		if left := d.otherSessions(st, "Still holds", s.Grantee, s.ID); left > 0 {
			d.headline("Expired: one grant ended at %s, but %s still holds %s", clock(s.Ended.At), s.Grantee, text.Plural(left, "other"))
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
		if grant.IsConcern(e) {
			d.headline("🚨 Break-glass review: %s has a concern about the %s access of %s (%s)", n.Actor, s.Scope, s.Grantee, s.IncidentRef)
			d.fact("What to do", "ask the reviewer. The concern may cover other sessions of this incident")
			d.About, d.LinkLabel, d.Link, d.Resurface = n.ID, "Open the session", a.link(s), true
		}
		d.remark("Notes", e.Notes)
	}
}

// firstUseNotice names a grant's first destinations, and counts the rest.
func firstUseNotice(d *messageBuilder, s grant.Session, e events.FirstUsed, at time.Time) {
	var names []string
	for _, destination := range e.Destinations {
		if slices.Index(s.Reach.Destinations, destination) < grant.NamedDestinations {
			names = append(names, view.Destination(destination))
		}
	}
	switch len(names) {
	case 0:
		d.headline("Reached: the grant of %s has been used on %s", s.Grantee, reachCount(s))
	case 1:
		d.headline("Reached %s at %s", names[0], at.UTC().Format("15:04:05 UTC"))
	default:
		d.headline("Reached %d targets and hosts at %s", len(names), at.UTC().Format("15:04:05 UTC"))
		d.fact("Reached", strings.Join(names, ", "))
	}
	if len(names) < len(e.Destinations) {
		d.fact("Reached in all", reachCount(s)+". Further ones get no message; the session's page lists every use")
	}
}

func reachCount(s grant.Session) string {
	if len(s.Reach.Destinations) >= grant.MaxDestinations {
		return fmt.Sprintf("at least %d targets and hosts", grant.MaxDestinations)
	}
	return fmt.Sprintf("%d targets and hosts", len(s.Reach.Destinations))
}
