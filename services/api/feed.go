package api

import (
	"cmp"
	"encoding/json"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/forensics/export"
)

const (
	maxFeedPage = 4 << 20 // bytes
	maxFeedWait = 30 * time.Second
)

type feedQuery struct {
	After *int   `query:"after" doc:"The sequence to continue from: the value of next on the previous page."`
	Limit *int   `query:"limit" minimum:"1" maximum:"1000" default:"50"`
	Wait  string `query:"wait" doc:"How long to wait if there is nothing new, like 30s, which is also the limit."`
}

func (a *api) feed(c *call, in feedQuery) (page client.Feed, err error) {
	if !a.Policy.ReadsAll(c.who) {
		return page, refusal.New(refusal.Forbidden, "reading the log requires a group that may read every session")
	}
	limit, err := pageSize(in.Limit)
	if err != nil {
		return page, err
	}
	after := *cmp.Or(in.After, new(0))
	if after < 0 {
		return page, refusal.Field("after", "must not be negative")
	}
	longest, err := time.ParseDuration(cmp.Or(in.Wait, "0s"))
	if err != nil || longest < 0 || longest > maxFeedWait {
		return page, refusal.Field("wait", `must be a duration from "0s" to "30s"`)
	}
	page.Next = uint64(after)
	for until, size := time.Now().Add(longest), 0; len(page.Events) < limit && size < maxFeedPage; {
		m, err := a.Ledger.Log.Next(c, events.Everything, page.Next)
		if err != nil {
			return page, refusal.LogDown(err)
		}
		if m.Seq == 0 {
			if page.Events != nil || !time.Now().Before(until) || !wait.For(c, 200*time.Millisecond) {
				break
			}
			continue
		}
		line, err := a.line(c, m)
		if err != nil {
			return page, err
		}
		page.Events, page.Next, size = append(page.Events, line), m.Seq, size+len(line)
	}
	return page, nil
}

// line shows as an event only what counted, so that a forgery raises no false alarm downstream.
func (a *api) line(c *call, m events.Message) (json.RawMessage, error) {
	counted, err := a.Ledger.IsValid(c, m)
	if err != nil {
		return nil, err
	}
	return export.NewLine(m, counted).Encode()
}
