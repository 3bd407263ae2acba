package alerter

import (
	"context"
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
	for _, ch := range a.channels {
		if needsAlert(s, ch, plan.Now) && !a.election.leavesToLeader(plan, ch.name, s.Deadline.Add(-s.Deadline.Sub(s.Requested.At)/2)) {
			plan.Do("alert "+ch.name, func(ctx context.Context) error { return a.deliver(ctx, ch, s) })
		}
	}
}

// needsAlert reports whether s has an alert outstanding on ch. Where fewer receipts are required than there are channels, it may be active already.
// A copy gives no receipt, whatever the request says.
func needsAlert(s grant.Session, ch *channel, now time.Time) bool {
	alert, named := s.Alert(ch.name)
	return s.Live() && named && !ch.Copy && !alert.Delivered() && !alert.GivenUp && s.InWindow(now)
}

// deliver gets s's alert accepted by a channel if it can, and records what happened.
func (a *alerter) deliver(ctx context.Context, ch *channel, s grant.Session) error {
	var alert *outgoing
	a.Ledger.View(func(st *grant.State) { alert = ch.prepare(st, a.alert(st, ch, s, events.Now())) })
	return delivery{
		requestedAt: s.Requested.At, deadline: s.Deadline, scheduler: ch.scheduler, send: alert.send,
		wanted: func() bool { return a.Ledger.Session(s.ID).Live() },
		accepted: func(receipt alerting.Receipt) error {
			ch.latency.Observe(time.Since(s.Requested.At).Seconds())
			return a.recordWithRetry(ctx, ch, func() error { return a.recordReceipt(ctx, alert, s.ID, receipt) })
		},
		failed: func(failure events.AlertFailed) error { return a.recordFailure(ctx, ch, s.ID, failure) },
	}.run(ctx)
}

func (a *alerter) recordReceipt(ctx context.Context, alert *outgoing, id string, r alerting.Receipt) error {
	return a.recordAlert(ctx, alert.channel, id, events.AlertDelivered{
		Channel: alert.channel.name, MessageID: text.Line(r.MessageID, maxProviderText), Detail: text.Line(r.Detail, maxProviderText),
		OwnID: r.OwnID, LiveAccount: alert.liveAccount(),
	})
}

func (a *alerter) recordFailure(ctx context.Context, ch *channel, id string, failure events.AlertFailed) error {
	failure.Channel, failure.Error = ch.name, text.Line(failure.Error, maxProviderText)
	a.Logger.Warn("a channel did not accept an alert", "session", id, "channel", ch.name, "error", failure.Error, "final", failure.Final)
	return a.recordAlert(ctx, ch, id, failure)
}

func (a *alerter) recordAlert(ctx context.Context, ch *channel, id string, d events.Data) error {
	return a.record(ctx, events.SessionSubject(id), func(st *grant.State, now time.Time) events.Data {
		s := st.Session(id)
		if alert, _ := s.Alert(ch.name); alert.Delivered() || !s.InWindow(now) {
			return nil
		}
		return d
	})
}
