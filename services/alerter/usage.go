package alerter

import (
	"context"
	"fmt"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/trail"
	"github.com/breakglass/breakglass/internal/view"
	"github.com/breakglass/breakglass/internal/view/summary"
)

// Each count takes a consumer, and a backlog that all tried at once would keep a struggling cluster down.
// So few run at a time, and one that fails keeps its place for a while.
const maxCounts, failedCountPause = 2, time.Second

// A usage is what an ended grant was used for.
type usage struct {
	summary.Builder
	last         time.Time
	laterUnknown bool
}

// Add implements [trail.Sink].
func (g *usage) Add(u client.Use) {
	g.Builder.Add(u)
	if u.Outcome == string(grant.Allowed) {
		g.last = latest(g.last, u.At)
	}
}

// usage reads the log, so that it needs no Postgres.
func (a *alerter) usage(ctx context.Context, s grant.Session) (*usage, error) {
	select {
	case a.counts <- struct{}{}:
		defer func() { <-a.counts }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	used := new(usage)
	if err := trail.ReadUntilEnd(ctx, a.Ledger, s, used); err != nil {
		wait.For(ctx, failedCountPause)
		return nil, err
	}
	a.Ledger.View(func(st *grant.State) {
		used.laterUnknown = st.UsesUnknown(s)
		used.AddSession(st.Session(s.ID), used.laterUnknown)
	})
	return used, nil
}

// usage adds the counts, the first changes and the flags. The event log has no values or command lines, so these have none.
func (d *messageBuilder) usage(s grant.Session, used *usage) {
	sum := used.Summary()
	d.fact("Used", used.counts(view.Tally(sum.Tally)))
	if len(s.Reach.Destinations) > grant.NamedDestinations {
		d.fact("Reached", reachCount(s))
	}
	if rest := d.summaryLines("Changed", sum.Changes, 3); len(rest) > 0 {
		d.fact("Further changes", summary.Overview(rest))
	}
	if rest := d.summaryLines("⚠️ Flag", sum.Flags, 5); len(rest) > 0 {
		d.fact("⚠️ Further flags", summary.Titles(rest))
	}
}

func (d *messageBuilder) summaryLines(label string, lines []client.SummaryLine, limit int) (rest []client.SummaryLine) {
	limit = min(len(lines), limit)
	for _, l := range lines[:limit] {
		d.fact(label, text.Line(summary.Words(l), 200))
	}
	return lines[limit:]
}

func (g *usage) counts(tally view.Tally) string {
	words := tally.Allowed()
	switch {
	case words != "":
		words += ", last at " + clock(g.last)
	case g.laterUnknown:
		words = "none on record"
	default:
		words = "never"
	}
	if tally.Refused > 0 {
		words += fmt.Sprintf("; %d refused", tally.Refused)
	}
	if g.laterUnknown {
		words += "; the log was restored or damaged during the grant, so later uses are unknown"
	}
	return words
}
