package api

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/projections"
)

type listQuery struct {
	Status      string    `query:"status" enum:"pending,denied,active,expired,revoked"`
	Actor       string    `query:"actor" doc:"The requester or the grantee."`
	IncidentRef string    `query:"incident_ref" doc:"The whole reference, in any letter case."`
	Scope       string    `query:"scope"`
	Target      string    `query:"target" doc:"A target that the grant was used on."`
	Outcome     string    `query:"review_outcome" enum:"ok,concern"`
	Query       string    `query:"q" doc:"Words that must all occur in the reason or the incident."`
	Since       time.Time `query:"since" doc:"Requested at or after."`
	Until       time.Time `query:"until" doc:"Requested before."`
	At          time.Time `query:"at" doc:"Show the sessions as they were at this time; the other filters apply to that."`
	Unreviewed  bool      `query:"unreviewed" doc:"Only ended grants that wait for a review."`
	Limit       *int      `query:"limit" minimum:"1" maximum:"1000" default:"50"`
	Cursor      string    `query:"cursor"`
}

func (a *api) list(c *call, in listQuery) (list client.SessionList, err error) {
	q := projections.Query{Now: events.Now(), Filter: client.Filter{
		Status: text.Fold(in.Status), Actor: text.Fold(in.Actor), IncidentRef: in.IncidentRef, Scope: text.Fold(in.Scope),
		Query: in.Query, Since: in.Since, Until: in.Until, At: in.At, Unreviewed: in.Unreviewed, Cursor: in.Cursor,
		Target: text.Fold(in.Target), ReviewOutcome: text.Fold(in.Outcome),
	}}
	if !slices.Contains([]string{"", client.ReviewOK, client.ReviewConcern}, q.ReviewOutcome) {
		return list, refusal.Field("review_outcome", "must be %s or %s", client.ReviewOK, client.ReviewConcern)
	}
	if statuses := grant.StatusNames(); q.Status != "" && !slices.Contains(statuses, q.Status) {
		return list, refusal.Field("status", "must be one of %s", strings.Join(statuses, ", "))
	}
	if q.Limit, err = pageSize(in.Limit); err != nil {
		return list, err
	}
	if !a.Policy.ReadsAll(c.who) {
		q.OnlyFor, q.OrScopes = c.who.User, grant.ScopeNames(a.Policy.ScopesFor(c.who))
	}
	if a.Tables == nil {
		return list, errNoTables
	}
	caveat := a.behind(c)
	list, err = a.Tables.Sessions(c, q)
	list.Caveat = caveat
	return list, tablesError(err)
}

type usesQuery struct {
	Outcome       string `query:"outcome" doc:"allowed, refused, or the code of one refusal."`
	Target        string `query:"target"`
	ConnectionID  string `query:"connection_id"`
	SkipDiscovery bool   `query:"skip_discovery" doc:"Leaves out the allowed requests in which a Kubernetes client asks what the API offers."`
	Writes        bool   `query:"writes" doc:"Only what may have changed something."`
	Query         string `query:"q" doc:"Words that must all occur in the method, host, path, summary, result, request id or address."`
	Limit         *int   `query:"limit" minimum:"1" maximum:"1000" default:"50"`
	Cursor        string `query:"cursor"`
}

func (a *api) uses(c *call, in usesQuery) (list client.UseList, err error) {
	outcome := text.Fold(in.Outcome)
	if outcomes := append(grant.OutcomeNames(), client.AnyRefusal); outcome != "" && !slices.Contains(outcomes, outcome) {
		return list, refusal.Field("outcome", "must be one of %s", strings.Join(outcomes, ", "))
	}
	limit, err := pageSize(in.Limit)
	if err != nil {
		return list, err
	}
	id, err := a.sessionInTables(c)
	if err != nil {
		return list, err
	}
	caveat := a.behind(c)
	list, err = a.Tables.FindUses(c, id, client.UseFilter{
		Outcome: outcome, Target: text.Fold(in.Target), ConnectionID: strings.ToUpper(in.ConnectionID), Writes: in.Writes, SkipDiscovery: in.SkipDiscovery,
		Query: in.Query, Limit: limit, Cursor: in.Cursor,
	})
	list.Caveat = caveat
	return list, tablesError(err)
}

func (a *api) activity(c *call, _ nothing) (activity client.Activity, err error) {
	id, err := a.sessionInTables(c)
	if err != nil {
		return activity, err
	}
	activity, err = a.Tables.Activity(c, id)
	return activity, tablesError(err)
}

func (a *api) sessionInTables(c *call) (id string, err error) {
	s, err := a.session(c)
	if err == nil && a.Tables == nil {
		err = errNoTables
	}
	return s.ID, err
}

// behind says so if the tables lack an event that is no longer new. A list does not need NATS, and so does not wait long for it.
func (a *api) behind(ctx context.Context) string {
	const farBehind, maxStrays = 10 * time.Second, 5
	ctx, cancel := context.WithTimeout(ctx, 500*time.Millisecond)
	defer cancel()
	reached, err := a.Tables.Reached(ctx)
	if err != nil {
		return ""
	}
	for range maxStrays {
		m, err := a.Ledger.Log.Next(ctx, events.Everything, reached)
		if err != nil || m.Seq == 0 {
			return ""
		}
		e, err := a.Ledger.Keys.Open(m)
		if err == nil && time.Since(e.At) < farBehind {
			return ""
		}
		if err == nil {
			return "this list is behind the event log, and lacks everything since " + e.At.Format("2006-01-02 15:04:05 UTC") + "; see that a projector is running, with `breakglass doctor`"
		}
		reached = m.Seq
	}
	return ""
}

func pageSize(asked *int) (int, error) {
	switch {
	case asked == nil:
		return 50, nil
	case *asked < 1 || *asked > 1000:
		return 0, refusal.Field("limit", "must be from 1 to 1000")
	}
	return *asked, nil
}

var errNoTables = refusal.New(refusal.Unavailable, "this installation has no database for its lists, because postgres.url is not set; active sessions and single sessions can still be read, and `breakglass replay --session` on the host lists a session's uses")

func tablesError(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, projections.ErrCursor):
		return refusal.Field("cursor", "must be a next_cursor from an earlier page")
	}
	return refusal.Down("Postgres", err)
}
