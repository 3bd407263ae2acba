package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
)

// browserKey is a passkey reached by handing a link to a browser. Only the assertion comes back:
// this process makes the call, so the token is never in the browser, whoever wrote the link.
type browserKey struct {
	*Remote
	touching context.Context
	// signed is told which session the assertion will open.
	signed func(id string)
}

type assertion struct {
	ID       string `json:"id"`
	RawID    string `json:"rawId"`
	Type     string `json:"type"`
	Response struct {
		AuthenticatorData string `json:"authenticatorData"`
		ClientDataJSON    string `json:"clientDataJSON"`
		Signature         string `json:"signature"`
	} `json:"response"`
}

// Approve implements [client.Approver].
func (k browserKey) Approve(_ context.Context, asked *client.Problem) (json.RawMessage, error) {
	result, err := k.handOff(k.touching, asked.StepUp.URL, "touch your passkey", func(pasted string) bool { return strings.Count(pasted, ".") == 3 })
	if err != nil {
		return nil, err
	}
	parts := strings.Split(result, ".")
	if len(parts) != 4 {
		return nil, errors.New("that is not the whole result from the page, so no access was requested; run the command again")
	}
	a := assertion{ID: parts[0], RawID: parts[0], Type: "public-key"}
	a.Response.AuthenticatorData, a.Response.ClientDataJSON, a.Response.Signature = parts[1], parts[2], parts[3]
	k.signed(asked.SessionID)
	k.awaitServer(k.touching)
	return json.Marshal(a)
}

// Ask gets a grant, by way of an approver if its scope takes one.
func (r *Remote) Ask(ctx context.Context, request client.Request) (client.Access, error) {
	access, err := r.open(ctx, ctx, request.Grantee, func(ctx context.Context, c *client.Client) (client.Access, error) { return c.Start(ctx, request) })
	if client.Code(err) == string(refusal.ApprovalRequired) && request.Grantee == "" {
		return r.askForApproval(ctx, request)
	}
	return access, err
}

// open makes a call that opens a session, and tells of each channel while that is held. The wait for the passkey also ends with touching.
func (r *Remote) open(ctx, touching context.Context, grantee string, call func(context.Context, *client.Client) (client.Access, error)) (client.Access, error) {
	held, answered := context.WithCancel(ctx)
	var (
		id        string
		following sync.WaitGroup
	)
	c := *r.Client
	c.Approver = browserKey{r, touching, func(session string) {
		id = session
		r.sayf("Alerting ops about session %s…", id)
		following.Go(func() { r.follow(held, id) })
	}}
	access, err := call(ctx, &c)
	answered()
	following.Wait()
	switch {
	case err == nil && access.Token == "":
		r.sayf("Granted to %s until %s. They get the token with: breakglass claim %s", grantee, Local(access.ExpiresAt), id)
	case err == nil:
		r.sayf("Granted until %s. End it early with: breakglass revoke %s --reason …", Local(access.ExpiresAt), id)
	case id != "" && isAnswerLost(err):
		// The server goes on without us, and would leave a grant whose token nobody has.
		if r.End(ctx, id, "the command that requested it did not receive the answer") && ctx.Err() == nil {
			err = fmt.Errorf("the server's answer was lost, so you have no access; run the command again: %w", err)
		}
	}
	return access, err
}

// isAnswerLost reports whether a call was cut off, here or at a proxy.
func isAnswerLost(err error) bool {
	return client.Code(err) == "" || client.Code(err) == "unexpected_answer"
}

// pendingAlerts returns the alerts of the request or the extension that waits for its verdict, and their deadline.
func pendingAlerts(s client.Session) ([]client.Alert, time.Time) {
	if n := len(s.Extensions); n > 0 && s.Extensions[n-1].DecidedAt == nil {
		return s.Extensions[n-1].Alerts, s.Extensions[n-1].AlertDeadline
	}
	if s.Status == string(grant.Pending) {
		return s.Alerts, s.AlertDeadline
	}
	return nil, time.Time{}
}

func (r *Remote) follow(ctx context.Context, id string) {
	told := map[client.Alert]bool{}
	for wait.For(ctx, 500*time.Millisecond) {
		s, _ := r.Session(ctx, id) // progress is a courtesy
		alerts, deadline := pendingAlerts(s)
		for _, alert := range alerts {
			if alert.DeliveredAt = nil; told[alert] {
				continue
			}
			switch told[alert] = true; {
			case alert.MessageID != "":
				r.sayf("  %s accepted the alert", alert.Channel)
			case alert.Error != "":
				r.sayf("  %s: %s", alert.Channel, alert.Error)
			default:
				r.sayf("  waiting for %s, until %s at the latest", alert.Channel, Local(deadline))
			}
		}
	}
}

// WarnOfClaim says what a claim would cut, if the session has a token already.
func (r *Remote) WarnOfClaim(ctx context.Context, id string) {
	if history, err := r.Events(ctx, id); err != nil || newestTokenHash(history) == "" {
		return // the claim itself reports a failure
	}
	recordings, _ := r.Recordings(ctx, id) // the warning is true without them
	r.sayf("%s", view.ClaimWarning(recordings))
	r.sayf("To share the grant of a running `connect` or `exec` instead, press Ctrl-C, and run `breakglass connect TARGET` on that machine.")
}

// Take claims a token for a grant.
func (r *Remote) Take(ctx context.Context, id string) (client.Access, error) {
	c := *r.Client
	c.Approver = browserKey{r, ctx, func(string) {}}
	access, err := c.Claim(ctx, id)
	if err == nil {
		r.sayf("The token works until %s. Any earlier token has stopped working.", Local(access.ExpiresAt))
	}
	return access, err
}

// End revokes a session on the way out, even after an interrupt, and says so if it cannot.
func (r *Remote) End(ctx context.Context, id, reason string) bool {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 15*time.Second)
	defer cancel()
	for {
		_, err := r.Revoke(ctx, id, reason)
		code := client.Code(err)
		if err == nil || code == "conflict" {
			r.sayf("Session %s has ended.", id)
			return true
		}
		if code == "unauthenticated" || code == "forbidden" || !wait.For(ctx, 500*time.Millisecond) {
			if code == "not_found" { // for longer than a request can be on its way to the log
				r.sayf("Session %s never began, so there is nothing to revoke.", id)
				return true
			}
			r.sayf("Session %s could NOT be revoked: %v\nRun: breakglass revoke %[1]s --reason …", id, err)
			return false
		}
	}
}

// ParseMinutes reads the duration of a grant.
func ParseMinutes(s string) (int, error) {
	ttl, err := text.ParseSpan(s)
	if err != nil {
		return 0, err
	}
	if ttl%time.Minute != 0 {
		return 0, fmt.Errorf("must be whole minutes, not %v", ttl)
	}
	return int(ttl / time.Minute), nil
}
