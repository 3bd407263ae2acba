package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/breakglass/breakglass/internal/cli"
	"github.com/breakglass/breakglass/internal/forensics/audit"
	"github.com/breakglass/breakglass/internal/forensics/evidence"
	"github.com/breakglass/breakglass/internal/host"
	"github.com/breakglass/breakglass/internal/store/keys"
)

// auditing gives cmd the flags that choose a log and the keys to trust.
func auditing(cmd *cobra.Command) *cobra.Command {
	cmd.Args = cobra.MaximumNArgs(1)
	cmd.Flags().String("keys", "", "the trusted.json `FILE` to trust (default: the config's)")
	return withJSON(onHost(cmd))
}

// source never looks for keys in or beside the file that is being checked.
func source(cmd *cobra.Command, args []string, needs ...string) (s host.Source, err error) {
	path := flag(cmd, "keys")
	if path == "" {
		cfg, err := loadConfig(cmd, "server.keys_dir")
		if err != nil {
			return s, usage("no config was found, so give the public keys to trust with --keys: %w", err)
		}
		path = keys.Dir(cfg.Server.KeysDir).TrustedPath()
	}
	if s.Keys, path, err = host.TrustedKeys(path); err != nil {
		return s, usageError{err}
	}
	cmd.PrintErrln("Trusting the keys in", path)
	if len(args) == 0 {
		s.Live = func() (*host.Host, error) { return openHost(cmd, needs...) }
	} else {
		s.Path, s.Progress = args[0], progress()
	}
	return s, nil
}

func verifyCommand() *cobra.Command {
	var accept []string
	cmd := auditing(&cobra.Command{
		Use: "verify [FILE|BUNDLE]", Short: "Check an export, an evidence bundle, or the live log and its tables",
		Example: "  breakglass verify\n  breakglass verify log.jsonl.gz --keys trusted.json --checkpoint pasted-from-slack.txt",
		RunE: func(cmd *cobra.Command, args []string) error {
			log, err := source(cmd, args, "postgres")
			if err != nil {
				return err
			}
			report, err := log.Verify(cmd.Context(), flag(cmd, "checkpoint"), accept)
			if errors.Is(err, evidence.ErrNoLeaves) {
				return usageError{err}
			}
			if err != nil {
				return err
			}
			return errors.Join(cli.Print(output(cmd), report, func() { report.Print(cmd.OutOrStdout()) }), report.Err())
		},
	})
	cmd.Flags().String("checkpoint", "", "also compare the log with the alerts in `FILE`, pasted or saved from Slack or the ops mailbox")
	cmd.Flags().StringSliceVar(&accept, "accept", nil, "accept the damage that was acknowledged under this `NAME`")
	return cmd
}

func replayCommand() *cobra.Command {
	var replay audit.Replay
	cmd := auditing(&cobra.Command{
		Use: "replay [FILE]", Short: "Show the sessions as they were at a given time, or one session's whole timeline",
		Example: "  breakglass replay --at \"2026-12-21 03:12\"\n  breakglass replay log.jsonl --keys trusted.json --session 01MABH1PEPTGEH47NX1738JZJF",
		RunE: func(cmd *cobra.Command, args []string) error {
			log, err := source(cmd, args)
			if err != nil {
				return err
			}
			return log.Replay(cmd.Context(), replay, output(cmd), cmd.ErrOrStderr())
		},
	})
	timeFlag(cmd, &replay.At, "at", "the state at this `TIME`, like \"2026-12-21 03:12\" (default: the end of the log)")
	sessionFlag(cmd, &replay.Session, "the timeline and uses of the session with this `ID`")
	return cmd
}
