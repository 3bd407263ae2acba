package console

import (
	"context"
	"slices"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view/summary"
)

type reviewsPage struct {
	Overdue, Waiting []*queuedIncident
	More             bool
	Caveat           string
}

// A queuedIncident has the sessions of one incident that wait for a review, oldest first.
type queuedIncident struct {
	Ref      string
	Sessions []client.Session
	DueAt    time.Time
	// Line sums up the incident. It is empty if there was no time to make it.
	Line      string
	Flags     string
	IsSeveral bool
}

func reviews(v *visit) (p reviewsPage, err error) {
	list, err := v.api.List(v.r.Context(), client.Filter{Unreviewed: true, Limit: 1000})
	queue := byIncident(list.Sessions)
	v.addSummaries(queue)
	for _, q := range queue {
		if v.Now.Before(q.DueAt) {
			p.Waiting = append(p.Waiting, q)
		} else {
			p.Overdue = append(p.Overdue, q)
		}
	}
	p.More, p.Caveat = list.NextCursor != "", list.Caveat
	return p, err
}

// byIncident takes sessions newest first, and returns their incidents with the one that is due soonest first.
func byIncident(sessions []client.Session) (queue []*queuedIncident) {
	known := map[string]*queuedIncident{}
	for _, s := range slices.Backward(sessions) {
		key := grant.IncidentKey(s.IncidentRef)
		if key == "." || key == ".." { // no address can end in these, so each of their sessions gets a row
			key = s.SessionID
		}
		if known[key] == nil {
			known[key] = &queuedIncident{Ref: s.IncidentRef, DueAt: *s.ReviewDueAt}
			queue = append(queue, known[key])
		}
		q := known[key]
		q.Sessions, q.IsSeveral = append(q.Sessions, s), len(q.Sessions) > 0
		if s.ReviewDueAt.Before(q.DueAt) {
			q.DueAt = *s.ReviewDueAt
		}
	}
	slices.SortStableFunc(queue, func(a, b *queuedIncident) int { return a.DueAt.Compare(b.DueAt) })
	return queue
}

// addSummaries sums up as many as it can in the time that a page may take.
func (v *visit) addSummaries(queue []*queuedIncident) {
	ctx, cancel := v.tables()
	defer cancel()
	for _, q := range queue {
		if ctx.Err() != nil {
			return
		}
		if sum, err := q.summarise(ctx, v.api); err == nil {
			q.Line, q.Flags = summary.OneLine(sum), summary.Titles(sum.Flags)
		}
	}
}

// summarise returns the summary of the page that q leads to.
func (q *queuedIncident) summarise(ctx context.Context, api *client.Client) (client.Summary, error) {
	if !q.IsSeveral {
		return api.Summary(ctx, q.Sessions[0].SessionID, client.WithoutCommands)
	}
	incident, err := api.Incident(ctx, q.Ref, client.WithoutCommands)
	return incident.Summary, err
}
