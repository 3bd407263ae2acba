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

func (a *api) revokeAll(c *call, in client.GranteeRevocation) (client.RevokedSessions, error) {
	grantee, err := grant.UserName("grantee", in.Grantee)
	if err != nil {
		return client.RevokedSessions{}, err
	}
	isTheirs := func(s grant.Session) bool { return s.Grantee == grantee }
	return a.revokeMatching(c, in.Reason, isTheirs, grantee+" still holds", a.Policy.MayRevokeAllOf(c.who, grantee))
}

func (a *api) revokeIncident(c *call, in client.Revocation) (client.RevokedSessions, error) {
	ref, err := grant.Label("incident_ref", c.r.PathValue("ref"))
	if err != nil {
		return client.RevokedSessions{}, err
	}
	isOfIncident := func(s grant.Session) bool { return grant.IncidentKey(s.IncidentRef) == grant.IncidentKey(ref) }
	return a.revokeMatching(c, in.Reason, isOfIncident, "the incident still has", c.who.In(a.Policy.RevokingGroups()))
}

// revokeMatching answers 200 only if every live session that matches has ended. stillHas begins the words for those
// that the caller may not revoke. Without mayRevokeAny, a caller who could revoke none is not told whether there are any.
func (a *api) revokeMatching(c *call, reason string, matches func(grant.Session) bool, stillHas string, mayRevokeAny bool) (out client.RevokedSessions, err error) {
	reason, err = grant.Note("reason", reason)
	if err != nil {
		return out, err
	}
	if err := a.Ledger.Sync(c, events.KindSession.All()); err != nil {
		return out, err
	}
	var forbidden []grant.Session
	revoked, err := a.Ledger.RevokeAll(context.WithoutCancel(c), a.Signer, c.who.User, reason, func(s grant.Session) bool {
		if matches(s) && !a.Policy.MayRevoke(c.who, s) {
			forbidden = append(forbidden, s)
			return false
		}
		return matches(s)
	})
	for _, s := range append(revoked, forbidden...) {
		if a.Policy.MayRead(c.who, s) {
			out.Sessions = append(out.Sessions, view.Session(s))
		}
	}
	problem := &client.Problem{Code: string(refusal.Forbidden), Sessions: out.Sessions}
	switch {
	case err != nil:
		a.Logger.Warn("not all of several sessions could be revoked", "route", c.r.Pattern, "error", err)
		problem.Code = string(refusal.Unavailable)
		problem.Detail = "the event log (NATS) did not confirm every revocation, so some grants may still work; try again now"
	case len(revoked) == 0 && !mayRevokeAny:
		problem.Detail = a.Policy.WhyNotRevoke(c.who)
	case len(forbidden) > 0:
		problem.Detail = fmt.Sprintf("%s %s that you may not revoke; %s", stillHas, text.Plural(len(forbidden), "grant"), a.Policy.WhyNotRevoke(c.who))
	default:
		return out, nil
	}
	return out, problem
}
