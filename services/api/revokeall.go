package api

import (
	"context"
	"fmt"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
)

// revokeAll answers 200 only if every session that the grantee had has ended.
func (a *api) revokeAll(c *call, in client.GranteeRevocation) (out client.RevokedSessions, err error) {
	grantee, err := grant.UserName("grantee", in.Grantee)
	if err != nil {
		return out, err
	}
	reason, err := grant.Note("reason", in.Reason)
	if err != nil {
		return out, err
	}
	if err := a.Ledger.Sync(c, events.KindSession.All()); err != nil {
		return out, err
	}
	var forbidden []grant.Session
	revoked, err := a.Ledger.RevokeAll(context.WithoutCancel(c), a.Signer, c.who.User, reason, func(s grant.Session) bool {
		if s.Grantee == grantee && !a.Policy.MayRevoke(c.who, s) {
			forbidden = append(forbidden, s)
			return false
		}
		return s.Grantee == grantee
	})
	for _, s := range append(revoked, forbidden...) {
		if a.Policy.MayRead(c.who, s) {
			out.Sessions = append(out.Sessions, view.Session(s))
		}
	}
	problem := &client.Problem{Code: string(refusal.Forbidden), Sessions: out.Sessions}
	switch {
	case err != nil:
		a.Logger.Warn("not all of a person's sessions could be revoked", "grantee", grantee, "error", err)
		problem.Code = string(refusal.Unavailable)
		problem.Detail = "the event log (NATS) did not confirm every revocation, so some grants may still work; try again now"
	case len(revoked) == 0 && !a.Policy.MayRevokeAllOf(c.who, grantee): // it does not say whether there are any
		problem.Detail = a.Policy.WhyNotRevoke(c.who)
	case len(forbidden) > 0:
		problem.Detail = fmt.Sprintf("%s still holds %s that you may not revoke; %s",
			grantee, text.Plural(len(forbidden), "grant"), a.Policy.WhyNotRevoke(c.who))
	default:
		return out, nil
	}
	return out, problem
}
