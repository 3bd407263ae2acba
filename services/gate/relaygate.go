package gate

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/relay"
)

// A relayGate is the gate for the relays. It is a [relay.Gate].
type relayGate struct {
	*gate
	checks       sharedChecks
	stopFailures stopFailures
}

func (g *relayGate) Decide(ctx context.Context, token string, uses []events.Use, a relay.Attachment) (relay.UseRef, error) {
	began, q := time.Now(), useRequest{token: token, use: sanitizeUse(uses[0]), attached: a}
	for _, use := range uses[1:] {
		q.following = append(q.following, sanitizeUse(use))
	}
	d := g.decide(ctx, q)
	for range uses {
		g.metrics.observe(d.outcome, began)
	}
	return d.ref, g.refusalOf(d, q.use.Scope)
}

func (g *relayGate) Authenticate(ctx context.Context, token, scope string) (ref relay.TokenRef, err error) {
	began := time.Now()
	s, number, d := g.authenticate(ctx, token)
	if number > 0 {
		ref = relay.TokenRef{Session: s.ID, Number: number}
		d = g.checkToken(ref)
	}
	if d.outcome == grant.Allowed && !s.Opens(scope) {
		d.outcome = refusal.WrongScope
	}
	if d.outcome != grant.Allowed {
		g.metrics.observe(d.outcome, began)
	}
	return ref, g.refusalOf(d, scope)
}

func (g *relayGate) checkToken(ref relay.TokenRef) decision {
	return g.judge(ref.Session, func(s grant.Session) refusal.Code {
		return s.CheckRelayedToken(ref.Number, events.Now(), grant.EndOfLog)
	})
}

func (g *relayGate) Grant(ref relay.TokenRef) grant.Session { return g.Ledger.Session(ref.Session) }

func (g *relayGate) TargetsInUse() (names []string) {
	g.Ledger.View(func(st *grant.State) {
		for _, s := range st.Live() {
			for _, destination := range s.Reach.Destinations {
				names = append(names, destination.Target)
			}
		}
	})
	return names
}

func (g *relayGate) Refuse(ctx context.Context, token string, use events.Use, why error) error {
	return g.refusalOf(g.decide(ctx, useRequest{token: token, use: sanitizeUse(use), refused: why}), use.Scope)
}

func sanitizeUse(use events.Use) events.Use {
	use.Host, use.Path, use.Summary = sanitize(use.Host, maxField), sanitize(use.Path, maxURI), sanitize(use.Summary, maxSummary)
	return use
}

func (g *relayGate) Store(ref relay.TokenRef, a relay.Attachment) error {
	if full := g.Space.Check(); full != nil && len(a.Content) > 0 {
		return full
	}
	// A trickle of output takes a batch in the log for each drop.
	quota, limit := g.quotas.of(ref.Session), uint64(g.Config.MaxRecorded)
	if len(a.Content) > 0 && quota.bytes.Load() >= limit {
		return g.atLimit(ref, limit)
	}
	stored, err := g.relayed.record(entry{session: ref.Session, attached: a})
	if err != nil {
		return g.refusalOf(decisionOnStoreError(err), "")
	}
	quota.bytes.Add(stored.bytes)
	return nil
}

func (g *relayGate) Reserve(ref relay.TokenRef, bytes int) error {
	quota, limit := g.quotas.of(ref.Session), uint64(g.Recordings.MaxPerGrant)
	if quota.content.Add(uint64(bytes)) <= limit {
		return nil
	}
	return g.atLimit(ref, limit)
}

func (g *relayGate) atLimit(ref relay.TokenRef, limit uint64) error {
	g.quotas.of(ref.Session).reportLimit.Do(func() { go g.recordLimit(g.Ledger.Session(ref.Session), limit) })
	return refusal.New(refusal.RecordLimit, "the grant's records would pass %s, which is its recording quota. Ops is being notified. To continue, request a new grant", text.Size(limit))
}

func (g *relayGate) CheckCached(ref relay.TokenRef) error { return g.refusalOf(g.checkToken(ref), "") }

func (g *relayGate) CheckFresh(ctx context.Context, ref relay.TokenRef) error {
	if g.checks.wait(ctx, ref.Session, func() error { return g.catchUp(context.WithoutCancel(ctx), ref.Session) }) != nil {
		return relay.ErrLogUnavailable
	}
	return g.CheckCached(ref)
}

func (g *relayGate) ReportNotStopped(ref relay.TokenRef, target string, why error) {
	cause := text.Line(why.Error(), 300)
	g.Logger.Error("work on a target could not be stopped", "session", ref.Session, "target", target, "error", cause)
	if g.quotas.of(ref.Session).stopFailures.Add(1) <= reportedStopFailures {
		g.stopFailures.add(grantOnTarget{ref.Session, target}, cause)
	}
}

func (g *relayGate) Changed() <-chan struct{} { return g.Ledger.View(func(*grant.State) {}) }

func (g *relayGate) UnavailableFor() time.Duration { return g.Space.Age() }

// refusalOf returns nil for an allow. It words a refusal for a client such as psql, which cannot show a request_url.
func (g *relayGate) refusalOf(d decision, scope string) error {
	var detail string
	renew := " To continue, request access again at " + g.PublicURL + "/request?renews=" + d.session.ID
	switch {
	case d.outcome == grant.Allowed:
		return nil
	case d.outcome == refusal.Unavailable && d.cause == nil:
		return relay.ErrLogUnavailable
	case refusal.CodeOf(d.cause) == d.outcome:
		return d.cause
	case d.outcome == refusal.TokenRequired:
		detail = "this requires emergency access: run `breakglass connect`, or ask at " + g.PublicURL + "/request and give the token as the password"
	case d.outcome == refusal.TokenInvalid && d.session.Issued.Happened():
		detail = "a newer token of this grant has been claimed, and this one has stopped working"
	case d.outcome == refusal.RecordLimit:
		detail = "the grant has used up its recording quota. Ops is being notified." + renew
	default:
		detail = strings.Replace(g.explain(d, scope).Detail, renewalAdvice, renew, 1)
	}
	return &refusal.Error{Code: d.outcome, Detail: detail}
}

// decisionOnStoreError is the decision on a use whose batch failed.
func decisionOnStoreError(err error) decision {
	if refused, ok := errors.AsType[*refusal.Error](err); ok {
		return decision{outcome: refusal.Unavailable, cause: refused}
	}
	return decision{outcome: refusal.Unavailable}
}
