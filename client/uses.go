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
	Write       bool      `json:"write,omitempty" doc:"It may have changed something, though its method does not show that."`
	Class       string    `json:"class" enum:"connection,request,statement,shell,command,file" doc:"What kind of action it was."`
	MayWrite    bool      `json:"may_write" doc:"It may have changed something, for any reason."`
	// The rest is set where the gate relays to a target.
	Target             string `json:"target,omitempty"`
	ConnectionID       string `json:"connection_id,omitempty"`
	Result             string `json:"result,omitempty" doc:"What the target answered, once it has."`
	Summary            string `json:"summary,omitempty" doc:"For Kubernetes: the request in its own words, or discovery."`
	ResultStatus       string `json:"result_status,omitempty" enum:"ok,failed,cut,unknown" doc:"What came of an allowed use, once it has a result."`
	RecordingID        string `json:"recording_id,omitempty" doc:"The recording that holds its content, if it has any."`
	TransactionOutcome string `json:"transaction_outcome,omitempty" enum:"committed,rolled_back,mixed,unknown" doc:"For a statement that may write, once its transaction has ended."`
	Redacted           bool   `json:"redacted,omitempty" doc:"A password, a token or a Secret's body was kept out of its recording."`
}

// A UseList is a page of uses, oldest first. NextCursor is empty on the last page.
type UseList struct {
	Uses       []Use  `json:"uses"`
	NextCursor string `json:"next_cursor"`
	Caveat     string `json:"caveat,omitempty" doc:"Set when Postgres is far behind the log, so that the newest are missing."`
}

// Activity is a session's uses over time. Minutes with none are left out.
type Activity struct {
	Minutes   []Minute      `json:"minutes"`
	Tally     Tally         `json:"tally"`
	Methods   []MethodCount `json:"methods" doc:"The writes come first."`
	Relayed   int           `json:"relayed,omitempty" doc:"How many were of targets."`
	Discovery int           `json:"discovery,omitempty" doc:"How many of those were a Kubernetes client's discovery, and allowed."`
}

// A Tally sums up a session's uses.
type Tally struct {
	Classes []ClassCount `json:"classes" doc:"The allowed uses, by class."`
	Targets []string     `json:"targets" doc:"The targets that they reached."`
	Refused int          `json:"refused"`
}

// A ClassCount counts the allowed uses of one class.
type ClassCount struct {
	Class      string `json:"class"`
	Allowed    int    `json:"allowed"`
	Writes     int    `json:"writes" doc:"How many may have changed something."`
	RolledBack int    `json:"rolled_back" doc:"How many of a statement's writes were rolled back."`
	Mixed      int    `json:"mixed" doc:"How many were partly rolled back."`
	Undecided  int    `json:"undecided" doc:"How many have a transaction that is still open, or whose outcome is unknown."`
	Failed     int    `json:"failed"`
	Cut        int    `json:"cut"`
	Unknown    int    `json:"unknown"`
	NoResult   int    `json:"no_result" doc:"How many went to a target and have no result: they are running, or their gate died."`
}

// A MethodCount counts the uses with one method.
type MethodCount struct {
	Method  string `json:"method"`
	Write   bool   `json:"write"`
	Allowed int    `json:"allowed"`
	Refused int    `json:"refused"`
}

// AnyRefusal is the outcome in a [UseFilter] that matches all but "allowed".
const AnyRefusal = "refused"

// A UseFilter narrows [Client.FindUses]. Its zero fields match everything.
type UseFilter struct {
	Outcome       string
	Target        string
	ConnectionID  string
	Writes        bool
	SkipDiscovery bool   // leaves out the allowed requests in which a Kubernetes client asks what the API offers
	Query         string // words that must all occur in the method, host, path, summary, result, request id or address
	Limit         int
	Cursor        string
}

// A Minute counts the uses in one minute.
type Minute struct {
	At      time.Time `json:"at"`
	Allowed int       `json:"allowed"`
	Refused int       `json:"refused"`
}

// Uses returns a page of a session's uses from Postgres. A limit of zero takes the server's default.
func (c *Client) Uses(ctx context.Context, id string, limit int, cursor string) (UseList, error) {
	return c.FindUses(ctx, id, UseFilter{Limit: limit, Cursor: cursor})
}

// FindUses is [Client.Uses] for those that match.
func (c *Client) FindUses(ctx context.Context, id string, f UseFilter) (UseList, error) {
	query := Filter{Query: f.Query, Limit: f.Limit, Cursor: f.Cursor}.values()
	for name, value := range map[string]string{"outcome": f.Outcome, "target": f.Target, "connection_id": f.ConnectionID} {
		if value != "" {
			query.Set(name, value)
		}
	}
	if f.Writes {
		query.Set("writes", "true")
	}
	if f.SkipDiscovery {
		query.Set("skip_discovery", "true")
	}
	return get[UseList](ctx, c, sessionPath(id, "/uses?")+query.Encode())
}

// Activity counts a session's uses by the minute, from Postgres.
func (c *Client) Activity(ctx context.Context, id string) (Activity, error) {
	return get[Activity](ctx, c, sessionPath(id, "/activity"))
}
