// Package projector copies the log into Postgres, and signs its checkpoints. It may fall behind or be down
// for any time: no grant waits for it, and it catches up from where it stopped.
package projector

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"math"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/store/ledger"
	"github.com/breakglass/breakglass/projections"
)

const (
	// linger gathers messages into one transaction, which costs little more than one message does.
	linger = 50 * time.Millisecond
	// quiet is how often an idle projector looks whether its tables are still there.
	quiet    = 2 * time.Second
	maxBatch = 4 << 20 // bytes of messages
)

// Options is what a projector needs.
type Options struct {
	Ledger  *ledger.Ledger
	Tables  *projections.Store
	Metrics prometheus.Registerer
	Logger  *slog.Logger
}

type projector struct {
	Options
	position atomic.Uint64
	skipped  prometheus.Counter
	// stale asks for a rebuild, and rebuiltFor holds the gates' subjects that have caused one.
	stale      bool
	rebuiltFor map[events.Subject]bool
	// typesChecked is set once the tables are known to have no rows from an older projector.
	typesChecked bool
}

// New returns the loop that keeps the tables up to date until its context ends. Any number of copies may run.
func New(o Options) (run func(context.Context)) {
	meter := promauto.With(o.Metrics)
	p := &projector{Options: o, rebuiltFor: map[events.Subject]bool{}, skipped: meter.NewCounter(prometheus.CounterOpts{
		Name: "break_glass_skipped_batches_total", Help: "Messages on the gates' subjects that this projector skipped as invalid batches.",
	})}
	meter.NewGaugeFunc(prometheus.GaugeOpts{Name: "break_glass_projector_lag", Help: "Messages in the log that the tables do not reflect yet."}, p.lag)
	return p.run
}

func (p *projector) lag() float64 {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	last, err := p.Ledger.Log.Last(ctx, events.Everything)
	if err != nil {
		return math.NaN()
	}
	return max(float64(last.Seq)-float64(p.position.Load()), 0)
}

func (p *projector) run(ctx context.Context) {
	for reported := ""; ; {
		err := p.follow(ctx, func() { reported = "" })
		if ctx.Err() != nil {
			return
		}
		if err.Error() != reported {
			reported = err.Error()
			p.Logger.Warn("the tables are falling behind the log; trying again", "error", err)
		}
		wait.For(ctx, 500*time.Millisecond)
	}
}

func (p *projector) follow(ctx context.Context, progressed func()) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	position, err := p.prepare(ctx, p.stale)
	if err != nil {
		return err
	}
	p.stale, p.typesChecked = false, true
	if err := p.Ledger.AwaitWritable(ctx); err != nil {
		return err
	}
	feed := make(chan events.Message, 64)
	go func() {
		for m, err := range p.Ledger.Log.Follow(ctx, position.Seq, events.Everything) {
			if err != nil {
				cancel(err)
				return
			}
			select {
			case feed <- m:
			case <-ctx.Done():
			}
		}
	}()
	for after := position.Seq; ; progressed() {
		p.position.Store(after)
		batch := gather(ctx, feed)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if len(batch) == 0 {
			if _, intact, err := p.intact(ctx); !intact {
				return cmp.Or(err, errors.New("the tables are gone, or are not this log's"))
			}
			continue
		}
		if err := p.step(ctx, after, batch); err != nil {
			p.stale = errors.Is(err, errStale)
			return err
		}
		after = batch[len(batch)-1].Seq
	}
}

// gather returns nothing if the log has been quiet for a while.
func gather(ctx context.Context, feed <-chan events.Message) (batch []events.Message) {
	enough := time.After(quiet)
	for size := 0; size < maxBatch; {
		select {
		case m := <-feed:
			if batch, size = append(batch, m), size+len(m.Body); len(batch) == 1 {
				enough = time.After(linger)
			}
		case <-enough:
			return batch
		case <-ctx.Done():
			return nil
		}
	}
	return batch
}
