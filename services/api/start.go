package api

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
)

// verdictGrace lets the granter's verdict at the deadline come before the api's own.
const verdictGrace = 250 * time.Millisecond

// startRequest is [client.Request] as it may really arrive: 60.0 minutes is a whole number, and 0 is not "unset".
type startRequest struct {
	Reason      string   `json:"reason" doc:"What is broken and what you will do: 20 to 4,000 characters."`
	IncidentRef string   `json:"incident_ref" doc:"One line of up to 200 characters."`
	Scope       string   `json:"scope,omitempty"`
	TTLMinutes  *float64 `json:"ttl_minutes,omitempty" minimum:"1" maximum:"240" multipleOf:"1"`
	Grantee     string   `json:"grantee,omitempty" doc:"Someone else to grant to, who then claims the token."`
	Renews      string   `json:"renews,omitempty" doc:"An earlier session of the same grantee."`
	client.Approval
}

func (a *api) start(c *call, in startRequest) (client.Access, error) {
	terms, err := a.terms(c, in)
	if err != nil {
		return client.Access{}, err
	}
	if err := cmp.Or(a.Policy.CheckStart(terms), a.Space.Check()); err != nil {
		return client.Access{}, err
	}
	request := events.GrantRequested{Terms: terms, Caller: a.caller(c)}
	if request.StepUp, err = a.approve(c, in.Approval, "", request); err != nil {
		return client.Access{}, err
	}
	return a.request(c, request)
}

func checkUnspent(st *grant.State, request events.GrantRequested) error {
	if id := request.StepUp.ID; st.Session(id).Status != "" {
		return refusal.New(refusal.StepUpUsed, "this assertion has opened session %s already", id)
	}
	return nil
}

// request opens the session of a step-up that has been checked, and waits for its verdict.
func (a *api) request(c *call, request events.GrantRequested) (client.Access, error) {
	access := client.Access{SessionID: request.StepUp.ID}
	for _, t := range a.allTargets() {
		if (grant.Scope{Name: request.Scope, Covers: request.Covers}).Opens(t.Scope) {
			request.Opens = append(request.Opens, t.Name)
		}
	}
	if request.Grantee == c.who.User {
		access.Token = grant.FormatToken(access.SessionID, random())
		request.TokenHash = grant.HashToken(access.Token)
	}
	if err := a.append(c, events.SessionSubject(access.SessionID), func(st *grant.State, now time.Time) (events.Data, error) {
		if err := checkUnspent(st, request); err != nil {
			return nil, err
		}
		return a.Policy.Request(request, now), nil
	}); err != nil {
		return client.Access{}, err
	}
	s, err := a.verdict(context.WithoutCancel(c), access.SessionID)
	if err != nil {
		return client.Access{}, err
	}
	access.ExpiresAt = s.ExpiresAt
	return access, nil
}

func (a *api) terms(c *call, in startRequest) (terms events.Terms, err error) {
	if in.Grantee != "" || in.Renews != "" {
		if err := a.Ledger.SyncAll(c); err != nil {
			return terms, err
		}
	}
	wish := grant.RawTerms{Reason: in.Reason, IncidentRef: in.IncidentRef, Scope: in.Scope, Grantee: in.Grantee, Renews: in.Renews, TTLMinutes: in.TTLMinutes}
	a.Ledger.View(func(st *grant.State) { terms, err = a.Policy.Terms(st, c.who, wish) })
	return terms, err
}

// awaitVerdict waits for the granter, and denies the round itself if none has answered by the deadline.
// If it cannot, the round is still pending, and is withdrawn as soon as the log allows.
func (a *api) awaitVerdict(ctx context.Context, id string, round int) grant.Session {
	held, cancel := context.WithDeadline(ctx, a.Ledger.Session(id).RoundAt(round).Deadline.Add(verdictGrace))
	defer cancel()
	var err error
	if a.Ledger.Await(held, func(st *grant.State) bool { return !st.Session(id).IsPending(round) }) != nil {
		err = a.Ledger.Append(ctx, a.Signer, events.SessionSubject(id), string(events.API), func(st *grant.State, now time.Time) (events.Data, error) {
			return st.Session(id).TimeOut(now), nil
		})
	}
	s := a.Ledger.Session(id)
	if s.IsPending(round) {
		a.Logger.Warn("a request has no verdict at its deadline", "session", id, "round", round, "error", err)
		go a.withdraw(id, round)
	}
	return s
}

// verdict returns a session only if its request was granted, and it is active.
func (a *api) verdict(ctx context.Context, id string) (grant.Session, error) {
	s := a.awaitVerdict(ctx, id, 0)
	problem := &client.Problem{SessionID: id, Alerts: view.Session(s).Alerts}
	switch s.Status {
	case grant.Active:
		if s.Orphaned == nil {
			return s, nil
		}
		problem.Code, problem.Detail = string(refusal.Forbidden), "no access was granted: while the request was under way, "+s.Orphaned.Why
	case grant.Denied:
		problem.Code, problem.Detail = s.Denial.Code, "no access was granted: "+s.Denial.Reason+a.contactAdvice(refusal.Code(s.Denial.Code))
	case grant.Pending:
		problem.Code, problem.Detail = string(refusal.Unavailable), "the event log (NATS) became unavailable before the verdict; no token was given"
	default:
		problem.Code, problem.Detail = string(refusal.Conflict), "the request was revoked by "+s.RevokedBy+": "+s.RevokeReason
	}
	return s, problem
}

func (a *api) claim(c *call, in client.Approval) (client.Access, error) {
	s, err := a.session(c)
	if err != nil {
		return client.Access{}, err
	}
	if err := a.Ledger.Sync(c, events.PersonSubject(c.who.User)); err != nil {
		return client.Access{}, err
	}
	if _, err := s.CheckClaim(a.Ledger.Person(c.who.User), events.Now()); err != nil {
		return client.Access{}, err
	}
	subject, token := events.SessionSubject(s.ID), grant.FormatToken(s.ID, random())
	claimed := events.GrantClaimed{Caller: a.caller(c), TokenHash: grant.HashToken(token)}
	if claimed.StepUp, err = a.approve(c, in, subject, claimed); err != nil {
		return client.Access{}, err
	}
	if err := a.append(c, subject, func(st *grant.State, now time.Time) (events.Data, error) {
		earlier, err := st.Session(s.ID).CheckClaim(st.Person(c.who.User), now)
		if err != nil {
			return nil, err
		}
		if !slices.ContainsFunc(earlier, func(k grant.Passkey) bool { return k.CredentialID == claimed.StepUp.CredentialID }) {
			return nil, refusal.New(refusal.Forbidden, "a claim requires a passkey that was enrolled before the request, and this one was not; use an older one")
		}
		return claimed, nil
	}); err != nil {
		return client.Access{}, err
	}
	return client.Access{Token: token, ExpiresAt: s.ExpiresAt, SessionID: s.ID}, nil
}
