package gate

import (
	"context"
	"fmt"
	"hash/maphash"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
)

// The log is permanent, and a full one stops everyone's access. So a session may put only so much into it.
const (
	recordedRefusals = 100
	// After those, a refusal is still recorded if it is the first of its kind, up to so many kinds.
	recordedRefusalKinds = 100
	reportedStopFailures = 20
	countEvery           = time.Minute
)

// A quota is what one session has taken of the log through this process.
type quota struct {
	// bytes are in the log, and content in the recordings.
	bytes, content         atomic.Uint64
	refusals, stopFailures atomic.Int64
	reportLimit            sync.Once

	mu sync.Mutex
	// refusedActions are those that a relay has refused since the session used up its recordedRefusals.
	refusedActions map[uint64]bool
	// destinations and clientIPs are those of the session's allowed uses.
	destinations map[events.Destination]bool
	clientIPs    map[string]bool
}

var actionSeed = maphash.MakeSeed()

// takeRefusal reports whether a refusal gets a record of its own. Beyond the quota, a relay's refusal still does if
// it is of something new, so that a client's routine refusals cannot crowd out a tunnel that someone tries to open.
func (q *quota) takeRefusal(use events.Use, byRelay bool) bool {
	if q.refusals.Add(1) <= recordedRefusals {
		return true
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	action := maphash.Comparable(actionSeed, [...]string{use.Target, use.Method, use.Path})
	if !byRelay || q.refusedActions[action] || len(q.refusedActions) == recordedRefusalKinds {
		return false
	}
	if q.refusedActions == nil {
		q.refusedActions = map[uint64]bool{}
	}
	q.refusedActions[action] = true
	return true
}

type refusalKind struct {
	session string
	code    refusal.Code
}

// quotas has an entry only for a session whose real token was shown, so an unauthenticated client cannot make it grow.
type quotas struct {
	bySession sync.Map // of *quota

	mu      sync.Mutex
	since   time.Time
	refused map[refusalKind]int
}

func newQuotas() *quotas {
	return &quotas{refused: map[refusalKind]int{}}
}

func (bs *quotas) of(session string) *quota {
	b, known := bs.bySession.Load(session)
	if !known {
		b, _ = bs.bySession.LoadOrStore(session, new(quota))
	}
	return b.(*quota)
}

func (bs *quotas) countRefusal(session string, code refusal.Code) {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	if len(bs.refused) == 0 {
		bs.since = events.Now()
	}
	bs.refused[refusalKind{session, code}]++
}

// reportRefusals stores the counts once a minute, and a last time when ctx ends.
func (bs *quotas) reportRefusals(ctx context.Context, store func(context.Context, events.RefusalsCounted) error) {
	for running := true; running; {
		running = wait.For(ctx, countEvery)
		counted := bs.counted()
		if len(counted.Counts) == 0 {
			continue
		}
		limited, cancel := context.WithTimeout(context.WithoutCancel(ctx), logTimeout)
		err := store(limited, counted)
		cancel()
		if err == nil {
			bs.forget(counted)
		}
	}
}

func (bs *quotas) counted() events.RefusalsCounted {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	counted := events.RefusalsCounted{Since: bs.since}
	for kind, n := range bs.refused {
		counted.Counts = append(counted.Counts, events.RefusalCount{Session: kind.session, Code: string(kind.code), Count: n})
	}
	return counted
}

// forget leaves the refusals that came while these were being stored.
func (bs *quotas) forget(stored events.RefusalsCounted) {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	for _, c := range stored.Counts {
		bs.refused[refusalKind{c.Session, refusal.Code(c.Code)}] -= c.Count
	}
	maps.DeleteFunc(bs.refused, func(_ refusalKind, n int) bool { return n == 0 })
	bs.since = events.Now()
}

// refusalWriter returns what stores the counts, on a chain of their own beside the batches.
func (g *gate) refusalWriter() func(context.Context, events.RefusalsCounted) error {
	run, prev := 0, ""
	return func(ctx context.Context, counted events.RefusalsCounted) error {
		m, err := g.Signer.Seal(events.Event{
			Subject: g.Ledger.GateSubject(fmt.Sprint("counts-", run)), At: events.Now(), Actor: string(events.Gate), Prev: prev, Data: counted,
		})
		if err == nil {
			err = g.Ledger.AppendUnguarded(ctx, m)
		}
		if err != nil {
			g.Logger.Warn("the count of refusals could not be stored, and is kept for the next", "error", err)
			run, prev = run+1, "" // it may land yet
			return err
		}
		prev = m.Hash()
		return nil
	}
}

// recordLimit has ops told that a grant is at its limit. It tries for as long as the grant lasts, and until the gate stops.
func (g *gate) recordLimit(s grant.Session, limit uint64) {
	ctx, cancel := context.WithDeadline(context.Background(), s.ExpiresAt)
	defer cancel()
	for {
		err := g.Ledger.Append(ctx, g.Signer, events.LimitsSubject, string(events.Gate), func(st *grant.State, _ time.Time) (events.Data, error) {
			if st.Session(s.ID).RecordLimitSeq != 0 { // at another gate
				return nil, nil
			}
			return events.RecordLimitReached{Session: s.ID, LimitBytes: limit}, nil
		})
		if err == nil {
			return
		}
		g.Logger.Warn("a grant is at its limit, and that is not on record yet", "session", s.ID, "error", err)
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
			return
		case <-g.Draining:
			return
		}
	}
}
