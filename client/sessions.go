package client

import (
	"context"
	"encoding/json"
	"net/url"
	"strconv"
	"time"
)

const sessionsPath = "/v1/admin/break-glass"

// A Request asks for emergency access.
type Request struct {
	Reason      string `json:"reason"`
	IncidentRef string `json:"incident_ref"`
	Scope       string `json:"scope,omitempty"`
	// TTLMinutes is how long the grant lasts from its issue. Zero takes the server's default.
	TTLMinutes int    `json:"ttl_minutes,omitempty"`
	Grantee    string `json:"grantee,omitempty"`
	Renews     string `json:"renews,omitempty"`
	Approval
}

// Access is an issued grant. It has no token when it was made for someone else, who must claim it.
type Access struct {
	Token     string    `json:"token,omitempty"`
	ExpiresAt time.Time `json:"expires_at"`
	SessionID string    `json:"session_id"`
}

// A Session is a request and what became of it. A time is nil until its event has happened.
type Session struct {
	SessionID   string   `json:"session_id"`
	Status      string   `json:"status" enum:"pending,denied,active,expired,revoked"`
	Requester   string   `json:"requester"`
	Grantee     string   `json:"grantee"`
	Scope       string   `json:"scope"`
	Covers      []string `json:"covers"`
	Roles       []string `json:"roles"`
	TTLMinutes  int      `json:"ttl_minutes"`
	Reason      string   `json:"reason"`
	IncidentRef string   `json:"incident_ref"`
	Renews      string   `json:"renews" doc:"The earlier session that it renews."`
	RenewedBy   string   `json:"renewed_by,omitempty" doc:"The newest grant that renews it. A list with at leaves it out."`
	Method      string   `json:"method" doc:"How the requester was signed in."`
	ClientIP    string   `json:"client_ip"`
	AskID       string   `json:"ask_id,omitempty" doc:"The ask that it answers, in a scope that requires approval."`
	ApprovedBy  string   `json:"approved_by,omitempty" doc:"That second person. Absent beside an ask_id, the asker went on alone."`

	Opens      []string    `json:"opens,omitempty" doc:"The targets that its scope opened when it was requested."`
	Extensions []Extension `json:"extensions,omitempty" doc:"Each request for more time, oldest first."`

	RequestedAt   time.Time  `json:"requested_at"`
	AlertDeadline time.Time  `json:"alert_deadline"`
	Alerts        []Alert    `json:"alerts"`
	IssuedAt      *time.Time `json:"issued_at"`
	ExpiresAt     *time.Time `json:"expires_at" doc:"The latest expiry, after any extensions."`
	EndedAt       *time.Time `json:"ended_at"`
	DeniedReason  string     `json:"denied_reason"`
	RevokedBy     string     `json:"revoked_by"`
	RevokeReason  string     `json:"revoke_reason"`
	EndedByHolder bool       `json:"ended_by_holder,omitzero" doc:"Its grantee revoked it, as connect does when the work is done."`

	ReviewDueAt   *time.Time `json:"review_due_at"`
	ReviewedAt    *time.Time `json:"reviewed_at"`
	ReviewedBy    string     `json:"reviewed_by"`
	ReviewNotes   string     `json:"review_notes"`
	ReviewOutcome string     `json:"review_outcome,omitempty" enum:"ok,concern" doc:"Absent if the reviewer gave none."`

	UseCount   *int       `json:"use_count,omitempty" doc:"How many uses were allowed. Only a list, which comes from Postgres, has this and last_used_at."`
	LastUsedAt *time.Time `json:"last_used_at,omitempty"`
}

// An Alert is the state of one channel. Delivered means accepted by the provider, not read by a person.
type Alert struct {
	Channel     string     `json:"channel"`
	DeliveredAt *time.Time `json:"delivered_at"`
	MessageID   string     `json:"message_id"`
	Error       string     `json:"error"`
}

// An Event is one step in a session's history.
type Event struct {
	Seq   uint64          `json:"seq"`
	Type  string          `json:"type"`
	At    time.Time       `json:"at"`
	Actor string          `json:"actor"`
	Data  json.RawMessage `json:"data"`
}

// An EventList is a session's history, oldest first.
type EventList struct {
	Events []Event `json:"events"`
}

// A SessionList is a page of sessions, newest first. NextCursor is empty on the last page.
type SessionList struct {
	Sessions   []Session `json:"sessions"`
	NextCursor string    `json:"next_cursor"`
	Caveat     string    `json:"caveat,omitempty" doc:"Set when Postgres is far behind the log, so that the newest are missing."`
}

