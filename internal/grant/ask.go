package grant

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/breakglass/breakglass/events"
)

// An AskStatus is where an ask stands. The zero AskStatus means that there is no such ask.
type AskStatus string

// The statuses of an ask. One that its asker has withdrawn is declined.
const (
	AskOpen     AskStatus = "open"
	AskApproved AskStatus = "approved"
	AskAlone    AskStatus = "alone"
	AskDeclined AskStatus = "declined"
	AskLapsed   AskStatus = "lapsed"
)

// An Ask is a wish for a grant that takes a second person, and what became of it. It folds from its asker's subject alone.
type Ask struct {
	events.AskMade
	Status       AskStatus
	Made, Closed Moment
	// LastSeq is the sequence of the last event folded in.
	LastSeq uint64
	// Receipts are the channels' acceptances of it, oldest first.
	Receipts []Alert
	// Reservation is that of the session which is under way, or was granted.
	Reservation            Reservation
	AnsweredBy, WhyItEnded string

	eventID string
}

// A Reservation keeps an ask for one session.
type Reservation struct {
	Session, By string
	At          time.Time
}

// AlertedAt returns when enough of q's channels had accepted the ask, or zero.
func (a Ask) AlertedAt(q Quorum) time.Time {
	counted := slices.DeleteFunc(slices.Clone(a.Receipts), func(r Alert) bool { return !slices.Contains(q.Channels, r.Channel) })
	if needed := max(q.Required, 1); len(counted) >= needed {
		return counted[needed-1].DeliveredAt
	}
	return time.Time{}
}

// AloneAt returns from when the asker may go on alone, or zero if that is not known or never.
func (a Ask) AloneAt() time.Time {
	alerted := a.AlertedAt(Quorum{a.Channels, a.Required})
	if a.AloneAfterSeconds <= 0 || alerted.IsZero() {
		return time.Time{}
	}
	return alerted.Add(time.Duration(a.AloneAfterSeconds) * time.Second)
}

// Receipt returns a channel's, if it has accepted the ask.
func (a Ask) Receipt(channel string) (r Alert) {
	if i := slices.IndexFunc(a.Receipts, func(r Alert) bool { return r.Channel == channel }); i >= 0 {
		return a.Receipts[i]
	}
	return r
}

// Asks returns all that p has made, oldest first, as the log has them.
func (p Person) Asks() []Ask { return slices.Clone(p.asks) }

// Ask returns one of p's as it stands now. Like a grant, it ends on time whether or not that has been written.
func (p Person) Ask(id string, now time.Time) Ask {
	i := p.askIndex(id)
	if i < 0 {
		return Ask{}
	}
	a := p.asks[i]
	switch {
	case a.Status != AskOpen:
	case p.Removed.Seq > a.Made.Seq:
		a.Status, a.Closed.At, a.WhyItEnded = AskLapsed, p.Removed.At, p.Name+" was removed"
	case p.restored.Seq > a.Made.Seq:
		a.Status, a.Closed.At, a.WhyItEnded = AskLapsed, p.restored.At, "the log was restored or damaged, and may have lost an answer"
	case a.Reservation.Session == "" && !now.Before(a.ExpiresAt):
		a.Status, a.Closed.At, a.WhyItEnded = AskLapsed, a.ExpiresAt, "nobody approved it in time"
	}
	return a
}

// askIndex begins with the newest, which is nearly always the one that is wanted.
func (p Person) askIndex(id string) int {
	i := len(p.asks) - 1
	for i >= 0 && p.asks[i].AskID != id {
		i--
	}
	return i
}

func (p *Person) applyAsk(e events.Event, d events.AskEvent) error {
	i := p.askIndex(d.Ask())
	if made, ok := d.(events.AskMade); ok {
		if i >= 0 || !isSessionID(made.AskID) || made.Grantee != e.Actor || made.User != e.Actor {
			return errors.New("it repeats an ask, or is not its actor's own")
		}
		p.asks = append(slices.Clip(p.asks), Ask{AskMade: made, Status: AskOpen, Made: moment(e), LastSeq: e.Seq, eventID: e.ID})
		return nil
	}
	if i < 0 || p.asks[i].Status != AskOpen {
		return errors.New("no such ask is open")
	}
	a := p.asks[i]
	switch d := d.(type) {
	case events.AskReserved:
		if err := p.Ask(a.AskID, e.At).checkReserve(e.Actor, e.At); err != nil {
			return err
		}
		a.Reservation = Reservation{d.SessionID, e.Actor, e.At}
	case events.AskReleased:
		if d.SessionID == "" || d.SessionID != a.Reservation.Session {
			return errors.New("the ask is not reserved for that session")
		}
		a.Reservation = Reservation{}
	case events.AskClosed:
		if err := a.close(e, d); err != nil {
			return err
		}
	}
	a.LastSeq = e.Seq
	p.asks = slices.Clone(p.asks)
	p.asks[i] = a
	return nil
}

func (a *Ask) close(e events.Event, d events.AskClosed) error {
	status := AskStatus(d.Status)
	switch {
	case d.SessionID != a.Reservation.Session:
		return errors.New("it does not name the session that the ask is reserved for")
	case d.SessionID != "" && status == a.statusIfGranted():
		a.AnsweredBy = a.Reservation.By
	case d.SessionID == "" && status == AskDeclined:
		a.AnsweredBy = e.Actor
	case status != AskLapsed:
		return errors.New("its status does not fit the ask")
	}
	a.Status, a.Closed, a.WhyItEnded = status, moment(e), d.Reason
	return nil
}

func (a Ask) statusIfGranted() AskStatus {
	if a.Reservation.By == a.User {
		return AskAlone
	}
	return AskApproved
}

// noteAskReceipt takes a follow-up's mark for a receipt, if it is of an ask.
func (p *Person) noteAskReceipt(e events.Event, d events.NoticeSent) {
	i := slices.IndexFunc(p.asks, func(a Ask) bool { return a.eventID == d.About })
	if i < 0 || d.MessageID == "" || p.asks[i].Receipt(d.Channel).Delivered() {
		return
	}
	p.asks = slices.Clone(p.asks)
	a := &p.asks[i]
	a.Receipts, a.LastSeq = append(slices.Clip(a.Receipts), Alert{Channel: d.Channel, MessageID: d.MessageID, DeliveredAt: e.At}), e.Seq
}

// Ask returns one as it stands now, or one with no Status if the log has none by that id.
func (st *State) Ask(id string, now time.Time) Ask { return st.PersonOn(st.askers[id]).Ask(id, now) }

// Asks returns everyone's as they stand now, newest first.
func (st *State) Asks(now time.Time) (asks []Ask) {
	for id := range st.askers {
		asks = append(asks, st.Ask(id, now))
	}
	slices.SortFunc(asks, newestAskFirst)
	return asks
}

// OpenAsks is [State.Asks] for those that are open. It does not read the others.
func (st *State) OpenAsks(now time.Time) (asks []Ask) {
	for id := range st.unclosedAsks {
		if ask := st.Ask(id, now); ask.Status == AskOpen {
			asks = append(asks, ask)
		}
	}
	slices.SortFunc(asks, newestAskFirst)
	return asks
}

func newestAskFirst(a, b Ask) int { return cmp.Compare(b.Made.Seq, a.Made.Seq) }
