package host

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/cli"
	"github.com/breakglass/breakglass/internal/forensics/audit"
	"github.com/breakglass/breakglass/internal/view/confighistory"
)

// ConfigHistory prints the recorded changes of the config. It fails, after that, if the log has a fault.
func (s Source) ConfigHistory(ctx context.Context, out cli.Output, remarks io.Writer) error {
	a := audit.New(s.Keys)
	if err := s.read(ctx, a, func(h *Host) error { return h.audit(ctx, a) }); err != nil {
		return err
	}
	if a.Incomplete {
		return a.Err()
	}
	a.PrintAcknowledged(remarks)
	found := struct {
		History confighistory.History `json:"history"`
	}{append(confighistory.History{}, a.ConfigHistory()...)}
	return errors.Join(a.Err(), cli.Print(out, found, func() {
		if len(found.History) == 0 {
			fmt.Fprintln(out, "The log has no record of the config. To start one, set server.record_config and restart.")
		}
		for _, entry := range found.History {
			fmt.Fprintf(out, "%s  the %s on %s, at sequence %d\n", cli.Local(entry.At), entry.Role, text.Line(entry.Copy, 200), entry.Seq)
			for _, sentence := range entry.Words {
				fmt.Fprintln(out, " ", text.Line(sentence, len(sentence)))
			}
		}
	}))
}

// printPolicy leaves the targets to --json, since there may be hundreds.
func printPolicy(out io.Writer, config []confighistory.Line) {
	var rows [][]string
	for _, line := range config {
		if line.Role != events.Gate {
			rows = append(rows, []string{line.Key, line.Text()})
		}
	}
	if rows != nil {
		fmt.Fprintln(out, "\nThe policy, sign-in methods and alert destinations on record then")
		cli.PrintTable(out, "  ", rows)
	}
}
