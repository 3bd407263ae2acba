package harness

import (
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/oklog/ulid/v2"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/softkey"
	"github.com/breakglass/breakglass/test/logbook"
)

// A past writes events straight into an empty log, without waiting for each. No role may be running.
type past struct {
	*World
	chain   events.Chain
	signers map[events.Role]*events.Signer
	written int
	// isTold means that ops has been told of each event.
	isTold bool
}

func (w *World) newPast(isTold bool) *past {
	p := &past{World: w, chain: events.Chain{}, signers: map[events.Role]*events.Signer{}, isTold: isTold}
	for _, role := range events.Roles() {
		p.signers[role] = w.Signer(role)
	}
	w.Log() // which makes the stream
	return p
}

func (p *past) write(role events.Role, e events.Event) (id string) {
	e.Prev = p.chain[e.Subject]
	m := Must(p.signers[role].Seal(e))(p.T)
	p.chain[e.Subject] = m.Hash()
	header := nats.Header{"Breakglass-Key": {m.KeyID}, "Breakglass-Signature": {m.Signature}}
	Must(p.Conn().JS.PublishMsgAsync(&nats.Msg{Subject: string(m.Subject), Header: header, Data: m.Body}))(p.T)
	p.written++
	if p.written%700 == 0 {
		<-p.Conn().JS.PublishAsyncComplete()
	}
	return string(m.Body[len(`{"id":"`):][:ulid.EncodedSize])
}

func (p *past) tell(subject events.Subject, at time.Time, id string) {
	p.write(events.Alerter, events.Event{Subject: subject, At: at, Data: events.NoticeSent{About: id, Channel: "slack", MessageID: "1.1", Last: true}})
}

func (p *past) finish() {
	<-p.Conn().JS.PublishAsyncComplete()
	p.Leave()
}

func (p *past) enrol(who *Person, at time.Time) {
	who.Key = softkey.New(p.Origin)
	subject := events.PersonSubject(who.Name)
	p.tell(subject, at, p.write(events.API, events.Event{Subject: subject, At: at, Actor: who.Name, Data: logbook.Enrolment(p.T, who.Name, who.Key, at)}))
}

// session writes the one with this number, which is used in batches of 25, revoked and reviewed.
func (p *past) session(who *Person, number int, at time.Time, batches int) {
	history, _ := who.History(at, func(t *events.Terms) {
		t.IncidentRef, t.Reason = fmt.Sprintf("INC-%d", number), fmt.Sprintf("%s on shard-%d-x", t.Reason, number)
	})
	subject := history[0].Subject
	var issued string
	for i, e := range history {
		issued = p.write(historyWriters[i], e)
	}
	for range batches {
		uses := make([]events.Use, 25)
		for i := range uses {
			uses[i] = events.Use{
				Session: subject.Key(), Token: 1, At: at.Add(time.Second), Scope: "org", RequestID: ulid.Make().String(),
				Method: "POST", Host: "admin.example.com", Path: fmt.Sprintf("/users/%d", number+i), ClientIP: "198.51.100.7",
			}
		}
		p.write(events.Gate, events.Event{Subject: events.GateSubject("past", "0"), At: at, Data: events.GrantUsed{Uses: uses}})
	}
	revoked := p.write(events.API, events.Event{Subject: subject, At: at.Add(30 * time.Second), Actor: who.Name, Data: events.GrantRevoked{Reason: "done"}})
	reviewed := p.write(events.API, events.Event{Subject: subject, At: at.Add(time.Minute), Actor: "reviewer", Data: events.GrantReviewed{Notes: "fine"}})
	if p.isTold {
		for _, id := range []string{issued, revoked, revoked + "/checkpoint", reviewed} {
			p.tell(subject, at, id)
		}
	}
}

// lapsedAsk writes one of which ops has been told, though not of its end.
func (p *past) lapsedAsk(who *Person, at time.Time) (id string) {
	request, _ := who.Request(at)
	of := events.OfAsk{Whose: events.Whose{User: who.Name}, AskID: request.Subject.Key()}
	e := events.Event{Subject: events.PersonSubject(who.Name), At: at, Actor: who.Name, Data: events.AskMade{
		OfAsk: of, Terms: request.Data.(events.GrantRequested).Terms, Approvers: []string{"leads"}, ExpiresAt: at.Add(time.Minute), Channels: []string{"slack"}, Required: 1,
	}}
	p.tell(e.Subject, at, p.write(events.API, e))
	e.At, e.Actor, e.Data = at.Add(time.Minute), string(events.API), events.AskClosed{OfAsk: of, Status: "lapsed"}
	p.write(events.API, e)
	return of.AskID
}

// sessionGap is the time between two sessions of the past.
const sessionGap = 10 * time.Minute

// Fill writes a long past: p's enrolment, and sessions of p's, each with 100 uses. Ops has been told of it all.
func (p *Person) Fill(sessions int) {
	log, began := p.w.newPast(true), events.Now().Add(time.Duration(-sessions)*sessionGap)
	log.enrol(p, began)
	for i := range sessions {
		log.session(p, i, began.Add(time.Duration(i)*sessionGap), 4)
	}
	log.finish()
}

func (w *World) numbered(i int) *Person { return w.User(fmt.Sprintf("person-%d@example.com", i)) }

// FillPeople writes the enrolment of so many people.
func (w *World) FillPeople(people int) {
	log := w.newPast(true)
	for i := range people {
		log.enrol(w.numbered(i), events.Now())
	}
	log.finish()
}

// FillUntold writes the past of many people, with ten sessions and ten asks each. Ops is owed five follow-ups for
// each session and ask together. It returns the id of the last ask.
func (w *World) FillUntold(people int) (askID string) {
	const each = 10
	log, at := w.newPast(false), events.Now().Add(time.Duration(-people*each)*sessionGap)
	for i := range people {
		who := w.numbered(i)
		log.enrol(who, at)
		for j := range each {
			log.session(who, i*each+j, at, 0)
			askID, at = log.lapsedAsk(who, at), at.Add(sessionGap)
		}
	}
	log.finish()
	return askID
}

// Leave lets go of the log, which frees the data folder of a world with its own NATS.
func (w *World) Leave() {
	if w.conn != nil {
		w.conn.Close()
		w.conn = nil
	}
}
