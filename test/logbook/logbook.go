// Package logbook folds a log that a test writes event by event. It needs no NATS and no clock,
// so that a package can test its own decisions against a real state.
package logbook

import (
	"crypto/rand"
	"fmt"
	"testing"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/softkey"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/webauthn"
)

// What every logbook and request holds, unless the test says otherwise.
const (
	Installation = "test"
	Origin       = "https://glass.example.com"
	Reason       = "the primary database refuses all writes"
	MoreTime     = "the repair is only half done so far"
	Incident     = "INC-7"
)

// A Book is a log and its state.
type Book struct {
	*grant.State
	// Now is the time of the next event.
	Now time.Time
	// Seq is the sequence of the last one.
	Seq uint64

	t    testing.TB
	keys map[string]*softkey.Key
}

// New returns an empty book.
func New(t testing.TB) *Book {
	return &Book{State: grant.NewState(), Now: time.Date(2026, 1, 1, 3, 0, 0, 0, time.UTC), t: t, keys: map[string]*softkey.Key{}}
}

func must[T any](v T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
}

// Try adds an event, and says why if the rules ignore it.
func (b *Book) Try(subject events.Subject, actor string, d events.Data) (events.Event, error) {
	b.Seq++
	e := events.Event{Seq: b.Seq, ID: fmt.Sprint("event-", b.Seq), Subject: subject, At: b.Now, Actor: actor, Data: d}
	return e, b.Admit(events.Message{Seq: e.Seq, Subject: subject}, e, nil)
}

// Add adds an event that must count.
func (b *Book) Add(subject events.Subject, actor string, d events.Data) events.Event {
	b.t.Helper()
	return must(b.Try(subject, actor, d))(b.t)
}

// On adds an event to a session.
func (b *Book) On(id, actor string, d events.Data) events.Event {
	b.t.Helper()
	return b.Add(events.SessionSubject(id), actor, d)
}

// Enrol gives someone a passkey, on an invite from another person or with "" from the host. Their next requests use it.
func (b *Book) Enrol(user, invitedBy string) events.Credential {
	b.t.Helper()
	b.keys[user] = softkey.New(Origin)
	enrolled := Enrolment(b.t, user, b.keys[user], b.Now)
	enrolled.InvitedBy = invitedBy
	b.Add(events.PersonSubject(user), user, enrolled)
	return enrolled.Credential
}

// Enrolment returns the event that makes key someone's passkey, on an invite from the host at a given time.
func Enrolment(t testing.TB, user string, key *softkey.Key, at time.Time) events.PasskeyEnrolled {
	site, challenge := must(webauthn.NewRelyingParty(key.Origin))(t), []byte(rand.Text())
	options := must(site.CreationOptions(challenge, user, nil))(t)
	return events.PasskeyEnrolled{
		Whose: events.Whose{User: user}, Credential: must(site.Enrol(challenge, must(key.Create(t.Context(), options))(t)))(t),
		Name: "laptop", Caller: events.Caller{Method: "proxy", ClientIP: "127.0.0.1"}, InviteID: rand.Text(), InvitedAt: at,
	}
}

// Signed returns a request by someone, who is enrolled first if they never were. It is not in the log yet.
func (b *Book) Signed(user string, edits ...func(*events.Terms)) events.GrantRequested {
	b.t.Helper()
	if b.keys[user] == nil {
		b.Enrol(user, "")
	}
	e, _ := Request(b.t, Installation, user, b.keys[user], b.Now, edits...)
	return e.Data.(events.GrantRequested)
}

// Ask adds a request, and returns the session's id.
func (b *Book) Ask(user string, edits ...func(*events.Terms)) string {
	b.t.Helper()
	request := b.Signed(user, edits...)
	b.On(request.StepUp.ID, user, request)
	return request.StepUp.ID
}

