package grant

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
)

// A Round is one alert to ops, and the receipts for it. A request has one, and so has each extension.
type Round struct {
	// Number is 0 for the request. It counts the extensions from 1.
	Number    int
	Requested Moment
	Alerts    []Alert
	Required  int
	Deadline  time.Time
}

// An Alert is the state of one channel.
type Alert struct {
	Channel     string
	MessageID   string
	DeliveredAt time.Time
	Error       string
	GivenUp     bool
	// Retried means that an attempt failed or hung, and so may have been accepted unseen.
	Retried bool
	// ToldLateAt is when a channel that missed the alert accepted the news of the grant.
	ToldLateAt time.Time
}

// Delivered reports whether the channel gave a receipt in time.
func (a Alert) Delivered() bool { return a.MessageID != "" }

// NoAnswer is the cause given for a channel that neither accepted nor refused.
const NoAnswer = "no answer before the deadline"

func newRound(number int, e events.Event, policy events.AlertPolicy) Round {
	r := Round{Number: number, Requested: moment(e), Required: max(policy.Required, 1), Deadline: earliest(policy.Deadline, e.At.Add(MaxAlertWait))}
	for _, channel := range policy.Channels {
		if r.alertIndex(channel) < 0 {
			r.Alerts = append(r.Alerts, Alert{Channel: channel})
		}
	}
	return r
}

func earliest(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

// Alert returns the state of a channel, and whether the round waits for it.
func (r Round) Alert(channel string) (Alert, bool) {
	i := r.alertIndex(channel)
	if i < 0 {
		return Alert{}, false
	}
	return r.Alerts[i], true
}

func (r Round) alertIndex(channel string) int {
	return slices.IndexFunc(r.Alerts, func(a Alert) bool { return a.Channel == channel })
}

// InWindow reports whether receipts and a verdict that grants may be dated t. The window opens a little before
// the request, for clocks that differ, but not so early that a post-dated request could bank its receipts.
func (r Round) InWindow(t time.Time) bool {
	return t.Before(r.Deadline) && t.After(r.Requested.At.Add(-MaxAlertWait))
}

var errOutsideWindow = errors.New("it is dated outside the request's window")

func (r Round) withReceipt(at time.Time, d events.AlertDelivered) (Round, error) {
	switch {
	case d.MessageID == "":
		return r, errors.New("it has no message id")
	case !r.InWindow(at):
		return r, errOutsideWindow
	}
	return r.withAlert(Alert{Channel: d.Channel, MessageID: d.MessageID, DeliveredAt: at})
}

func (r Round) withAlert(a Alert) (Round, error) {
	i := r.alertIndex(a.Channel)
	if i < 0 || r.Alerts[i].Delivered() {
		return r, fmt.Errorf("channel %q was not waited for", a.Channel)
	}
	r.Alerts = slices.Clone(r.Alerts)
	a.Retried = r.Alerts[i].Retried || !a.Delivered()
	r.Alerts[i] = a
	return r, nil
}

// checkAlerted says why a verdict that grants may not be dated at.
func (r Round) checkAlerted(at time.Time) error {
	switch {
	case !r.quorum().met(r):
		return fmt.Errorf("%d of %d receipts came before it", r.quorum().receipts(r), r.Required)
	case !r.InWindow(at):
		return errOutsideWindow
	}
	return nil
}

// A Denial is why a request or an extension was not granted.
type Denial struct {
	Code   refusal.Code
	Reason string
}

func denied(code refusal.Code, format string, args ...any) *Denial {
	return &Denial{code, fmt.Sprintf(format, args...)}
}

// settle says whether the round has its receipts, or else why it never will. With neither, it must wait.
func (r Round) settle(now time.Time, own Quorum) (isAlerted bool, denial *Denial) {
	switch {
	case !own.named(r):
		return false, denied(refusal.AlertNotDelivered, "the request has too few channels alerted: the granter wants %d of %s",
			own.Required, strings.Join(own.Channels, ", "))
	case !r.InWindow(now) || !r.quorum().achievable(r) || !own.achievable(r):
		return false, r.denial(now, own)
	}
	return r.quorum().met(r) && own.met(r), nil
}

func (r Round) denial(now time.Time, own Quorum) *Denial {
	if r.quorum().met(r) && own.met(r) {
		return denied(refusal.Unavailable, "the alerts were accepted, but no granter answered before the deadline")
	}
	var causes []string
	for _, a := range r.Alerts {
		if !a.Delivered() && (a.GivenUp || !r.InWindow(now)) {
			causes = append(causes, a.Channel+": "+cmp.Or(a.Error, NoAnswer))
		}
	}
	return denied(refusal.AlertNotDelivered, "the alert was not accepted by %s", strings.Join(causes, "; "))
}

// Rounds returns the request's round, and then each extension's.
func (s Session) Rounds() []Round {
	rounds := []Round{s.Round}
	for _, x := range s.Extensions {
		rounds = append(rounds, x.Round)
	}
	return rounds
}

// RoundAt returns the round with this number. If there is none, it returns one that waits for no channel.
func (s Session) RoundAt(number int) Round {
	if number == 0 {
		return s.Round
	}
	return s.Extension(number).Round
}

// RoundOf returns the round that an event begins or decides. For any other event, that is the request's.
func (s Session) RoundOf(d events.Data) Round {
	switch d := d.(type) {
	case events.ExtensionRequested:
		return s.RoundAt(d.Round)
	case events.GrantExtended:
		return s.RoundAt(d.Round)
	case events.ExtensionDenied:
		return s.RoundAt(d.Round)
	case events.ExtensionWithdrawn:
		return s.RoundAt(d.Round)
	}
	return s.Round
}

// Grants reports whether d is the verdict that issued or extended the grant.
func (s Session) Grants(d events.Data) bool {
	if extended, ok := d.(events.GrantExtended); ok {
		return s.Extension(extended.Round).WasGranted()
	}
	_, issued := d.(events.GrantIssued)
	return issued
}

// MissedAlert reports whether d issued or extended the grant without a receipt from a channel that was alerted.
func (s Session) MissedAlert(channel string, d events.Data) bool {
	alert, named := s.RoundOf(d).Alert(channel)
	return s.Grants(d) && named && !alert.Delivered()
}

// PendingRound returns the round that waits for a verdict, if one does.
func (s Session) PendingRound() (r Round, found bool) {
	if x, found := s.PendingExtension(); found {
		return x.Round, true
	}
	return s.Round, s.Status == Pending
}

// IsPending reports whether the round with this number waits for a verdict.
func (s Session) IsPending(round int) bool {
	pending, found := s.PendingRound()
	return found && pending.Number == round
}

func (s *Session) editRound(number int, edit func(Round) (Round, error)) error {
	if number < 0 || number > len(s.Extensions) {
		return fmt.Errorf("there is no round %d", number)
	}
	r, err := edit(s.RoundAt(number))
	switch {
	case err != nil:
		return err
	case number == 0:
		s.Round = r
	default:
		s.editExtension(number).Round = r
	}
	return nil
}
