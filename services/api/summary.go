package api

import (
	"context"
	"slices"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/trail"
	"github.com/breakglass/breakglass/internal/view/summary"
)

type summaryQuery struct {
	SkipCommands bool `query:"skip_commands" doc:"Leaves out the commands, so that no recording is read."`
}

func (a *api) summary(c *call, in summaryQuery) (client.Summary, error) {
	s, err := a.session(c)
	if err != nil {
		return client.Summary{}, err
	}
	return a.summarise(c, []grant.Session{s}, in)
}

func (a *api) summarise(c *call, sessions []grant.Session, in summaryQuery) (client.Summary, error) {
	longLine, err := a.takePlace(c, false)
	if err != nil {
		return client.Summary{}, err
	}
	granted := slices.DeleteFunc(slices.Clone(sessions), func(s grant.Session) bool { return !s.Issued.Happened() })
	b, err := a.gatherUses(c, granted)
	if err != nil {
		return client.Summary{}, err
	}
	a.Ledger.View(func(st *grant.State) {
		for _, s := range granted {
			b.AddSession(s.At(events.Now()), st.UsesUnknown(s))
		}
	})
	var commands []client.Command
	if !in.SkipCommands {
		commands = a.readCommands(c, b, longLine)
	}
	sum := b.Summary()
	sum.Commands = commands
	return sum, nil
}

// gatherUses prefers the tables, which find a session's uses without reading everyone else's.
func (a *api) gatherUses(ctx context.Context, sessions []grant.Session) (*summary.Builder, error) {
	if b := new(summary.Builder); len(sessions) == 0 || (a.tablesAreCurrent(ctx) && a.readTables(ctx, sessions, b) == nil) {
		return b, nil
	}
	b := new(summary.Builder)
	for _, s := range sessions {
		if err := trail.ReadAll(ctx, a.Ledger, s, b); err != nil {
			return nil, refusal.LogDown(err)
		}
	}
	return b, nil
}

// tablesAreCurrent waits a moment for the tables to have every use that the log has now.
func (a *api) tablesAreCurrent(ctx context.Context) bool {
	if a.Tables == nil {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, 400*time.Millisecond)
	defer cancel()
	newest, err := a.Ledger.Log.Last(ctx, events.KindGate.All())
	for reached := uint64(0); err == nil; err = ctx.Err() {
		reached, err = a.Tables.Reached(ctx)
		if err != nil || reached >= newest.Seq {
			return err == nil
		}
		wait.For(ctx, 20*time.Millisecond)
	}
	return false
}

func (a *api) readTables(ctx context.Context, sessions []grant.Session, b *summary.Builder) error {
	for _, s := range sessions {
		if err := a.Tables.EachUse(ctx, s.ID, b.Add); err != nil {
			return err
		}
	}
	return nil
}
