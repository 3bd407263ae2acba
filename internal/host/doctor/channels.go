package doctor

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/host"
	"github.com/breakglass/breakglass/internal/store/ledger"
)

const testEvery = 90 * 24 * time.Hour

func (d *doctor) channels(ctx context.Context, send bool) {
	var test events.TestAlertSent
	id := ulid.Make().String()
	message := alerting.Message{
		Headline: "TEST of the break-glass alerts: nobody is asking for access", Reference: "Test " + id, ID: id, Type: "TestAlert", At: events.Now(),
		Facts: []alerting.Fact{{Label: "Sent by", Value: "breakglass doctor --send"}, {Label: "What to do", Value: "tell whoever sent it that it arrived"}},
	}
	for _, provider := range d.config.Alerts.Channels() {
		name, channel := provider.Name(), provider.Open()
		limited, cancel := context.WithTimeout(ctx, timeout)
		var (
			receipt        alerting.Receipt
			refusedSending bool
		)
		err := channel.Check(limited)
		if err == nil && send {
			receipt, err = channel.Send(limited, message)
			refusedSending = err != nil
		}
		cancel()
		if err == nil && !send {
			err = d.sending(name)
		}
		advice := receipt.Caveat
		if advisor, ok := channel.(alerting.Advisor); ok {
			advice = cmp.Or(advice, advisor.Advice())
		}
		if err == nil && send {
			test.Delivered = append(test.Delivered, events.AlertDelivered{Channel: name, MessageID: text.Line(receipt.MessageID, 300), Detail: text.Line(receipt.Detail, 300), OwnID: receipt.OwnID})
		}
		switch failure, _ := errors.AsType[*alerting.Failure](err); {
		case err != nil:
			d.fail(name, err, remedyFor(provider))
			test.Failed = append(test.Failed, events.AlertFailed{Channel: name, Error: text.Line(err.Error(), 300), Final: true, Permanent: refusedSending && failure != nil && failure.Permanent})
		case advice != "" && send:
			d.warn(name, "accepted the test alert as "+receipt.MessageID+", but "+advice, "fix that, and send another")
		case advice != "":
			d.warn(name, "would accept an alert, but "+advice, "fix that, and check with `breakglass doctor --send`")
		case send:
			d.ok(name, "accepted the test alert as %s; see that it arrived", receipt.MessageID)
		case alerting.ProfileOf(provider).Copy:
			d.ok(name, "answers; it gets only copies, which do not count as receipts")
		case alerting.ProfileOf(provider).Pages || alerting.ProfileOf(provider).Everything:
			d.ok(name, "answers; only --send shows that an alert arrives")
		default:
			d.ok(name, "would accept an alert")
		}
	}
	if send {
		if err := d.record(ctx, test); err != nil {
			d.fail("test alert", err, "fix the log and the keys, and send another")
		}
	}
	d.lastTest()
}

func remedyFor(p alerting.Provider) string {
	section, stake := "[alerts."+p.Name()+"]", "a request is denied if too few channels accept its alert"
	if alerting.ProfileOf(p).Scopes != nil {
		section = "[[alerts.routes]]"
	}
	if alerting.ProfileOf(p).Copy {
		stake = "it gets only copies, so access does not depend on it"
	}
	return "check " + section + ", and then run `breakglass doctor --send`; " + stake
}

func (d *doctor) button(ctx context.Context) {
	const check = "slack button"
	if !d.config.Alerts.Slack.HasButton() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if err := d.config.Alerts.Slack.CheckButton(ctx); err != nil {
		d.fail(check, err, "turn on the app's Socket Mode, and give alerts.slack.app_token the scope connections:write")
		return
	}
	d.ok(check, "the Revoke button works, and %s may press it", text.Plural(len(*d.config.Alerts.Slack.Revokers), "member"))
}

// sending says what the log knows against a channel that passes its check.
func (d *doctor) sending(channel string) (err error) {
	if d.ledger == nil {
		return nil
	}
	d.ledger.View(func(st *grant.State) {
		err = st.StandingRefusal(channel, grant.ChannelRefusal{}).Err()
		if err == nil && st.Failing(channel) {
			err = errors.New("the alerter considers it failing, and has told ops why; once it is fixed, the alerter notices at its next check")
		}
	})
	return err
}

func (d *doctor) record(ctx context.Context, test events.TestAlertSent) error {
	if d.ledger == nil {
		return errors.New("it could not be recorded, since there is no log to reach")
	}
	alerter, err := d.host.Signer(events.Alerter)
	if err != nil {
		return err
	}
	return d.ledger.Append(ctx, alerter, events.ChannelsSubject, host.Actor, ledger.Always(test))
}

func (d *doctor) lastTest() {
	if d.ledger == nil {
		return
	}
	var passed time.Time
	d.ledger.View(func(st *grant.State) { passed = st.LastTest })
	if time.Since(passed) > testEvery {
		d.warn("test alert", "none has passed in the last 90 days", "run `breakglass doctor --send`")
		return
	}
	d.ok("test alert", "one passed on %s", passed.Format(time.DateOnly))
}
