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
	alert, _ := s.Alert(ch.name)
	switch d := n.Data.(type) {
	case events.GrantRequested, events.GrantIssued:
		return alert.Delivered() || !s.At(now).Live()
	case events.AskMade:
		return st.Ask(d.AskID, now).Status != grant.AskOpen
	case events.ChannelChecked:
		return d.Error != "" && !st.Failing(d.Channel)
	}
	return false
}

// resolvableAt returns when a pager may be sent n.
func resolvableAt(st *grant.State, ch *channel, n grant.Notice) time.Time {
	s := st.SessionOn(n.Subject)
	alert, named := s.Alert(ch.name)
	if !named || s.Ended.Seq != n.Seq || (alert.Delivered() && !alert.Retried) {
		return time.Time{}
	}
	return s.Deadline.Add(maxPageDelay)
}

// noteAttempt remembers a page that was not accepted and not refused either. The log has those of an alert, but not of a follow-up.
func (ch *channel) noteAttempt(m alerting.Message, err error) {
	if _, permanent := retryAfter(err); ch.Pages && !m.Ends && err != nil && !permanent {
		ch.pageArrivedBy.Store(new(time.Now().Add(maxPageDelay)))
	}
}

// awaitDelayedPage delays resolving an incident until no earlier page can still arrive and reopen it.
func (ch *channel) awaitDelayedPage(ctx context.Context, m alerting.Message) {
	if by := ch.pageArrivedBy.Load(); by != nil && m.Ends {
		wait.For(ctx, time.Until(*by))
	}
}
