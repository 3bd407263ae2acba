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

// A messageBuilder is a message being written. Users' text enters only through its methods, which make it harmless.
type messageBuilder struct {
	alerting.Message
	// now is when it is written. It says how things stand then.
	now time.Time
	// scopes, if set, are the only ones of which its readers may be told.
	scopes []string
}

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

func (d *messageBuilder) terms(t events.Terms) {
	d.scope(t)
	d.fact("Lasts", minutes(t.TTLMinutes))
	d.fact("Incident", t.IncidentRef)
}

func (d *messageBuilder) scope(t events.Terms) {
	scope := t.Scope
	if len(t.Covers) > 0 {
		scope += ", which also opens " + strings.ReplaceAll(strings.Join(t.Covers, ", "), "*", "every other scope")
	}
	d.fact("Scope", scope)
	d.fact("Roles", strings.Join(t.Roles, ", "))
}

// message tells of one notice, or of several on the same topic.
func (a *alerter) message(st *grant.State, ch *channel, notices []grant.Notice, used *usage, now time.Time) alerting.Message {
	n := notices[len(notices)-1]
	d := messageBuilder{now: now, scopes: ch.Scopes, Message: alerting.Message{Reference: "Event " + n.ID, ID: n.ID, Type: events.TypeOf(n.Data), Actor: n.Actor, At: n.At}}
	if s := st.SessionOn(n.Subject); len(notices) == 1 && beginsRound(n.Data) {
		return a.alert(st, ch, s, s.RoundOf(n.Data), now)
	}
	switch e := n.Data.(type) {
	case events.AskEvent:
		a.askNotice(&d, st, st.Ask(e.Ask(), d.now), ch, n)
	case events.ConfigEvent:
		configNotice(&d, st, notices)
		d.dated(st, n)
	case events.TargetChecked:
		targetsNotice(&d, notices)
		d.dated(st, n)
	default:
		if n.Subject.Kind() == events.KindSession {
			a.followUp(&d, st, ch, notices, used)
		} else {
			a.otherNotice(&d, st, n)
		}
	}
	return d.Message
}

func beginsRound(d events.Data) bool {
	switch d.(type) {
	case events.GrantRequested, events.ExtensionRequested:
		return true
	}
	return false
}

func (a *alerter) otherNotice(d *messageBuilder, st *grant.State, n grant.Notice) {
	personNotice(d, st, n)
	systemNotice(d, st, n)
	gateNotice(d, n)
	if _, replaced := n.Data.(events.KeyReplaced); replaced {
		d.fact("Key fingerprint", a.fingerprint) // not the event's, which a stolen key could choose
	}
	d.dated(st, n)
}

// dated ends a message that is about no session.
func (d *messageBuilder) dated(st *grant.State, n grant.Notice) {
	d.fact("When", clock(n.At))
	d.addCheckpoint(st)
}

// inThread puts the message under an earlier one. If that thread takes no replies, the message says what it is about.
func (d *messageBuilder) inThread(thread, about, linkLabel, link string) {
	standalone := *d
	standalone.Facts = slices.Clone(d.Facts)
	standalone.fact("About", about)
	standalone.LinkLabel, standalone.Link = linkLabel, link
	d.Thread, d.Standalone = thread, &standalone.Message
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

func origin(c events.Caller) string {
	return c.ClientIP + ", signed in with " + view.SignInMethod(c.Method)
}

func clock(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05 UTC") }
