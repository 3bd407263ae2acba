package client

import (
	"context"
	"time"
)

// An ExtensionRequest asks for more time on an active grant.
type ExtensionRequest struct {
	Reason string `json:"reason"`
	// Minutes is added to the expiry. Zero takes the server's default length for a grant, or all that is left if that is less.
	Minutes int `json:"minutes,omitempty"`
	Approval
}

// An Extension is a request for more time, and what became of it.
type Extension struct {
	Round     int    `json:"round" doc:"It counts the session's extensions from 1."`
	Status    string `json:"status" enum:"pending,granted,denied,withdrawn"`
	Requester string `json:"requester"`
	Minutes   int    `json:"minutes"`
	Reason    string `json:"reason"`
	Method    string `json:"method" doc:"How the requester was signed in."`
	ClientIP  string `json:"client_ip"`

	RequestedAt   time.Time  `json:"requested_at"`
	AlertDeadline time.Time  `json:"alert_deadline"`
	Alerts        []Alert    `json:"alerts"`
	ExtendsFrom   time.Time  `json:"extends_from" doc:"The expiry to which the minutes are added."`
	DecidedAt     *time.Time `json:"decided_at"`
	DeniedReason  string     `json:"denied_reason"`
	WithdrawnAt   *time.Time `json:"withdrawn_at" doc:"Set if it was granted only after its caller had been told that it failed."`
}

// An ExtensionOffer says whether the caller can extend a grant now.
type ExtensionOffer struct {
	MaxMinutes int    `json:"max_minutes" doc:"The most that can be added. It is 0 if the grant cannot be extended."`
	WhyNot     string `json:"why_not,omitempty"`
	// An extension also extends a stolen token, so a person should see these first.
	UsedFrom           []string `json:"used_from" doc:"The addresses from which the grant has been used."`
	UsedFromIncomplete bool     `json:"used_from_incomplete,omitzero" doc:"There may be others."`
	// LatestExpiry is nil until the grant is issued.
	LatestExpiry *time.Time `json:"latest_expiry" doc:"How far extensions could move the expiry, by the policy at the time of the request."`
}

// Extend moves the expiry of an active grant, and waits up to 30 s for ops to be alerted. The token stays the same,
// so the answer has none. If ops could not be alerted, the grant is unchanged, and the code is "alert_not_delivered".
func (c *Client) Extend(ctx context.Context, id string, r ExtensionRequest) (Access, error) {
	return postApproved[Access](ctx, c, sessionPath(id, "/extend"), &r)
}

// ExtensionOffer says by how much the caller can extend a grant, or why they cannot.
func (c *Client) ExtensionOffer(ctx context.Context, id string) (ExtensionOffer, error) {
	return get[ExtensionOffer](ctx, c, sessionPath(id, "/extend"))
}
