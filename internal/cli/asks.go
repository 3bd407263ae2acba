package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
)

// PrintAsks writes a line for each ask.
func PrintAsks(w io.Writer, asks []client.Ask) {
	rows := [][]string{{"ASK", "STATUS", "ASKER", "SCOPE", "ASKED", "INCIDENT", "REASON"}}
	for _, a := range asks {
		rows = append(rows, []string{a.AskID, a.Status, a.Asker, a.Scope, Local(a.AskedAt), text.Line(a.IncidentRef, 24), text.Line(a.Reason, 48)})
	}
	PrintTable(w, "", rows)
}

// ShowAsks prints the open ones.
func (r *Remote) ShowAsks(ctx context.Context, out Output) error {
	asks, err := r.OpenAsks(ctx)
	if err != nil {
		return err
	}
	return Print(out, client.AskList{Asks: asks}, func() {
		if len(asks) == 0 {
			fmt.Fprintln(out, "No ask is open that you can see.")
			return
		}
		PrintAsks(out, asks)
	})
}

// Approve grants someone's ask. The page on which the passkey is touched shows its terms.
func (r *Remote) Approve(ctx context.Context, id string) (client.Access, error) {
	ask, err := r.AwaitAsk(ctx, id, 0)
	if err != nil {
		return client.Access{}, err
	}
	r.sayf("%s asks for %d min of %s access (%s):\n  │ %s", ask.Asker, ask.TTLMinutes, ask.Scope, ask.IncidentRef, strings.ReplaceAll(ask.Reason, "\n", "\n  │ "))
	return r.open(ctx, ctx, ask.Asker, func(ctx context.Context, c *client.Client) (client.Access, error) { return c.ApproveAsk(ctx, id) })
}

// askForApproval waits for the answer, and then takes the token. If it gives up, it withdraws the ask.
func (r *Remote) askForApproval(ctx context.Context, request client.Request) (client.Access, error) {
	ask, err := r.MakeAsk(ctx, request)
	if err != nil {
		return client.Access{}, err
	}
	r.sayf("This requires approval from a second person in %s. Ops is being notified. To make sure that an approver sees it, send them %s/asks/%s\nWaiting until %s. Ctrl-C withdraws the ask.",
		strings.Join(ask.Approvers, " or "), r.Server, ask.AskID, Local(ask.ExpiresAt))
	access, err := r.awaitGrant(ctx, ask)
	if err != nil {
		r.abandon(ctx, ask.AskID)
	}
	return access, err
}

func (r *Remote) awaitGrant(ctx context.Context, ask client.Ask) (_ client.Access, err error) {
	mayGoAlone := func(a client.Ask) bool {
		return a.AloneAt != nil && !time.Now().Before(*a.AloneAt) && a.SessionID == ""
	}
	for {
		if ask, err = r.awaitAsk(ctx, ask, mayGoAlone); err != nil {
			return client.Access{}, err
		}
		switch grant.AskStatus(ask.Status) {
		case grant.AskApproved, grant.AskAlone:
			r.sayf("%s.", view.Answer(ask))
			return r.Take(ctx, ask.SessionID)
		case grant.AskDeclined, grant.AskLapsed:
			return client.Access{}, fmt.Errorf("%s: %s", view.Answer(ask), ask.ClosedReason)
		}
		if access, done, err := r.offerToGoAlone(ctx, ask); done {
			return access, err
		}
	}
}

// awaitAsk returns the ask once it is closed, or ready holds. It outlasts a server that is away for a while.
func (r *Remote) awaitAsk(ctx context.Context, ask client.Ask, ready func(client.Ask) bool) (client.Ask, error) {
	for patience := time.Duration(0); ; {
		fresh, err := r.AwaitAsk(ctx, ask.AskID, patience)
		switch code := client.Code(err); {
		case err == nil && (fresh.Status != string(grant.AskOpen) || ready(fresh)):
			return fresh, nil
		case err == nil:
			ask = fresh
		case code != "" && code != string(refusal.Unavailable) && code != "unexpected_answer":
			return ask, err
		case !wait.For(ctx, time.Second) || time.Now().After(ask.ExpiresAt):
			return ask, cmp.Or(ctx.Err(), err)
		}
		// A change between two calls is seen only by the next, so none is long.
		patience = 5 * time.Second
		if ask.AloneAt != nil && time.Until(*ask.AloneAt) > 0 {
			patience = min(patience, time.Until(*ask.AloneAt))
		}
	}
}

// offerToGoAlone waits for a touch or for an approver, whichever comes first. Unless it is done, the waiting goes on.
func (r *Remote) offerToGoAlone(ctx context.Context, ask client.Ask) (access client.Access, done bool, err error) {
	touching, stop := context.WithCancel(ctx)
	defer stop()
	go func() {
		defer stop()
		_, _ = r.awaitAsk(touching, ask, func(a client.Ask) bool { return a.SessionID != "" }) // its caller asks again
	}()
	offer := func(ctx context.Context, c *client.Client) (client.Access, error) {
		// The server's clock decides, so it is asked before anything is said.
		if _, err := r.GoOnAlone(ctx, ask.AskID); client.Code(err) != string(refusal.StepUpRequired) {
			return client.Access{}, err
		}
		r.sayf("Nobody has answered. You can keep waiting, or go on ALONE. The alert will then state that nobody approved.")
		return c.GoOnAlone(ctx, ask.AskID)
	}
	access, err = r.open(ctx, touching, "", offer)
	if isOutage(err) {
		r.sayf("%v\nChecking whether the ask is still open.", err)
		return access, !wait.For(ctx, time.Second), err
	}
	if client.Code(err) == string(refusal.AlertNotDelivered) {
		r.sayf("%v\nThe ask is still open.", err)
		return access, !wait.For(ctx, time.Second), err
	}
	overtaken := client.Code(err) == string(refusal.Conflict) || errors.Is(err, errNoTouch) || errors.Is(err, context.Canceled)
	return access, !overtaken || !wait.For(ctx, 500*time.Millisecond), err
}

// abandon withdraws an ask. A grant that it has become is left to be claimed, since another approval may be hard to get.
func (r *Remote) abandon(ctx context.Context, id string) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	const why = "the command that was waiting for it has stopped"
	_, err := r.DeclineAsk(ctx, id, why)
	ask, unread := r.AwaitAsk(ctx, id, 0)
	switch {
	case err == nil:
		r.sayf("The ask is withdrawn.")
	case unread != nil || (ask.Status == string(grant.AskOpen) && ask.SessionID == ""):
		r.sayf("The ask could NOT be withdrawn: %v\nRun: breakglass decline %s --reason …", err, id)
	case ask.Status == string(grant.AskApproved):
		r.sayf("It has been approved. Get the token with: breakglass claim %s", ask.SessionID)
	case ask.Status == string(grant.AskOpen):
		r.sayf("Someone is approving it now. If that succeeds, get the token with: breakglass claim %s", ask.SessionID)
	}
}
