package projector

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/ledger"
)

const (
	checkpointInterval = 10 * time.Second
	// checkpointGap lets sessions that end together share a checkpoint.
	checkpointGap = 250 * time.Millisecond
	// surveyInterval is how often the whole log is read again, since a disk can rot under what has been read.
	surveyInterval = 24 * time.Hour
)

var errMayBeMended = errors.New("the log has a gap that another node may yet fill, and a checkpoint of that would be permanently wrong")

type checkpointer struct {
	ledger  *ledger.Ledger
	signer  *events.Signer
	damaged prometheus.Gauge
	// survey holds the tree that is signed. It comes from the messages alone, never from an earlier checkpoint's word.
	survey     *ledger.IntegrityScan
	surveyedAt time.Time
	// acknowledgements is how many the log had when the survey began.
	acknowledgements int
}

// Checkpoints returns the loop that signs the head of the log whenever it has grown, at intervals and soon after
// a grant ends, and that has ops told of any damage on the way. It needs no Postgres, and nothing waits for it.
func Checkpoints(l *ledger.Ledger, signer *events.Signer, metrics prometheus.Registerer, logger *slog.Logger) (run func(context.Context)) {
	c := &checkpointer{ledger: l, signer: signer, damaged: promauto.With(metrics).NewGauge(prometheus.GaugeOpts{
		Name: "break_glass_log_damaged", Help: "1 while this projector knows of a gap or a false checkpoint that nobody has acknowledged.",
	})}
	return func(ctx context.Context) {
		for reported := ""; wait.For(ctx, checkpointGap); {
			err := c.once(ctx)
			if err != nil && err.Error() != reported && ctx.Err() == nil {
				reported = err.Error()
				logger.Warn("no checkpoint could be made", "error", err)
			}
			interval, cancel := context.WithTimeout(ctx, checkpointInterval)
			_ = l.Await(interval, func(st *grant.State) bool { return err == nil && st.CheckpointDue() }) // or the interval has passed
			cancel()
		}
	}
}

func (c *checkpointer) once(ctx context.Context) error {
	var acknowledgements int
	c.ledger.View(func(st *grant.State) { acknowledgements = len(st.Acknowledgements()) })
	if c.survey == nil || time.Since(c.surveyedAt) > surveyInterval || acknowledgements != c.acknowledgements {
		c.survey, c.surveyedAt, c.acknowledgements = &ledger.IntegrityScan{Ledger: c.ledger}, time.Now(), acknowledgements
	}
	if err := c.survey.Advance(ctx); err != nil {
		return err
	}
	found, damaged := c.survey.Unacknowledged()
	if damaged {
		c.damaged.Set(1)
	} else {
		c.damaged.Set(0)
	}
	err := c.ledger.Report(ctx, c.signer, events.Projector, events.CheckpointSubject, found)
	if len(found.Gaps) > 0 && c.ledger.Log.Clustered() {
		return cmp.Or(err, errMayBeMended)
	}
	return errors.Join(err, c.sign(ctx))
}

func (c *checkpointer) sign(ctx context.Context) error {
	isCovered := func(st *grant.State) bool { return st.Checkpoint.Size >= c.survey.LastUncovered }
	var covered bool
	c.ledger.View(func(st *grant.State) { covered = isCovered(st) })
	if covered {
		return nil
	}
	next, err := c.survey.Checker.Tree.Checkpoint(c.signer)
	if err != nil {
		return err
	}
	return c.ledger.Append(ctx, c.signer, events.CheckpointSubject, string(events.Projector), func(st *grant.State, _ time.Time) (events.Data, error) {
		if isCovered(st) { // another copy was first
			return nil, nil
		}
		return next, nil
	})
}