// Deliver adds a receipt from each channel.
func (b *Book) Deliver(id string, channels ...string) {
	b.t.Helper()
	for _, channel := range channels {
		b.On(id, "alerter", events.AlertDelivered{Channel: channel, MessageID: channel + "-1"})
	}
}

// Grant adds a request, both receipts and a grant of one minute, and returns the session's id.
func (b *Book) Grant(user string, edits ...func(*events.Terms)) string {
	b.t.Helper()
	id := b.Ask(user, edits...)
	b.Deliver(id, "slack", "postmark")
	b.On(id, "granter", events.GrantIssued{ExpiresAt: b.Now.Add(time.Minute)})
	return id
}

// Request returns a request for one minute that key really signed, as if made at a given time, and its token.
func Request(t testing.TB, installation, user string, key *softkey.Key, at time.Time, edits ...func(*events.Terms)) (events.Event, string) {
	id := ulid.Make().String()
	var secret [grant.TokenSecretSize]byte
	rand.Read(secret[:])
	token := grant.FormatToken(id, secret)
	d := events.GrantRequested{
		Terms:  events.Terms{Grantee: user, Scope: "org", Roles: []string{"admin"}, TTLMinutes: 1, Reason: Reason, IncidentRef: Incident},
		Caller: events.Caller{Method: "proxy", ClientIP: "127.0.0.1"}, TokenHash: grant.HashToken(token), ReviewWithinSeconds: 72 * 3600, MaxMinutes: 120,
		Alerts: events.AlertPolicy{Channels: []string{"slack", "postmark"}, Required: 2, Deadline: at.Add(grant.MaxAlertWait)},
	}
	for _, edit := range edits {
		edit(&d.Terms)
	}
	if d.Grantee != user {
		d.TokenHash = ""
	}
	_, intent := d.Approval("")
	d.StepUp = sign(t, key, installation, user, newStepUp(id, at), intent)
	return events.Event{Subject: events.SessionSubject(id), At: at, Actor: user, Data: d}, token
}

// Extension returns the next extension of a session, really signed by someone who has a passkey. It is not in the log yet.
func (b *Book) Extension(id, user string, minutes int) events.ExtensionRequested {
	b.t.Helper()
	d := events.ExtensionRequested{
		Round: len(b.Session(id).Extensions) + 1, Minutes: minutes, Reason: MoreTime, Caller: events.Caller{Method: "proxy", ClientIP: "127.0.0.1"},
		Alerts: events.AlertPolicy{Channels: []string{"slack", "postmark"}, Required: 2, Deadline: b.Now.Add(grant.MaxAlertWait)},
	}
	_, intent := d.Approval(events.SessionSubject(id))
	d.StepUp = sign(b.t, b.keys[user], Installation, user, newStepUp(ulid.Make().String(), b.Now), intent)
	return d
}

// AskToExtend adds an extension and a receipt from each of these channels, and returns its round.
func (b *Book) AskToExtend(id, user string, minutes int, channels ...string) (round int) {
	b.t.Helper()
	d := b.Extension(id, user, minutes)
	b.On(id, user, d)
	for _, channel := range channels {
		b.On(id, "alerter", events.AlertDelivered{Channel: channel, MessageID: fmt.Sprint(channel, "-round-", d.Round), Round: d.Round})
	}
	return d.Round
}

func newStepUp(id string, at time.Time) events.StepUp {
	return events.StepUp{ID: id, Nonce: []byte(rand.Text()), ExpiresAt: at.Add(grant.StepUpLifetime).Truncate(time.Second)}
}

func sign(t testing.TB, key *softkey.Key, installation, user string, stepUp events.StepUp, intent events.Intent) events.StepUp {
	site := must(webauthn.NewRelyingParty(key.Origin))(t)
	options := must(site.RequestOptions(stepUp.Challenge(installation, user, intent), nil))(t)
	return must(site.Complete(stepUp, must(key.Get(t.Context(), options))(t)))(t)
}
