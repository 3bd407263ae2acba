package console

import (
	"context"
	"slices"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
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
	HasFlags  bool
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
		sum, err := q.summarise(ctx, v.api)
		if err != nil {
			return
		}
		q.Line, q.HasFlags = summary.OneLine(sum), len(sum.Flags) > 0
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

type incidentPage struct {
	client.Incident
	Card summaryCard
	// Reviewable are the sessions that the visitor may review now, and Excluded the others that lack a review.
	Reviewable []client.Session
	Excluded   []excludedSession
	Live       int
}

type excludedSession struct {
	client.Session
	Why string
}

func incident(v *visit) (p incidentPage, err error) {
	p.Incident, err = v.api.Incident(v.r.Context(), v.r.PathValue("ref"), client.WithCommands)
	if err != nil {
		return p, err
	}
	v.Title, v.Section = p.IncidentRef, "sessions"
	p.Card = summaryCard{Summary: p.Summary, ShowsWho: slices.ContainsFunc(p.Sessions, func(s client.Session) bool { return s.Grantee != p.Sessions[0].Grantee })}
	for _, s := range p.Sessions {
		if status := grant.Status(s.Status); status == grant.Active || status == grant.Pending {
			p.Live++
		}
		switch why := view.WhyNotReview(s, v.Me); {
		case why == "":
			p.Reviewable = append(p.Reviewable, s)
		case s.ReviewedAt == nil && s.IssuedAt != nil:
			p.Excluded = append(p.Excluded, excludedSession{s, why})
		}
	}
	return p, nil
}

// A summaryCard is what the template for a summary is given.
type summaryCard struct {
	client.Summary
	// Trouble says why there is no summary.
	Trouble error
	// ShowsWho is set if the uses are of several people.
	ShowsWho bool
}

// A lineList is some lines of a summary.
type lineList struct {
	Lines    []client.SummaryLine
	ShowsWho bool
}

// List returns what the template for some lines is given.
func (c summaryCard) List(lines []client.SummaryLine) lineList { return lineList{lines, c.ShowsWho} }
