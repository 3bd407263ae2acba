// Package gate decides whether a request may use a grant, and records the use before it answers.
// It needs the log and nothing else: no Postgres, no other role, and no cache that could go stale.
package gate

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"math"
	"net/http"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/internal/store/ledger"
	"github.com/breakglass/breakglass/internal/store/recording"
)

const (
	// logTimeout is how long a request waits for the log, which leaves time to answer within 2 s.
	logTimeout = 1500 * time.Millisecond
	// maxLookups bounds the reads of the log that unknown tokens can cause at once.
	maxLookups = 256
)

// Options is what a gate needs.
type Options struct {
	Config    Config
	Ledger    *ledger.Ledger
	Signer    *events.Signer
	Proxies   web.Proxies
	Space     *broker.SpaceWatch
	PublicURL string
	// UserHeader is where the proxy names the user, under Config.RequireIdentity.
	UserHeader string
	// Targets are relayed to, and recorded in the stream that Conn reaches.
	Targets    []relay.Target
	Conn       *broker.Conn
	Recordings recording.Config
	// Draining is closed when the process begins to stop, which ends the watches.
	Draining <-chan struct{}
	Metrics  prometheus.Registerer
	Logger   *slog.Logger
}

type gate struct {
	Options
	// relayed is apart from recorder, so that a proxy's question never waits for a recording.
	recorder, relayed *recorder
	quotas            *quotas
	lookups           chan struct{}
	metrics           metrics
}

// Mount adds the routes of a gate with no targets to mux, and returns the loop that stores its records.
func Mount(mux *http.ServeMux, o Options) (run func(context.Context)) {
	run, _ = MountWithRelays(context.Background(), mux, o)
	return run
}

// MountWithRelays adds the gate's routes to mux, and returns two loops: one stores its records, and one serves its targets.
// The second stores records as it ends, and so must end first.
func MountWithRelays(starting context.Context, mux *http.ServeMux, o Options) (run, relays func(context.Context)) {
	g := &gate{
		Options: o, recorder: newRecorder(o, "", nil), relayed: newRecorder(o, "relay-", newRecordings(o)),
		quotas: newQuotas(), lookups: make(chan struct{}, maxLookups), metrics: newMetrics(o.Metrics),
	}
	mux.HandleFunc("/v1/gate/{scope}", func(w http.ResponseWriter, r *http.Request) { g.forwardAuth(w, r, false) })
	mux.HandleFunc("/v1/gate/{scope}/writes", func(w http.ResponseWriter, r *http.Request) { g.forwardAuth(w, r, true) })
	mux.HandleFunc("POST /v1/introspect", g.introspect)
	mux.HandleFunc("GET /v1/watch", g.watch)
	return func(ctx context.Context) {
		var wg sync.WaitGroup
		wg.Go(func() { g.quotas.reportRefusals(ctx, g.refusalWriter()) })
		wg.Go(func() { g.relayed.run(ctx) })
		g.recorder.run(ctx)
		wg.Wait()
	}, g.relays(starting)
}

// A decision is an outcome, and the session that it concerns if the token was a real one.
type decision struct {
	outcome refusal.Code
	session grant.Session
	// cause explains an outcome that has more than one.
	cause error
	ref   relay.UseRef
}

var errDoubted = errors.New("the log holds an event on this session that it cannot check, which may be a revocation; " +
	"update its trusted.json or version, or ask for a new grant")

// judgeAt returns the decision on a use whose batch stands at seq.
func judgeAt(s grant.Session, use events.Use, seq uint64) decision {
	d := decision{outcome: s.Judge(use, seq), session: s}
	if d.outcome == refusal.Unavailable {
		d.cause = errDoubted
	}
	return d
}

// judgeCached is what the log would say of a use as far as this gate has read it. It can refuse, but never allow.
func judgeCached(s grant.Session, use events.Use) decision {
	use.At = events.Now()
	return judgeAt(s, use, math.MaxUint64)
}

