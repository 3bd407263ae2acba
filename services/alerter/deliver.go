package alerter

import (
	"context"
	"fmt"
	"time"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/ledger"
)

const maxProviderText = 300

func (a *alerter) planAlerts(st *grant.State, plan *ledger.Plan) {
	s := st.SessionOn(plan.Subject)
	for _, r := range s.Rounds() {
		for _, ch := range a.channels {
			if needsAlert(s, r, ch, plan.Now) && !a.election.leavesToLeader(plan, ch.name, r.Deadline.Add(-r.Deadline.Sub(r.Requested.At)/2)) {
				plan.Do(fmt.Sprintf("alert %s of round %d", ch.name, r.Number), func(ctx context.Context) error { return a.deliver(ctx, ch, s, r) })
			}
		}
	}
}

// isOpen reports whether a round is pending, or was granted and has not ended.
func isOpen(s grant.Session, r grant.Round) bool {
	status := s.Extension(r.Number).Status
	return s.Live() && status != grant.ExtensionDenied && status != grant.ExtensionWithdrawn
}

// needsAlert reports whether a round has an alert outstanding on ch. Where fewer receipts are required than there are
// channels, it may have been granted already. A copy gives no receipt, whatever the request says.
func needsAlert(s grant.Session, r grant.Round, ch *channel, now time.Time) bool {
	alert, named := r.Alert(ch.name)
	return isOpen(s, r) && named && !ch.Copy && !alert.Delivered() && !alert.GivenUp && r.InWindow(now)
}

// deliver gets a round's alert accepted by a channel if it can, and records what happened.
func (a *alerter) deliver(ctx context.Context, ch *channel, s grant.Session, r grant.Round) error {
	var alert *outgoing
	a.Ledger.View(func(st *grant.State) { alert = ch.prepare(st, a.alert(st, ch, st.Session(s.ID), r, events.Now())) })
	record := func(d events.Data) error { return a.recordAlert(ctx, ch, s.ID, r.Number, d) }
	return delivery{
		requestedAt: r.Requested.At, deadline: r.Deadline, scheduler: ch.scheduler, send: alert.send,
		wanted: func() bool { return isOpen(a.Ledger.Session(s.ID), r) },
		accepted: func(receipt alerting.Receipt) error {
			ch.latency.Observe(time.Since(r.Requested.At).Seconds())
			return a.recordWithRetry(ctx, ch, func() error {
				return record(events.AlertDelivered{
					Channel: ch.name, MessageID: text.Line(receipt.MessageID, maxProviderText), Detail: text.Line(receipt.Detail, maxProviderText),
					OwnID: receipt.OwnID, LiveAccount: alert.liveAccount(), Round: r.Number,
				})
			})
		},
		failed: func(failure events.AlertFailed) error {
			failure.Channel, failure.Error, failure.Round = ch.name, text.Line(failure.Error, maxProviderText), r.Number
			a.Logger.Warn("a channel did not accept an alert", "session", s.ID, "channel", ch.name, "error", failure.Error, "final", failure.Final)
			return record(failure)
		},
	}.run(ctx)
}

func (a *alerter) recordAlert(ctx context.Context, ch *channel, id string, round int, d events.Data) error {
	return a.record(ctx, events.SessionSubject(id), func(st *grant.State, now time.Time) events.Data {
		r := st.Session(id).RoundAt(round)
		if alert, _ := r.Alert(ch.name); alert.Delivered() || !r.InWindow(now) {
			return nil
		}
		return d
	})
}
