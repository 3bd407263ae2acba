package api

import (
	"slices"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/grant"
)

// incidentSessions returns those of the incident in the path that the caller may read, oldest first.
func (a *api) incidentSessions(c *call) (sessions []grant.Session, err error) {
	ref, err := grant.Label("incident_ref", c.r.PathValue("ref"))
	if err != nil {
		return nil, err
	}
	if err := a.Ledger.Sync(c, events.KindSession.All()); err != nil {
		return nil, err
	}
	a.Ledger.View(func(st *grant.State) { sessions = st.Incident(ref) })
	sessions = slices.DeleteFunc(sessions, func(s grant.Session) bool { return !a.Policy.MayRead(c.who, s) })
	if len(sessions) == 0 {
		return nil, refusal.New(refusal.NotFound, "no session that you may read has the incident reference %q", text.Line(ref, 80))
	}
	return sessions, nil
}

type incidentQuery struct {
	SkipCommands bool `query:"skip_commands" doc:"Leaves out the commands, so that no recording is read."`
	SkipSummary  bool `query:"skip_summary" doc:"Leaves out the whole summary."`
}

func (a *api) incident(c *call, in incidentQuery) (out client.Incident, err error) {
	sessions, err := a.incidentSessions(c)
	if err != nil {
		return out, err
	}
	out.IncidentRef = sessions[0].IncidentRef
	for _, s := range sessions {
		out.Sessions = append(out.Sessions, viewNow(s))
	}
	if !in.SkipSummary {
		out.Summary, err = a.summarise(c, sessions, summaryQuery{in.SkipCommands})
	}
	return out, err
}

// reviewIncident checks every session first, so that a mistake reviews none of them.
func (a *api) reviewIncident(c *call, in client.IncidentJudgement) (out client.ReviewedSessions, err error) {
	if !c.who.In(a.Policy.Reviewers) {
		return out, a.Policy.WhyNotReview()
	}
	sessions, err := a.incidentSessions(c)
	if err != nil {
		return out, err
	}
	chosen, err := chooseSessions(sessions, in.SessionIDs)
	if err != nil {
		return out, err
	}
	decide := a.judging(c, in.Judgement)
	for _, s := range chosen {
		if _, err := decide(s, events.Now()); err != nil {
			return out, aboutSession(s.ID, err, nil)
		}
	}
	for _, s := range chosen {
		out.Sessions = append(out.Sessions, viewNow(s))
	}
	for i, s := range chosen {
		out.Sessions[i], err = a.change(c, s.ID, decide)
		if err != nil {
			return out, aboutSession(s.ID, err, out.Sessions)
		}
	}
	return out, nil
}

func chooseSessions(sessions []grant.Session, ids []string) (chosen []grant.Session, err error) {
	unknown := map[string]bool{}
	for _, typed := range ids {
		id, ok := grant.SessionID(typed)
		if !ok {
			return nil, refusal.Field("session_ids", "has %q, which is not a session's id", text.Line(typed, 40))
		}
		unknown[id] = true
	}
	for _, s := range sessions {
		if unknown[s.ID] {
			chosen = append(chosen, s)
			delete(unknown, s.ID)
		}
	}
	for id := range unknown {
		return nil, refusal.Field("session_ids", "has %s, which is not a session of this incident", id)
	}
	if len(chosen) == 0 {
		return nil, refusal.Field("session_ids", "must name the sessions that you have looked at")
	}
	return chosen, nil
}

func aboutSession(id string, err error, sessions []client.Session) error {
	problem := web.Problem(err)
	if problem.Field == "" {
		problem.SessionID, problem.Detail = id, "session "+id+": "+problem.Detail
	}
	problem.Sessions = sessions
	return problem
}
