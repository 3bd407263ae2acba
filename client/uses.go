package client

import (
	"context"
	"time"
)

// A Use is one request that a gate saw with a session's token.
type Use struct {
	SessionID   string    `json:"session_id"`
	Seq         uint64    `json:"seq"`
	BatchIndex  int       `json:"batch_index"`
	At          time.Time `json:"at"`
	RequestID   string    `json:"request_id"`
	IncidentRef string    `json:"incident_ref"`
	Actor       string    `json:"actor"`
	Scope       string    `json:"scope"`
	Method      string    `json:"method"`
	Host        string    `json:"host"`
	Path        string    `json:"path"`
	ClientIP    string    `json:"client_ip"`
	Outcome     string    `json:"outcome" doc:"allowed, or the code of the refusal."`
}

// A UseList is a page of uses, oldest first. NextCursor is empty on the last page.
type UseList struct {
	Uses       []Use  `json:"uses"`
	NextCursor string `json:"next_cursor"`
}

// Activity is a session's uses over time. Minutes with none are left out.
type Activity struct {
	Minutes []Minute `json:"minutes"`
}

// A Minute counts the uses in one minute.
type Minute struct {
	At      time.Time `json:"at"`
	Allowed int       `json:"allowed"`
	Refused int       `json:"refused"`
}

// Uses returns a page of a session's uses from Postgres. A limit of zero takes the server's default.
func (c *Client) Uses(ctx context.Context, id string, limit int, cursor string) (UseList, error) {
	return get[UseList](ctx, c, sessionPath(id, "/uses")+Filter{Limit: limit, Cursor: cursor}.encode())
}

// Activity counts a session's uses by the minute, from Postgres.
func (c *Client) Activity(ctx context.Context, id string) (Activity, error) {
	return get[Activity](ctx, c, sessionPath(id, "/activity"))
}
