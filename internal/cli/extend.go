package cli

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
)

// ErrReasonRequired means that there is no --reason, and no terminal at which to ask for one.
var ErrReasonRequired = errors.New("--reason is required without a terminal")

// ExtendGrant gets more time for a session, or with "" for the grant that is held on this machine.
func (r *Remote) ExtendGrant(ctx context.Context, out Output, id string, request client.ExtensionRequest) (err error) {
	if request.Reason == "" && !r.canPrompt() {
		return ErrReasonRequired
	}
	if id == "" {
		id, err = r.heldSession(ctx)
		if err != nil {
			return err
		}
	}
	// Asked first, so that nobody types a reason for an extension that cannot be had.
	offer, err := r.ExtensionOffer(ctx, id)
	switch {
	case err != nil:
		return err
	case offer.WhyNot != "":
		return errors.New(offer.WhyNot)
	case request.Minutes > offer.MaxMinutes:
		return fmt.Errorf("the grant's scope allows only %d more minutes; use --by %[1]dm or less", offer.MaxMinutes)
	}
	r.sayf("The token of session %s has been used from %s.", id, view.UsedFrom(offer))
	if request.Reason == "" {
		request.Reason, err = r.prompt(ctx, "Why do you need more time?", grant.Justification)
		if err != nil {
			return err
		}
	}
	access, err := r.extend(ctx, id, request)
	if err != nil {
		return err
	}
	return Print(out, access, func() { fmt.Fprintf(out, "Extended until %s. Open connections stay open.\n", Local(access.ExpiresAt)) })
}

func (r *Remote) extend(ctx context.Context, id string, request client.ExtensionRequest) (client.Access, error) {
	held, answered := context.WithCancel(ctx)
	var (
		wasSent   bool
		following sync.WaitGroup
	)
	c := *r.Client
	c.Approver = browserKey{r, ctx, func(string) {
		wasSent = true
		r.sayf("Alerting ops about more time for session %s…", id)
		following.Go(func() { r.follow(held, id) })
	}}
	access, err := c.Extend(ctx, id, request)
	answered()
	following.Wait()
	switch {
	case err == nil || !wasSent:
	case ctx.Err() != nil:
		return access, fmt.Errorf("interrupted, but ops is being alerted and the grant may still be extended; check its expiry with `breakglass show %s`", id)
	case isAnswerLost(err) || client.Code(err) == string(refusal.Unavailable):
		return access, fmt.Errorf("the grant is NOT known to be extended; check its expiry with `breakglass show %s`: %w", id, err)
	}
	return access, err
}
