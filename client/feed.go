package client

import (
	"context"
	"encoding/json"
	"fmt"
	"time"
)

// A Feed is a page of the log. Each event is a line as in an export. Pass Next to get the page after.
type Feed struct {
	Events []json.RawMessage `json:"events"`
	Next   uint64            `json:"next"`
}

// Feed returns up to 1,000 messages after a sequence. If there are none, it waits for some, for up to 30 s.
func (c *Client) Feed(ctx context.Context, after uint64, wait time.Duration) (Feed, error) {
	return get[Feed](ctx, c, fmt.Sprintf("/v1/events?after=%d&limit=1000&wait=%dms", after, wait.Milliseconds()))
}
