package dev

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/dev/standin"
)

// A drill is one run through the product. Every line that it prints comes from an answer,
// and a step that does not go as told fails the drill.
type drill struct {
	*stack
	admin, reviewer *client.Client
	access          client.Access
	denied          string
	// cut gets the end of the slow statement.
	cut       chan error
	shellUses int
}

type step struct {
	title string
	run   func(context.Context) error
}

func (s *stack) drill(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	d := &drill{stack: s, admin: s.clientFor(admin), reviewer: s.clientFor(reviewer)}
	s.say("A drill, through the public API. Slack, Postmark and PagerDuty are local stand-ins, and any two must accept an alert.")
	for i, step := range []step{
		{admin.Name + " has a passkey (in software, for the drill)", d.enrol},
		{"An admin application behind the gate refuses a write", d.write(http.StatusUnauthorized)},
		{"A reason that is too short is refused", d.shortReason},
		{"A real request: passkey, alerts, and only then the grant", d.request},
		{"With the token, the write is recorded and allowed", d.write(http.StatusOK)},
		{"The token also opens a terminal, through the gate, and that is recorded", d.shell},
		{"And it is a database password: one row is fixed", d.needsShop(d.mend)},
		{"A second terminal on this machine joins the grant, with no new touch or alert", d.join},
		{"More time takes a new reason, touch and alert, and keeps the token and its connections", d.extend},
		{"The grant is revoked", d.revoke},
		{"The slow statement is cut, and rolled back", d.needsShop(d.slowStatement)},
		{"The same token is now refused", d.write(http.StatusForbidden)},
		{"Every use is in the log, and no value is", d.uses},
		{"The full text is in the recording, for reviewers", d.needsShop(func(ctx context.Context) error { return d.play(ctx, shopTarget) })},
		{reviewer.Name + " reviews it", d.review},
		{"While Slack is failing, the other two are enough", d.withoutSlack},
		{"With Postmark failing too, a request is denied", d.denial},
		{"What a responder sees in Postgres", d.rows},
		{"The log is exported, and verified with the public keys alone", d.verify},
	} {
		s.say("\n%d. %s", i+1, step.title)
		if err := step.run(ctx); err != nil {
			return fmt.Errorf("the drill failed at step %d: %w", i+1, err)
		}
	}
	return nil
}

func (d *drill) show(format string, args ...any) { d.say("   "+format, args...) }

// refused shows the refusal that a step is meant to get.
func (d *drill) refused(err error, want refusal.Code) (*client.Problem, error) {
	p, ok := errors.AsType[*client.Problem](err)
	if !ok || p.Code != string(want) {
		return nil, errors.Join(fmt.Errorf("expected the refusal %s", want), err)
	}
	d.show("%d %s: %s", p.Status, p.Code, p.Detail)
	return p, nil
}

func (d *drill) shortReason(ctx context.Context) error {
	_, err := d.admin.Start(ctx, client.Request{Reason: "fix prod", IncidentRef: "INC-1042"})
	_, err = d.refused(err, refusal.Invalid)
	return err
}

func (d *drill) request(ctx context.Context) (err error) {
	if d.access, err = d.admin.Start(ctx, client.Request{
		Reason: "Checkout is down: a bad feature flag must be turned off by hand.", IncidentRef: "INC-1042",
	}); err != nil {
		return err
	}
	s, err := d.admin.Session(ctx, d.access.SessionID)
	if err != nil {
		return err
	}
	timed := func(at time.Time, what string) {
		d.show("%s  +%5.1f ms  %s", at.Format("15:04:05.000 UTC"), at.Sub(s.RequestedAt).Seconds()*1000, what)
	}
	timed(s.RequestedAt, "requested, session "+s.SessionID)
	for _, alert := range receipts(s) {
		timed(*alert.DeliveredAt, alert.Channel+" accepted the alert as "+alert.MessageID)
	}
	timed(*s.IssuedAt, "granted until "+s.ExpiresAt.Format("15:04 UTC")+", token "+d.access.Token[:12]+"…")
	mail, err := d.Postmark.Await(ctx, s.SessionID)
	if err != nil {
		return err
	}
	d.say("\n   The mail to %s, which Slack shows too:", mail.To)
	body, _, _ := strings.Cut(mail.Text, "\nSession ")
	for line := range strings.Lines(body) {
		d.show("%s", strings.TrimSpace("│ "+line))
	}
	return nil
}

func (d *drill) revoke(ctx context.Context) error {
	s, err := d.admin.Revoke(ctx, d.access.SessionID, "The flag is off and checkout works.")
	if err != nil {
		return err
	}
	d.show("status %s", s.Status)
	followUp, err := d.Slack.Await(ctx, s.SessionID, "Revoked", "access now")
	d.show("in the Slack thread: %s", followUp.Headline)
	return err
}

func (d *drill) review(ctx context.Context) error {
	s, err := d.reviewer.Review(ctx, d.access.SessionID, "One flag changed, as the reason said.")
	if err != nil {
		return err
	}
	d.show("reviewed by %s: %s", s.ReviewedBy, s.ReviewNotes)
	_, err = d.Slack.Await(ctx, s.SessionID, "Reviewed")
	return err
}

// receipts returns those that came before the grant, in their order.
func receipts(s client.Session) []client.Alert {
	before := slices.DeleteFunc(s.Alerts, func(a client.Alert) bool { return a.DeliveredAt == nil || a.DeliveredAt.After(*s.IssuedAt) })
	slices.SortFunc(before, func(a, b client.Alert) int { return a.DeliveredAt.Compare(*b.DeliveredAt) })
	return before
}

var slackRefuses = standin.Answer(http.StatusOK, `{"ok":false,"error":"token_revoked"}`)

func (d *drill) withoutSlack(ctx context.Context) error {
	d.Slack.Fail(slackRefuses)
	defer d.Slack.Fail(nil)
	access, err := d.admin.Start(ctx, client.Request{Reason: "Checking that the flag has stayed off.", IncidentRef: "INC-1043"})
	if err != nil {
		return err
	}
	s, err := d.admin.Revoke(ctx, access.SessionID, "It has.")
	if err != nil {
		return err
	}
	accepted := receipts(s)
	d.show("granted on the receipts of %s and %s", accepted[0].Channel, accepted[1].Channel)
	d.Slack.Fail(nil)
	told, err := d.Slack.Await(ctx, s.SessionID, "Granted")
	// If the revoke is owed by then too, one message tells of both.
	d.show("Slack, once it is back: %s", regexp.MustCompile(`Granted.*`).FindString(told.Text))
	return err
}

func (d *drill) denial(ctx context.Context) error {
	d.Slack.Fail(slackRefuses)
	defer d.Slack.Fail(nil)
	d.Postmark.Fail(standin.Answer(http.StatusUnauthorized, `{"ErrorCode":10,"Message":"The server token is not valid."}`))
	defer d.Postmark.Fail(nil)
	_, err := d.admin.Start(ctx, client.Request{Reason: "The flag came back on and must be turned off again.", IncidentRef: "INC-1044"})
	p, err := d.refused(err, refusal.AlertNotDelivered)
	if err == nil {
		d.denied = p.SessionID
	}
	return err
}