// A Filter narrows [Client.List]. Its zero fields match everything.
type Filter struct {
	Status      string
	Actor       string // the requester or the grantee
	IncidentRef string
	Scope       string
	Query       string // words that must all occur in the reason or the incident
	Since       time.Time
	Until       time.Time
	At          time.Time // show the sessions as they stood then
	Unreviewed  bool
	Limit       int
	Cursor      string

	Target        string // one that the grant was used on
	ReviewOutcome string
}

func (f Filter) values() url.Values {
	q := url.Values{}
	set := func(key, value string, given bool) {
		if given && value != "" {
			q.Set(key, value)
		}
	}
	set("status", f.Status, true)
	set("actor", f.Actor, true)
	set("incident_ref", f.IncidentRef, true)
	set("scope", f.Scope, true)
	set("target", f.Target, true)
	set("review_outcome", f.ReviewOutcome, true)
	set("q", f.Query, true)
	set("since", f.Since.Format(time.RFC3339Nano), !f.Since.IsZero())
	set("until", f.Until.Format(time.RFC3339Nano), !f.Until.IsZero())
	set("at", f.At.Format(time.RFC3339Nano), !f.At.IsZero())
	set("unreviewed", "true", f.Unreviewed)
	set("limit", strconv.Itoa(f.Limit), f.Limit != 0)
	set("cursor", f.Cursor, true)
	return q
}

// A Revocation is the body of a revoke.
type Revocation struct {
	Reason string `json:"reason"`
}

// A GranteeRevocation is the body of a revoke of all that one person holds.
type GranteeRevocation struct {
	Grantee string `json:"grantee"`
	Reason  string `json:"reason"`
}

// RevokedSessions are the sessions that such a revoke found live, as they stand after it.
type RevokedSessions struct {
	Sessions []Session `json:"sessions"`
}

// A Review is the body of a review.
type Review struct {
	Notes string `json:"review_notes"`
}

// A Judgement is a [Review] with an outcome. Ops is told of a concern on every channel.
type Judgement struct {
	Notes   string `json:"review_notes"`
	Outcome string `json:"review_outcome,omitempty" enum:"ok,concern"`
}

// The outcomes of a review.
const (
	ReviewOK      = "ok"
	ReviewConcern = "concern"
)

func sessionPath(id, action string) string { return sessionsPath + "/" + url.PathEscape(id) + action }

// Start asks for access, and waits up to 30 s for ops to be alerted.
// If they could not be, the error is a [Problem] with the code "alert_not_delivered".
func (c *Client) Start(ctx context.Context, r Request) (Access, error) {
	return postApproved[Access](ctx, c, sessionsPath+"/start", &r)
}

// Claim takes a token for an active grant, as its grantee. Any earlier token stops working.
func (c *Client) Claim(ctx context.Context, id string) (Access, error) {
	return postApproved[Access](ctx, c, sessionPath(id, "/claim"), &Approval{})
}

// Revoke ends a session. Once it has returned, no gate allows a request that starts later.
func (c *Client) Revoke(ctx context.Context, id, reason string) (Session, error) {
	return post[Session](ctx, c, sessionPath(id, "/revoke"), Revocation{reason})
}

// RevokeAll ends every pending or active session of one grantee, and returns those that there were.
// If some may not have ended, the error is a [Problem] whose Sessions say how each stands.
func (c *Client) RevokeAll(ctx context.Context, grantee, reason string) ([]Session, error) {
	revoked, err := post[RevokedSessions](ctx, c, sessionsPath+"/revoke", GranteeRevocation{grantee, reason})
	return revoked.Sessions, err
}

// Review closes an expired or revoked session.
func (c *Client) Review(ctx context.Context, id, notes string) (Session, error) {
	return post[Session](ctx, c, sessionPath(id, "/review"), Review{notes})
}

// Judge is [Client.Review] with an outcome.
func (c *Client) Judge(ctx context.Context, id string, j Judgement) (Session, error) {
	return post[Session](ctx, c, sessionPath(id, "/review"), j)
}

// Session returns one session, from the log.
func (c *Client) Session(ctx context.Context, id string) (Session, error) {
	return get[Session](ctx, c, sessionPath(id, ""))
}

// Events returns a session's history, from the log.
func (c *Client) Events(ctx context.Context, id string) ([]Event, error) {
	list, err := get[EventList](ctx, c, sessionPath(id, "/events"))
	return list.Events, err
}

// Active returns the pending and active sessions, from the log.
func (c *Client) Active(ctx context.Context) ([]Session, error) {
	list, err := get[SessionList](ctx, c, sessionsPath+"/active")
	return list.Sessions, err
}

// List returns a page of sessions from Postgres, which may be a moment behind the log.
func (c *Client) List(ctx context.Context, f Filter) (SessionList, error) {
	return get[SessionList](ctx, c, sessionsPath+"?"+f.values().Encode())
}
