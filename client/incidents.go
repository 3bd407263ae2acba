package client

import (
	"context"
	"net/url"
)

// An Incident is the sessions that share a reference, in any letter case.
type Incident struct {
	IncidentRef string    `json:"incident_ref"`
	Sessions    []Session `json:"sessions" doc:"Those that the caller may read, oldest first."`
	Summary     Summary   `json:"summary,omitzero"`
}

// An IncidentJudgement is the body of a review of several sessions of one incident.
type IncidentJudgement struct {
	Judgement
	SessionIDs []string `json:"session_ids" doc:"The sessions that the reviewer has looked at."`
}

// ReviewedSessions are the sessions of such a review, as they stand after it.
type ReviewedSessions struct {
	Sessions []Session `json:"sessions"`
}

func incidentPath(ref, action string) string { return "/v1/incidents/" + url.PathEscape(ref) + action }

// Incident returns an incident's sessions, and one summary of them all.
func (c *Client) Incident(ctx context.Context, ref string, option SummaryOption) (Incident, error) {
	return get[Incident](ctx, c, incidentPath(ref, string(option)))
}

// IncidentSessions is [Client.Incident] without the summary, which can take long.
func (c *Client) IncidentSessions(ctx context.Context, ref string) ([]Session, error) {
	incident, err := get[Incident](ctx, c, incidentPath(ref, "?skip_summary=true"))
	return incident.Sessions, err
}

// RevokeIncident is [Client.RevokeAll] for the sessions of one incident.
func (c *Client) RevokeIncident(ctx context.Context, ref, reason string) ([]Session, error) {
	revoked, err := post[RevokedSessions](ctx, c, incidentPath(ref, "/revoke"), Revocation{reason})
	return revoked.Sessions, err
}

// JudgeIncident reviews some sessions of an incident together. If the caller may not review one of them, it reviews none.
// If it fails midway, the error is a [Problem] whose Sessions say how each stands.
func (c *Client) JudgeIncident(ctx context.Context, ref string, j IncidentJudgement) ([]Session, error) {
	reviewed, err := post[ReviewedSessions](ctx, c, incidentPath(ref, "/review"), j)
	return reviewed.Sessions, err
}