// decide is the one way to an allow. It returns Allowed only for a use that is on disk,
// and that the log allowed at the place where it stands.
func (g *gate) decide(ctx context.Context, q useRequest) decision {
	if damage := g.Ledger.Damaged(); damage != nil {
		return decision{outcome: refusal.Unavailable, cause: damage}
	}
	s, number, refused := g.authenticate(ctx, q.token)
	if refused != "" {
		return decision{outcome: refused}
	}
	q.use.Session, q.use.Token = s.ID, number
	b := g.quotas.of(s.ID)
	if d, turnedAway := g.refuseUnrecorded(s, q, b); turnedAway {
		g.quotas.countRefusal(s.ID, d.outcome)
		return d
	}
	d := g.recordAndJudge(q, b)
	if d.outcome == grant.Allowed && !time.Now().Before(d.session.ExpiresAt) {
		// The grant ran out while its record was stored, so the refusal needs a record too.
		q.attached = relay.Attachment{}
		d = g.recordAndJudge(q, b)
		if d.outcome == grant.Allowed { // the clock was set back: an allowed record that was not served is the safe side
			d.outcome = refusal.GrantExpired
		}
	}
	return d
}

// refuseUnrecorded returns the refusal of a question that gets no record of its own, only a count.
func (g *gate) refuseUnrecorded(s grant.Session, q useRequest, b *quota) (d decision, turnedAway bool) {
	if q.unrecordable != nil {
		return decision{outcome: refusal.Unrecordable, session: s, cause: q.unrecordable}, true
	}
	full := g.Space.Check()
	if d := q.applyRelayRefusal(judgeCached(s, q.use)); d.outcome != grant.Allowed {
		refusals := b.refusals.Add(1)
		return d, full != nil || refusals > recordedRefusals
	}
	if full != nil {
		return decision{outcome: refusal.Unavailable, session: s, cause: full}, true
	}
	if b.bytes.Load() >= uint64(g.Config.MaxRecorded) {
		b.reportLimit.Do(func() { go g.recordLimit(s, uint64(g.Config.MaxRecorded)) })
		return decision{outcome: refusal.RecordLimit, session: s}, true
	}
	return decision{}, false
}

func (g *gate) recordAndJudge(q useRequest, b *quota) decision {
	q.use.At = events.Now()
	recorder := g.recorder
	if q.use.Target != "" {
		recorder = g.relayed
	}
	stored, err := recorder.record(entry{q.use.Session, q.use, refusal.CodeOf(q.refused), q.attached})
	if err != nil {
		return decisionOnStoreError(err)
	}
	b.bytes.Add(stored.bytes)
	if damage := g.Ledger.Damaged(); damage != nil { // found while the batch was on its way
		return decision{outcome: refusal.Unavailable, cause: damage}
	}
	d := q.applyRelayRefusal(judgeAt(g.Ledger.Session(q.use.Session), q.use, stored.Seq))
	d.ref = stored.UseRef
	return d
}

// applyRelayRefusal turns an allow into the relay's own refusal, if it has one.
func (q useRequest) applyRelayRefusal(d decision) decision {
	if q.refused != nil && d.outcome == grant.Allowed {
		d.outcome, d.cause = cmp.Or(refusal.CodeOf(q.refused), refusal.Forbidden), q.refused
	}
	return d
}

// authenticate finds the session of a real token. An unknown one is refused with no record,
// so that a stranger cannot fill the log.
func (g *gate) authenticate(ctx context.Context, token string) (s grant.Session, number int, refused refusal.Code) {
	if token == "" {
		return s, 0, refusal.TokenRequired
	}
	id, ok := grant.TokenSession(token)
	if !ok {
		return s, 0, refusal.TokenInvalid
	}
	s = g.Ledger.Session(id)
	number = s.TokenNumber(token)
	if number > 0 && s.Status != grant.Pending {
		return s, number, ""
	}
	// It may be so new that this gate has not read of it, or of its issue.
	if err := g.catchUp(ctx, id); err != nil {
		return s, 0, refusal.Unavailable
	}
	s = g.Ledger.Session(id)
	number = s.TokenNumber(token)
	if number == 0 {
		return s, 0, refusal.TokenInvalid
	}
	return s, number, ""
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
