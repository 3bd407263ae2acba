// Package projector copies the log into Postgres. It may fall behind or be down
// for any time: no grant waits for it, and it catches up from where it stopped.
package projector

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/ledger"
	"github.com/breakglass/breakglass/projections"
)

const (
	// linger gathers messages into one transaction, which costs little more than one message does.
	linger      = 50 * time.Millisecond
	maxBatch    = 4 << 20 // bytes of messages
	stepTimeout = 30 * time.Second
)

// Options is what a projector needs.
type Options struct {
	Ledger *ledger.Ledger
	Tables *projections.Store
	Logger *slog.Logger
}

type projector struct{ Options }

// Run keeps the tables up to date until ctx ends. Any number of copies may run.
func Run(ctx context.Context, o Options) {
	p := projector{o}
	for reported := ""; ; {
		err := p.follow(ctx, func() { reported = "" })
		if ctx.Err() != nil {
			return
		}
		if err.Error() != reported {
			reported = err.Error()
			p.Logger.Warn("the tables are falling behind the log; trying again", "error", err)
		}
		ledger.Pause(ctx, 500*time.Millisecond)
	}
}

func (p projector) follow(ctx context.Context, progressed func()) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	position, err := p.prepare(ctx)
	if err != nil {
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
		batch := gather(ctx, feed)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if err := p.step(ctx, after, batch); err != nil {
			return err
		}
		after = batch[len(batch)-1].Seq
	}
}

func (p projector) prepare(ctx context.Context) (projections.Position, error) {
	if err := p.Tables.Migrate(ctx); err != nil {
		return projections.Position{}, err
	}
	position, err := p.Tables.Position(ctx)
	if err != nil {
		return position, err
	}
	return position, p.Ledger.SyncAll(ctx)
}

func gather(ctx context.Context, feed <-chan events.Message) (batch []events.Message) {
	var enough <-chan time.Time
	for size := 0; size < maxBatch; {
		select {
		case m := <-feed:
			if batch, size = append(batch, m), size+len(m.Body); enough == nil {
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

// step writes the messages that follow the sequence after, less any that another copy has written.
func (p projector) step(ctx context.Context, after uint64, batch []events.Message) error {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	for _, m := range batch {
		if ledger.Follows(m.Subject) {
			if err := p.Ledger.Reach(ctx, m.Seq); err != nil {
				return err
			}
		}
	}
	return p.Tables.Update(ctx, func(tx *projections.Tx) error {
		if tx.Position.Seq < after {
			return errors.New("the tables went back to an earlier position")
		}
		changed := map[string]bool{}
		var sessions []grant.Session
		for _, m := range batch {
			if m.Seq <= tx.Position.Seq {
				continue
			}
			tx.Position = projections.Position{Seq: m.Seq, Hash: m.Hash()}
			if m.Subject.Kind() != events.KindSession {
				continue
			}
			if s := p.Ledger.Session(m.Subject.Key()); s.Status != "" && !changed[s.ID] {
				changed[s.ID], sessions = true, append(sessions, s)
			}
		}
		return tx.PutSessions(ctx, sessions)
	})
}
