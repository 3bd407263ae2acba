package harness

import (
	"errors"
	"log/slog"
	"path/filepath"
	"slices"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/test/logbook"
)

// Conn reaches NATS as a host command does.
func (w *World) Conn() *broker.Conn {
	if w.conn == nil {
		w.conn = Must(broker.Visit(w.access, filepath.Join(w.Dir, "data"), slog.New(slog.DiscardHandler)))(w.T)
	}
	return w.conn
}

// Log returns the world's log, for a test to read or to meddle with.
func (w *World) Log() *events.Log { return Must(w.Conn().EnsureLog(w.Context()))(w.T) }

// Signer returns a role's key.
func (w *World) Signer(role events.Role) *events.Signer { return Must(w.signer(role).Load(role))(w.T) }

// Messages returns what the stream holds on the subjects that filter matches.
func (w *World) Messages(filter events.Subject) (messages []events.Message) {
	for m, err := range w.Log().Read(w.Context(), 0, filter) {
		Check(w.T, err)
		messages = append(messages, m)
	}
	return messages
}

// Events returns the signed and linked events on the subjects that filter matches.
func (w *World) Events(filter events.Subject) (valid []events.Event) {
	chain := events.Chain{}
	for _, m := range w.Messages(filter) {
		if e, err := w.Open(m); chain.Admit(e, err) == nil {
			valid = append(valid, e)
		}
	}
	return valid
}

type openedMessage struct {
	event events.Event
	err   error
}

type messageKey struct {
	keys                  *events.Keyring
	seq                   uint64
	subject               events.Subject
	hash, keyID, signedAs string
}

// Open is [events.Keyring.Open] with a memory, since a test that waits for the log reads all of it again and again.
func (w *World) Open(m events.Message) (events.Event, error) {
	key := messageKey{w.Keys, m.Seq, m.Subject, m.Hash(), m.KeyID, m.Signature}
	found, isKnown := w.opened.Load(key)
	if !isKnown {
		e, err := w.Keys.Open(m)
		found = openedMessage{e, err}
		w.opened.Store(key, found)
	}
	return found.(openedMessage).event, found.(openedMessage).err
}

// Types returns the types of a session's events, less the marks for follow-ups, whose timing is free.
func (w *World) Types(id string) (types []string) {
	for _, e := range w.Events(events.SessionSubject(id)) {
		if _, mark := e.Data.(events.NoticeSent); !mark {
			types = append(types, events.TypeOf(e.Data))
		}
	}
	return types
}

// WantEvents fails the test unless a session's events have exactly these types.
func (w *World) WantEvents(id string, want ...string) {
	w.T.Helper()
	if got := w.Types(id); !slices.Equal(got, want) {
		w.T.Fatalf("events: got %v, want %v", got, want)
	}
}

// Plant stores a message as anyone with write access to NATS could.
func (w *World) Plant(m events.Message) uint64 {
	w.forged[m.Subject] = true
	return Must(w.Log().AppendUnguarded(w.Context(), m))(w.T)
}

// Forge stores a well-linked event signed with a role's key, as whoever stole that key could.
func (w *World) Forge(role events.Role, e events.Event) uint64 {
	w.forged[e.Subject] = true
	if e.At.IsZero() {
		e.At = events.Now()
	}
	for {
		chain, after := events.Chain{}, uint64(0)
		for _, m := range w.Messages(e.Subject) {
			_, after = chain.Admit(w.Keys.Open(m)), m.Seq
		}
		e.Prev = chain[e.Subject]
		seq, err := w.Log().Append(w.Context(), Must(w.Signer(role).Seal(e))(w.T), after)
		if !errors.Is(err, events.ErrConflict) {
			Check(w.T, err)
			return seq
		}
	}
}

// Request returns a request for one minute that p's passkey really signed, as if made at a given time, and its token.
func (p *Person) Request(at time.Time, edits ...func(*events.Terms)) (events.Event, string) {
	return logbook.Request(p.w.T, p.w.Keys.Installation, p.Name, p.Key, at, edits...)
}

var historyWriters = []events.Role{events.API, events.Alerter, events.Alerter, events.Granter}

// History returns the events of a one-minute grant that was issued at a given time, and its token.
func (p *Person) History(at time.Time, edits ...func(*events.Terms)) ([]events.Event, string) {
	request, token := p.Request(at, edits...)
	then := func(actor events.Role, d events.Data) events.Event {
		return events.Event{Subject: request.Subject, At: at, Actor: string(actor), Data: d}
	}
	return []events.Event{
		request,
		then(events.Alerter, events.AlertDelivered{Channel: "slack", MessageID: "1.1"}),
		then(events.Alerter, events.AlertDelivered{Channel: "postmark", MessageID: "1"}),
		then(events.Granter, events.GrantIssued{ExpiresAt: at.Add(time.Duration(request.Data.(events.GrantRequested).TTLMinutes) * time.Minute)}),
	}, token
}

// Expiring gives p a grant that ends after d. The shortest real grant lasts a minute, so this one
// is written with dates in the past. No granter may be running, or it would deny the late request.
func (p *Person) Expiring(d time.Duration) client.Access { return p.ExpiringAfter(time.Minute, d) }

// ExpiringAfter is [Person.Expiring] for a grant of this length.
func (p *Person) ExpiringAfter(ttl, d time.Duration) client.Access {
	at := events.Now().Add(d - ttl)
	history, token := p.History(at, func(t *events.Terms) { t.TTLMinutes = int(ttl.Minutes()) })
	for i, e := range history {
		p.w.Forge(historyWriters[i], e)
	}
	return client.Access{Token: token, SessionID: history[0].Subject.Key(), ExpiresAt: at.Add(ttl)}
}
