package gate

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/internal/store/recording"
)

// recordings is the gate's access to the stream of recordings. Without that the targets refuse everything,
// and the rest of the gate still works.
type recordings struct {
	Options
	store atomic.Pointer[recording.Store]
	// openErr says why there is no store.
	openErr atomic.Pointer[error]
	// grown is set by a write.
	grown atomic.Bool
}

func newRecordings(o Options) *recordings {
	r := &recordings{Options: o}
	gauge := func(name, help string, read func(recording.Limits) uint64) {
		promauto.With(o.Metrics).NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 {
			return float64(read(cmp.Or(r.store.Load(), new(recording.Store)).Limits))
		})
	}
	gauge("break_glass_recordings_bytes", "The size of the recordings.", func(l recording.Limits) uint64 { return l.Used })
	gauge("break_glass_recordings_limit_bytes", "The recordings' size limit, or 0 at a gate with no target.", func(l recording.Limits) uint64 { return l.Limit })
	return r
}

// put stores a part, and returns what the log is to say of it.
func (r *recordings) put(ctx context.Context, p recording.Part) (events.RecordedPart, error) {
	store := r.store.Load()
	if store == nil {
		return events.RecordedPart{}, refusal.New(refusal.Unavailable, "nothing can be recorded, so nothing passes: %v", *r.openErr.Load())
	}
	m, digest := p.Seal(r.Signer)
	err := store.Put(ctx, m)
	r.grown.Store(true)
	return events.RecordedPart{Session: p.Session, Digest: digest, KeepSeconds: int64(store.Keep.Seconds())}, err
}

// open makes the stream if need be, and measures it. While NATS is away, the last measure stands.
func (r *recordings) open(ctx context.Context) error {
	store, err := recording.Ensure(ctx, r.Conn, r.Recordings)
	if err == nil {
		r.store.Store(store)
		return nil
	}
	if before := r.openErr.Swap(&err); (before == nil || (*before).Error() != err.Error()) && ctx.Err() == nil {
		r.Logger.Warn("the recordings cannot be reached, and no target works without them", "error", err)
	}
	return err
}

// watch has ops told whenever the recordings come to another level of their limit.
func (r *recordings) watch(ctx context.Context) {
	for measuredAt := time.Now(); wait.For(ctx, time.Second); {
		due := r.grown.Swap(false) || r.store.Load() == nil || time.Since(measuredAt) > time.Duration(r.Config.CheckInterval)
		if !due || r.open(ctx) != nil {
			continue
		}
		measuredAt = time.Now()
		limits := r.store.Load().Limits
		r.report(ctx, func(st *grant.State) events.Data {
			last, level := cmp.Or(broker.Level(st.RecordingsLevel), broker.Roomy), limits.Level()
			// One that hovers at 80% is told of once.
			if level == last || (level == broker.Roomy && limits.LevelAfter(last) != broker.Roomy) {
				return nil
			}
			return events.RecordingsChecked{Level: string(level), UsedBytes: limits.Used, LimitBytes: limits.Limit}
		})
	}
}

// report appends what a check has found, unless the log already says so. It reports whether the log now has it.
func (o Options) report(ctx context.Context, news func(*grant.State) events.Data) bool {
	var isNews bool
	o.Ledger.View(func(st *grant.State) { isNews = news(st) != nil })
	if !isNews {
		return true
	}
	err := o.Ledger.Append(ctx, o.Signer, events.TargetsSubject, string(events.Gate), func(st *grant.State, _ time.Time) (events.Data, error) {
		return news(st), nil
	})
	if err != nil && ctx.Err() == nil {
		o.Logger.Warn("a report to ops could not be recorded", "error", err)
	}
	return err == nil
}
