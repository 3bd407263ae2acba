package console

import (
	"context"
	"slices"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/view"
)

type incidentPage struct {
	IncidentRef string
	Sessions    []client.Session
	Card        summaryCard
	// Reviewable are the sessions that the visitor may review now, and Excluded the others that lack a review.
	Reviewable []client.Session
	Excluded   []excludedSession
	Live       int
}

// Reasons returns the different ones, or none if there are too many to stand above the summary.
func (p incidentPage) Reasons() (reasons []string) {
	for _, s := range p.Sessions {
		if !slices.Contains(reasons, s.Reason) {
			reasons = append(reasons, s.Reason)
		}
		if len(reasons) > 3 {
			return nil
		}
	}
	return reasons
}

type excludedSession struct {
	client.Session
	Why string
}

// incident reads the sessions before their summary, so that the summary covers all that the page offers for review.
func incident(v *visit) (p incidentPage, err error) {
	p.Sessions, err = v.api.IncidentSessions(v.r.Context(), v.r.PathValue("ref"))
	if err != nil {
		return p, err
	}
	p.IncidentRef = p.Sessions[0].IncidentRef
	v.Title, v.Section = p.IncidentRef, "sessions"
	for _, s := range p.Sessions {
		if s.EndedAt == nil {
			p.Live++
		}
		switch why := view.WhyNotReview(s, v.Me); {
		case why == "":
			p.Reviewable = append(p.Reviewable, s)
		case s.ReviewedAt == nil && s.IssuedAt != nil:
			p.Excluded = append(p.Excluded, excludedSession{s, why})
		}
	}
	p.Card = v.summaryCard(p.Live > 0, func(ctx context.Context) (client.Summary, error) {
		incident, err := v.api.Incident(ctx, p.IncidentRef, client.WithCommands)
		return incident.Summary, err
	})
	p.Card.ShowsWho = slices.ContainsFunc(p.Sessions, func(s client.Session) bool { return s.Grantee != p.Sessions[0].Grantee })
	return p, nil
}
