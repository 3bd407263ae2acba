package api

import (
	"context"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
)

// extendRequest is [client.ExtensionRequest] as it may really arrive.
type extendRequest struct {
	Reason  string   `json:"reason" doc:"Why more time is needed: 20 to 4,000 characters."`
	Minutes *float64 `json:"minutes,omitempty" minimum:"1" maximum:"239" multipleOf:"1" doc:"Added to the expiry."`
	client.Approval
}

func (a *api) extensionOffer(c *call, _ nothing) (client.ExtensionOffer, error) {
	s, err := a.session(c)
	if err != nil {
		return client.ExtensionOffer{}, err
	}
	offer := view.Offer(s)
	a.Ledger.View(func(st *grant.State) { offer.MaxMinutes, err = a.Policy.ExtensionRoom(st, c.who, s, events.Now()) })
	if err != nil {
		offer.MaxMinutes, offer.WhyNot = 0, err.Error()
	}
	return offer, nil
}

func (a *api) extend(c *call, in extendRequest) (client.Access, error) {
	s, err := a.session(c)
	if err != nil {
		return client.Access{}, err
	}
	var (
		subject, wish = events.SessionSubject(s.ID), grant.RawExtension{Reason: in.Reason, Minutes: in.Minutes}
		signed        events.ExtensionRequested
	)
	a.Ledger.View(func(st *grant.State) { signed, err = a.Policy.Extend(st, c.who, s, wish, events.Now()) })
	if err != nil {
		return client.Access{}, err
	}
	if err := a.Space.Check(); err != nil {
		return client.Access{}, err
	}
	signed.StepUp, err = a.approve(c, in.Approval, subject, signed)
	if err != nil {
		return client.Access{}, err
	}
	wish.Minutes = new(float64(signed.Minutes))
	var round int
	err = a.append(c, subject, func(st *grant.State, now time.Time) (events.Data, error) {
		d, err := a.checkedExtension(st, c, st.Session(s.ID), wish, signed.StepUp, now)
		round = d.Round
		return d, err
	})
	if refusal.CodeOf(err) == refusal.Unavailable {
		go a.withdrawIfStored(s.ID, signed.StepUp.ID, events.Now())
	}
	if err != nil {
		return client.Access{}, err
	}
	return a.extensionVerdict(context.WithoutCancel(c), s.ID, round)
}

// checkedExtension decides again, since the session may have changed while the passkey was being touched.
func (a *api) checkedExtension(st *grant.State, c *call, s grant.Session, wish grant.RawExtension, stepUp events.StepUp, now time.Time) (d events.ExtensionRequested, err error) {
	if s.HasUsedStepUp(stepUp.ID) {
		return d, refusal.New(refusal.StepUpUsed, "this assertion has asked for an extension already; call again without step_up for a new challenge")
	}
	d, err = a.Policy.Extend(st, c.who, s, wish, now)
	if err != nil {
		return d, err
	}
	d.Caller, d.StepUp = a.caller(c), stepUp
	return d, a.Policy.CheckExtender(st, s, grant.Extension{Requester: c.who.User, StepUp: stepUp})
}

// extensionVerdict succeeds only if the grant is extended, and still active.
func (a *api) extensionVerdict(ctx context.Context, id string, round int) (client.Access, error) {
	s := a.awaitVerdict(ctx, id, round)
	x := s.Extension(round)
	problem := &client.Problem{SessionID: id, Alerts: view.Extension(x).Alerts}
	switch {
	case x.Status == grant.ExtensionPending:
		problem.Code, problem.Detail = string(refusal.Unavailable), "the event log (NATS) became unavailable before the verdict, so the grant was not extended"
	case x.Status == grant.ExtensionDenied:
		problem.Code, problem.Detail = string(x.Denial.Code), "the grant was not extended"+stillEnds(s)+": "+x.Denial.Reason+a.contactAdvice(x.Denial.Code)
	case s.Status != grant.Active || s.Orphaned != nil:
		problem.Code, problem.Detail = string(refusal.Conflict), "the grant was extended, but has been ended since"
	default:
		return client.Access{SessionID: id, ExpiresAt: s.ExpiresAt}, nil
	}
	return client.Access{}, problem
}

func stillEnds(s grant.Session) string {
	if s.At(events.Now()).Status != grant.Active || s.Orphaned != nil {
		return ""
	}
	return ", and still ends at " + s.ExpiresAt.UTC().Format("15:04:05 UTC")
}

func (a *api) contactAdvice(code refusal.Code) string {
	if a.Policy.Contact == "" || code == refusal.Conflict {
		return ""
	}
	return ". If asking again does not help, contact " + a.Policy.Contact
}
