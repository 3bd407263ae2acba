package gate

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/relay"
)

// A decision is an outcome, and the session that it concerns if the token was a real one.
type decision struct {
	outcome refusal.Code
	session grant.Session
	// cause explains an outcome that has more than one.
	cause error
	ref   relay.UseRef
}

var errUnverifiable = errors.New("this session has an event that the gate cannot verify, which may be a revocation; " +
	"update its trusted.json or version, or ask for a new grant")

// judge applies a rule to a session, as far as this gate has read the log.
func (g *gate) judge(id string, rule func(grant.Session) refusal.Code) decision {
	s, damage := g.Ledger.TrustedSession(id)
	if damage != nil {
		return decision{outcome: refusal.Unavailable, cause: damage}
	}
	d := decision{outcome: rule(s), session: s}
	if d.outcome == refusal.Unavailable {
		d.cause = errUnverifiable
	}
	return d
}

// judgeAt returns the decision on a use whose batch stands at seq. A relay's own refusal turns an allow into that.
func (g *gate) judgeAt(q useRequest, seq uint64) decision {
	d := g.judge(q.use.Session, func(s grant.Session) refusal.Code { return s.Judge(q.use, seq) })
	if q.refused != nil && d.outcome == grant.Allowed {
		d.outcome, d.cause = cmp.Or(refusal.CodeOf(q.refused), refusal.Forbidden), q.refused
	}
	return d
}

// decide is the one way to an allow. It returns Allowed only for a use that is on disk,
// and that the log allowed at its position.
func (g *gate) decide(ctx context.Context, q useRequest) decision {
	s, number, refused := g.authenticate(ctx, q.token)
	if number == 0 {
		return refused
	}
	q.use.Session, q.use.Token = s.ID, number
	quota := g.quotas.of(s.ID)
	if d, isRefused := g.refuseUnrecorded(s, q, quota); isRefused {
		g.quotas.countRefusal(s.ID, d.outcome)
		return d
	}
	d := g.recordAndJudge(q, quota)
	if d.outcome == grant.Allowed && !time.Now().Before(d.session.ExpiresAt) {
		// The grant ran out while its record was stored, so the refusal needs a record too.
		q.attached = relay.Attachment{}
		d = g.recordAndJudge(q, quota)
		if d.outcome == grant.Allowed { // the clock was set back: an allowed record that was not served is the safe side
			d.outcome = refusal.GrantExpired
		}
	}
	if d.outcome == grant.Allowed {
		g.noteUse(s, q.use, quota)
	}
	return d
}

// refuseUnrecorded returns the refusal of a request that gets no record of its own, and is only counted.
func (g *gate) refuseUnrecorded(s grant.Session, q useRequest, quota *quota) (d decision, isRefused bool) {
	if q.unrecordable != nil {
		return decision{outcome: refusal.Unrecordable, session: s, cause: q.unrecordable}, true
	}
	full := g.Space.Check()
	q.use.At = events.Now()
	if d := g.judgeAt(q, grant.EndOfLog); d.outcome != grant.Allowed {
		isRecorded := quota.takeRefusal(q.use, q.refused != nil)
		return d, full != nil || !isRecorded
	}
	if full != nil {
		return decision{outcome: refusal.Unavailable, session: s, cause: full}, true
	}
	if quota.bytes.Load() >= uint64(g.Config.MaxRecorded) {
		quota.reportLimit.Do(func() { go g.recordLimit(s, uint64(g.Config.MaxRecorded)) })
		return decision{outcome: refusal.RecordLimit, session: s}, true
	}
	return decision{}, false
}

func (g *gate) recordAndJudge(q useRequest, quota *quota) decision {
	q.use.At = events.Now()
	recorder := g.recorder
	if q.use.Target != "" {
		recorder = g.relayed
	}
	for i := range q.following {
		u := &q.following[i]
		u.Session, u.Token, u.At = q.use.Session, q.use.Token, q.use.At
	}
	stored, err := recorder.record(entry{q.use.Session, q.use, q.following, refusal.CodeOf(q.refused), q.attached})
	if err != nil {
		return decisionOnStoreError(err)
	}
	quota.bytes.Add(stored.bytes)
	d := g.judgeAt(q, stored.Seq)
	d.ref = stored.UseRef
	return d
}

// authenticate finds the session of a real token, and which of its tokens that is.
// If number is 0, refused says why. That gets no record, so that an unauthenticated client cannot fill the log.
func (g *gate) authenticate(ctx context.Context, token string) (s grant.Session, number int, refused decision) {
	id, wellFormed := grant.TokenSession(token)
	s, damage := g.Ledger.TrustedSession(id)
	switch {
	case damage != nil:
		return s, 0, decision{outcome: refusal.Unavailable, cause: damage}
	case token == "":
		return s, 0, decision{outcome: refusal.TokenRequired}
	case !wellFormed:
		return s, 0, decision{outcome: refusal.TokenInvalid}
	}
	number = s.TokenNumber(token)
	if number > 0 && s.Status != grant.Pending {
		return s, number, decision{}
	}
	// It may be so new that this gate has not read of it, or of its issue.
	if err := g.catchUp(ctx, id); err != nil {
		return s, 0, decision{outcome: refusal.Unavailable}
	}
	s = g.Ledger.Session(id)
	return s, s.TokenNumber(token), decision{outcome: refusal.TokenInvalid}
}

func (g *gate) catchUp(ctx context.Context, id string) error {
	ctx, cancel := context.WithTimeout(ctx, logTimeout)
	defer cancel()
	select {
	case g.lookups <- struct{}{}:
		defer func() { <-g.lookups }()
	case <-ctx.Done():
		return errors.New("too many look-ups at once")
	}
	return g.Ledger.Sync(ctx, events.SessionSubject(id))
}
