package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/view"
)

// ShowIncident prints an incident's sessions, and one summary of them all.
func (r *Remote) ShowIncident(ctx context.Context, out Output, ref string) error {
	incident, err := r.Incident(ctx, ref, client.WithCommands)
	if err != nil {
		return err
	}
	return Print(out, incident, func() {
		fmt.Fprintf(out, "Incident %s\n\n", text.Line(incident.IncidentRef, 200))
		rows := [][]string{{"SESSION", "GRANTEE", "REQUESTED", "STATUS", "REVIEW", "REASON"}}
		for _, s := range incident.Sessions {
			rows = append(rows, []string{s.SessionID, s.Grantee, Local(s.RequestedAt), view.Status(s), view.ReviewStatus(s), text.Line(s.Reason, 80)})
		}
		PrintTable(out, "", rows)
		for _, s := range incident.Sessions {
			if s.ReviewOutcome == client.ReviewConcern {
				fmt.Fprintf(out, "\nAbout %s, %s\n", s.SessionID, text.Line(reviewWords(s), 600))
			}
		}
		printSummary(out, incident.Summary)
	})
}

// ReviewIncident reviews those sessions of an incident that wait for a review, and that the caller may review.
// With ids, it reviews exactly those.
func (r *Remote) ReviewIncident(ctx context.Context, out Output, ref string, j client.Judgement, ids []string) (err error) {
	if len(ids) == 0 {
		ids, err = r.reviewable(ctx, ref)
		if err != nil {
			return err
		}
	}
	sessions, err := r.JudgeIncident(ctx, ref, client.IncidentJudgement{Judgement: j, SessionIDs: ids})
	if problem, ok := errors.AsType[*client.Problem](err); ok {
		sessions = problem.Sessions
	}
	if len(sessions) == 0 {
		return err
	}
	return errors.Join(err, Print(out, client.ReviewedSessions{Sessions: sessions}, func() {
		for _, s := range sessions {
			if s.ReviewedAt != nil {
				fmt.Fprintln(out, "Reviewed", s.SessionID)
			}
		}
	}))
}

func (r *Remote) reviewable(ctx context.Context, ref string) (ids []string, err error) {
	me, err := r.Me(ctx)
	if err != nil {
		return nil, err
	}
	sessions, err := r.IncidentSessions(ctx, ref)
	if err != nil {
		return nil, err
	}
	for _, s := range sessions {
		switch whyNot := view.WhyNotReview(s, me); {
		case whyNot == "":
			ids = append(ids, s.SessionID)
		case s.ReviewedAt == nil && s.IssuedAt != nil:
			r.sayf("Session %s is left out, because %s.", s.SessionID, whyNot)
		}
	}
	if ids == nil {
		return nil, errors.New("no session of this incident is waiting for a review by you")
	}
	return ids, nil
}
