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

// A relayGate is the gate for the relays. It is a [relay.Keeper].
type relayGate struct {
	*gate
	checks       sharedChecks
	stopFailures stopFailures
}

func (k *relayGate) Decide(ctx context.Context, token string, use events.Use, a relay.Attachment) (relay.TokenRef, relay.UseRef, error) {
	began := time.Now()
	d := k.decide(ctx, useRequest{token: token, use: sanitizeUse(use), attached: a})
	k.metrics.observe(d.outcome, began)
	return relay.TokenRef{Session: d.session.ID, Number: d.session.TokenNumber(token)}, d.ref, k.refusalOf(d, use.Scope)
}

func (k *relayGate) Authenticate(ctx context.Context, token, scope string) (relay.TokenRef, error) {
	began := time.Now()
	s, number, refused := k.authenticate(ctx, token)
	d := decision{outcome: refused}
	if refused == "" {
		d = judgeCached(s, events.Use{Token: number, Scope: scope, Target: "any"})
	}
	if d.outcome != grant.Allowed {
		k.metrics.observe(d.outcome, began)
	}
	return relay.TokenRef{Session: s.ID, Number: number}, k.refusalOf(d, scope)
}

func (k *relayGate) Grant(p relay.TokenRef) grant.Session { return k.Ledger.Session(p.Session) }

func (k *relayGate) Refuse(ctx context.Context, token string, use events.Use, why error) error {
	return k.refusalOf(k.decide(ctx, useRequest{token: token, use: sanitizeUse(use), refused: why}), use.Scope)
}

func sanitizeUse(use events.Use) events.Use {
	use.Host, use.Path, use.Summary = sanitize(use.Host, maxField), sanitize(use.Path, maxURI), sanitize(use.Summary, maxSummary)
	return use
}

func (k *relayGate) Store(p relay.TokenRef, a relay.Attachment) error {
	if full := k.Space.Check(); full != nil && len(a.Content) > 0 {
		return full
	}
	// A trickle of output takes a batch in the log for each drop.
	b, limit := k.quotas.of(p.Session), uint64(k.Config.MaxRecorded)
	if len(a.Content) > 0 && b.bytes.Load() >= limit {
		return k.atLimit(p, limit)
	}
	stored, err := k.relayed.record(entry{session: p.Session, attached: a})
	if err != nil {
		return k.refusalOf(decisionOnStoreError(err), "")
	}
	b.bytes.Add(stored.bytes)
	return nil
}

func (k *relayGate) Reserve(p relay.TokenRef, bytes int) error {
	b, limit := k.quotas.of(p.Session), uint64(k.Recordings.MaxPerGrant)
	if b.content.Add(uint64(bytes)) <= limit {
		return nil
	}
	return k.atLimit(p, limit)
}

func (k *relayGate) atLimit(p relay.TokenRef, limit uint64) error {
	k.quotas.of(p.Session).reportLimit.Do(func() { go k.recordLimit(k.Ledger.Session(p.Session), limit) })
	return refusal.New(refusal.RecordLimit, "the grant's records would pass %s, which is the most that it may record, and ops is being told. To go on, ask for a new grant", text.Size(limit))
}

func (k *relayGate) CheckCached(p relay.TokenRef) error {
	if damage := k.Ledger.Damaged(); damage != nil {
		return damage
	}
	return k.refusalOf(judgeCached(k.Ledger.Session(p.Session), events.Use{Token: p.Number, Target: "any"}), "")
}

func (k *relayGate) CheckFresh(ctx context.Context, p relay.TokenRef) error {
	if k.checks.wait(ctx, p.Session, func() error { return k.catchUp(context.WithoutCancel(ctx), p.Session) }) != nil {
		return relay.ErrLogUnavailable
	}
	return k.CheckCached(p)
}

func (k *relayGate) ReportNotStopped(p relay.TokenRef, target string, why error) {
	cause := text.Line(why.Error(), 300)
	k.Logger.Error("work on a target could not be stopped", "session", p.Session, "target", target, "error", cause)
	if k.quotas.of(p.Session).stopFailures.Add(1) <= reportedStopFailures {
		k.stopFailures.add(grantOnTarget{p.Session, target}, cause)
	}
}

func (k *relayGate) Changed() <-chan struct{} { return k.Ledger.View(func(*grant.State) {}) }

func (k *relayGate) UnavailableFor() time.Duration { return k.Space.Age() }

// refusalOf returns nil for an allow. It words the rest for a client that is no browser, and has no request_url.
func (k *relayGate) refusalOf(d decision, scope string) error {
	var detail string
	renew := " To go on, ask again at " + k.PublicURL + "/request?renews=" + d.session.ID
	switch {
	case d.outcome == grant.Allowed:
		return nil
	case d.outcome == refusal.Unavailable && d.cause == nil:
		return relay.ErrLogUnavailable
	case refusal.CodeOf(d.cause) == d.outcome:
		return d.cause
	case d.outcome == refusal.TokenRequired:
		detail = "this takes emergency access: run `breakglass connect`, or ask at " + k.PublicURL + "/request and give the token as the password"
	case d.outcome == refusal.TokenInvalid && d.session.Issued.Happened():
		detail = "a newer token of this grant has been claimed, and this one has stopped working"
	case d.outcome == refusal.RecordLimit:
		detail = "the grant has recorded the most that it may, and ops is being told." + renew
	default:
		detail = strings.Replace(k.explain(d, scope).Detail, renewalAdvice, renew, 1)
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
