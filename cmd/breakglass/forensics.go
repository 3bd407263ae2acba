package main

import (
	"os"
	"path/filepath"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/cli"
	"github.com/breakglass/breakglass/internal/forensics/evidence"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/host"
	"github.com/breakglass/breakglass/internal/store/scan"
)

func progress() (p scan.Progress) {
	if term.IsTerminal(int(os.Stderr.Fd())) {
		p.Terminal = os.Stderr
	}
	return p
}

func outFlags(cmd *cobra.Command, help string) {
	cmd.Flags().String("out", "", help)
	cmd.Flags().Bool("force", false, "replace the file if it exists")
}

func destination(cmd *cobra.Command) host.Destination {
	return host.Destination{Path: flag(cmd, "out"), Replace: flag(cmd, "force") == "true", Stdout: cmd.OutOrStdout()}
}

func exportCommand() *cobra.Command {
	cmd := onHost(&cobra.Command{
		Use: "export", Short: "Export the event log as JSON Lines, ending with a signed checkpoint", Args: cobra.NoArgs,
		Example: "  breakglass export | gzip > log.jsonl.gz",
		RunE: withHost(func(cmd *cobra.Command, _ []string, h *host.Host) error {
			return h.Export(cmd.Context(), destination(cmd), cmd.ErrOrStderr())
		}),
	})
	outFlags(cmd, "write to `FILE` (default: standard output)")
	return cmd
}

func rebuildCommand() *cobra.Command {
	return onHost(&cobra.Command{
		Use: "rebuild", Short: "Rebuild the Postgres tables from the event log", Args: cobra.NoArgs,
		Long: rebuildHelp,
		RunE: withHost(func(cmd *cobra.Command, _ []string, h *host.Host) error {
			setAside, err := h.Rebuild(cmd.Context())
			if err != nil {
				return err
			}
			cmd.PrintErrln("Rebuilt the tables.")
			if setAside != "" {
				cmd.PrintErrf("They contained events that are not in the log. The old rows are in the tables that end in %s.\n", setAside)
			}
			return nil
		}, "postgres"),
	})
}

func sessionFlag(cmd *cobra.Command, target *string, help string) {
	cmd.Flags().Func("session", help, func(s string) error {
		*target = cli.SessionID(s)
		if *target == "" {
			return cli.ErrNoSession
		}
		return nil
	})
}

func evidenceCommand() *cobra.Command {
	var scope evidence.Scope
	cmd := onHost(&cobra.Command{
		Use: "evidence --out DIR", Short: "Write an access-review bundle for a period, an incident or a session", Args: cobra.NoArgs,
		Example: "  breakglass evidence --since 2026-10-01 --until 2027-01-01 --out review-q4",
		RunE: withHost(func(cmd *cobra.Command, _ []string, h *host.Host) error {
			scope, err := scope.Completed(events.Now())
			if err != nil {
				return usageError{err}
			}
			sessions, found, err := h.Evidence(cmd.Context(), flag(cmd, "out"), scope, flag(cmd, "recordings") == "true")
			if err != nil {
				return err
			}
			cmd.PrintErrf("Wrote %s. Start with %s.\n", text.Plural(sessions, "session"), filepath.Join(flag(cmd, "out"), "report.html"))
			found.PrintAcknowledged(cmd.ErrOrStderr())
			return found.Err()
		}),
	})
	cmd.Flags().String("out", "", "a new or empty `DIR`")
	cmd.Flags().Bool("recordings", false, "also include the sessions' recordings, which may contain secrets")
	timeFlag(cmd, &scope.Since, "since", "from this `TIME` (default: 90 days before the end)")
	timeFlag(cmd, &scope.Until, "until", "up to, and not including, this `TIME` (default: now)")
	sessionFlag(cmd, &scope.Session, "only the session with this `ID`")
	cmd.Flags().Func("incident", "only the sessions with this incident `REFERENCE`, in any letter case", func(typed string) (err error) {
		scope.Incident, err = grant.Label("it", typed)
		return err
	})
	cmd.MarkFlagsMutuallyExclusive("session", "incident", "since")
	cmd.MarkFlagsMutuallyExclusive("session", "incident", "until")
	return require(cmd, "out")
}
