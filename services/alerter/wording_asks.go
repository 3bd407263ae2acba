package alerter

import (
	"strings"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
)

func (a *alerter) askNotice(d *messageBuilder, st *grant.State, ask grant.Ask, ch *channel, n grant.Notice) {
	d.About, d.Ask, d.Reference = ask.AskID, new(view.Ask(ask)), "Ask "+ask.AskID
	closed, ends := n.Data.(events.AskClosed)
	receipt, link := ask.Receipt(ch.name), a.PublicURL+"/asks/"+ask.AskID
	isThreaded := ends && receipt.Delivered() && ch.Threads()
	if !isThreaded {
		d.earlierRevocations(st, ask.Made, ask.User)
		d.otherSessions(st, "Also holds", ask.User, "")
		d.fact("Who", ask.User)
		d.terms(ask.Terms)
		d.fact("From", origin(ask.Caller))
		d.quote("Reason, as typed", ask.Reason)
		d.LinkLabel, d.Link = "Open the ask", link
	}
	if ends {
		d.Ends = true
		d.headline("%s: the ask of %s for %s access (%s)", view.Answer(view.Ask(ask)), ask.User, ask.Scope, ask.IncidentRef)
		d.fact("Session", closed.SessionID)
		if closed.Reason != "" {
			d.remark("Why", closed.Reason)
		}
		if isThreaded {
			d.inThread(receipt.MessageID, "an ask that was made at "+clock(ask.Made.At), "Open the ask", link)
		}
		return
	}
	d.headline("🙋 Break-glass needs an approver: %s asks for %s of %s access (%s)", ask.User, minutes(ask.TTLMinutes), ask.Scope, ask.IncidentRef)
	d.fact("Approvers", strings.Join(ask.Approvers, ", "))
	d.sharedAsker(ask)
	d.fact("Lapses at", clock(ask.ExpiresAt))
	if ask.AloneAfterSeconds > 0 {
		d.fact("If nobody answers", "they may go on alone after "+text.Span(time.Duration(ask.AloneAfterSeconds)*time.Second))
	}
	if ask.Status == grant.AskOpen {
		d.LinkLabel = "Approve or decline it"
	} else {
		d.fact("Since then", view.Answer(view.Ask(ask)))
	}
}

func (d *messageBuilder) sharedAsker(ask grant.Ask) {
	if (grant.Identity{Method: ask.Caller.Method}).IsShared() {
		d.fact("Shared account", "nothing shows who is using "+ask.User+", so the asker and the approver may be the same person")
	}
}

func minutes(n int) string { return text.Span(time.Duration(n) * time.Minute) }
