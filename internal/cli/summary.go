package cli

import (
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/view"
	"github.com/breakglass/breakglass/internal/view/summary"
)

func (r *Remote) printSummaryOf(ctx context.Context, w io.Writer, s client.Session) {
	if s.IssuedAt == nil {
		return
	}
	sum, err := r.Summary(ctx, s.SessionID, client.WithCommands)
	if err != nil {
		r.sayf("\nThe summary cannot be made now: %v", err)
		return
	}
	printSummary(w, sum)
}

func printSummary(w io.Writer, s client.Summary) {
	if len(s.Changes) == 0 {
		fmt.Fprint(w, "\nChanges\n  None on record.\n")
	}
	printLines(w, "Changes", s.Changes)
	printLines(w, "Flags", s.Flags)
	if len(s.Commands) > 0 {
		fmt.Fprint(w, "\nCommands\n")
	}
	for _, c := range s.Commands {
		place := summary.Place(client.SummaryLine{Target: c.Target, Host: c.Host})
		fmt.Fprintf(w, "  %s  %s  │ %s\n", Local(c.At), text.Line(place, 100), strings.TrimSuffix(text.Line(c.Text+" → "+c.Result, 700), " →"))
	}
	printLines(w, "Reads", s.Reads)
	if tally := view.Tally(s.Tally); len(tally.Classes) > 0 || tally.Refused > 0 {
		fmt.Fprintf(w, "\nIn all: %s\n", tally)
	}
	for _, caveat := range s.Caveats {
		fmt.Fprintln(w, "Note:", text.Line(caveat, 400))
	}
}

func printLines(w io.Writer, heading string, lines []client.SummaryLine) {
	if len(lines) > 0 {
		fmt.Fprintf(w, "\n%s\n", heading)
	}
	for _, l := range lines {
		fmt.Fprintln(w, " ", text.Line(summary.Words(l), 2000))
	}
}
