package alerter

import (
	"context"
	"time"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
)

// A page that arrives after its incident was resolved opens a new one. So none is sent for what has ended,
// and resolving waits until every attempt that may still be on its way has had this long to land.
const maxPageDelay = 10 * time.Second

// isStalePage reports whether n would page for something that is over, or has been paged for.
func isStalePage(st *grant.State, ch *channel, n grant.Notice, now time.Time) bool {
	s := st.SessionOn(n.Subject)
	switch d := n.Data.(type) {
	case events.GrantRequested, events.GrantIssued, events.ExtensionRequested, events.GrantExtended:
		r := s.RoundOf(d)
		alert, _ := r.Alert(ch.name)
		granted := grantedAt(s, r)
		isHeldOpen := !granted.IsZero() && now.Before(granted.Add(ch.MinOpen))
		return alert.Delivered() || (!isOpen(s.At(now), r) && !isHeldOpen)
	case events.AskMade:
		return st.Ask(d.AskID, now).Status != grant.AskOpen
	case events.ChannelChecked:
		return d.Error != "" && !st.Failing(d.Channel)
	}
	return false
}

// grantedAt returns when a round was granted, or the zero time.
func grantedAt(s grant.Session, r grant.Round) time.Time {
	if r.Number == 0 {
		return s.Issued.At
	}
	if x := s.Extension(r.Number); x.WasGranted() {
		return x.Decided.At
	}
	return time.Time{}
}

// roundsEndedBy returns the rounds whose pages n resolves.
func roundsEndedBy(s grant.Session, n grant.Notice) []grant.Round {
	if _, isDenial := n.Data.(events.ExtensionDenied); isDenial {
		return []grant.Round{s.RoundOf(n.Data)}
	}
	if s.Ended.Seq == n.Seq {
		return s.Rounds()
	}
	return nil
}

// resolvableAt returns when a pager may be sent n.
func resolvableAt(st *grant.State, ch *channel, n grant.Notice) (at time.Time) {
	s := st.SessionOn(n.Subject)
	for _, r := range roundsEndedBy(s, n) {
		alert, named := r.Alert(ch.name)
		if named && (!alert.Delivered() || alert.Retried) {
			at = latest(at, r.Deadline.Add(maxPageDelay))
		}
		if granted := grantedAt(s, r); !granted.IsZero() && ch.MinOpen > 0 { // or a grantee who is quick could stop their own page from escalating
			at = latest(at, latest(granted, latest(alert.DeliveredAt, alert.ToldLateAt)).Add(ch.MinOpen))
		}
	}
	return at
}

// noteDelayedPage remembers a page that was not accepted and not refused either. The log has those of an alert, but not of a notice.
func (ch *channel) noteDelayedPage(m alerting.Message, err error) {
	if ch.Pages && !m.Ends && !failureIn(err).Permanent {
		ch.pageArrivedBy.Store(new(time.Now().Add(maxPageDelay)))
	}
}

// awaitDelayedPage delays resolving an incident until no earlier page can still arrive and reopen it.
func (ch *channel) awaitDelayedPage(ctx context.Context) {
	if by := ch.pageArrivedBy.Load(); by != nil {
		wait.For(ctx, time.Until(*by))
	}
}
