package main

import (
	"errors"
	"io/fs"
	"os"
	"slices"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/cli"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/host"
	"github.com/breakglass/breakglass/internal/host/doctor"
)

func doctorCommand() *cobra.Command {
	var (
		names []string
		send  bool
		hosts []string
	)
	cmd := withJSON(onHost(&cobra.Command{
		Use: "doctor", Short: "Check the config and every service that it refers to", Args: cobra.NoArgs,
		Example: "  breakglass doctor\n  breakglass doctor --roles alerter --send",
		RunE: func(cmd *cobra.Command, _ []string) error {
			roles, err := parseRoles(names)
			if err != nil {
				return err
			}
			if send && !slices.Contains(roles, events.Alerter) {
				return usage("--send needs the alerter among --roles")
			}
			if hosts != nil && !slices.Contains(roles, events.Gate) {
				return usage("--ssh needs the gate among --roles")
			}
			cfg, err := loadConfigFor(cmd, roles)
			if err != nil {
				return err
			}
			return doctor.Print(output(cmd), append(doctor.Examine(cmd.Context(), cfg, roles, send, cmd.ErrOrStderr()), doctor.TryHosts(cmd.Context(), cfg, hosts)...))
		},
	}))
	rolesFlag(cmd, &names, "the roles that run on this host")
	cmd.Flags().StringSliceVar(&hosts, "ssh", nil, "also log in to this `LOGIN@HOST` of an ssh target, and run nothing")
	cmd.Flags().BoolVar(&send, "send", false, "send a marked test alert on each channel, and record it")
	return cmd
}

func backupCommand() *cobra.Command {
	cmd := onHost(&cobra.Command{
		Use: "backup --out FILE", Short: "Back up the event log and sign-in data, while the service runs", Args: cobra.NoArgs,
		Example: "  breakglass backup --out breakglass.backup.gz",
		RunE: withHost(func(cmd *cobra.Command, _ []string, h *host.Host) error {
			if flag(cmd, "out") == "-" && term.IsTerminal(int(os.Stdout.Fd())) {
				return usage("a terminal would garble the backup, so send it to a file; under Compose, that requires `exec -T`")
			}
			return h.Backup(cmd.Context(), destination(cmd), flag(cmd, "recordings") == "true", cmd.ErrOrStderr())
		}),
	})
	outFlags(cmd, "write to `FILE`, or with - to standard output")
	cmd.Flags().Bool("recordings", false, "also save the recordings, which may contain secrets")
	return require(cmd, "out")
}

func restoreCommand() *cobra.Command {
	return onHost(&cobra.Command{
		Use: "restore FILE", Short: "Restore a backup into an empty store, and revoke the grants in it", Args: cobra.ExactArgs(1),
		Long: restoreHelp,
		RunE: func(cmd *cobra.Command, args []string) error {
			cfg, err := loadConfig(cmd, append(slices.Clip(host.Needs), "recordings")...)
			if err != nil {
				return err
			}
			h, err := host.Connect(cfg)
			if errors.Is(err, fs.ErrNotExist) {
				return usage("a backup contains no keys: first copy the installation's trusted.json and api.key into %s", cfg.Server.KeysDir)
			}
			if err != nil {
				return err
			}
			defer h.Close()
			restored, err := h.Restore(cmd.Context(), args[0])
			if err == nil {
				cmd.PrintErrf("Restored %s, as of %s. Every grant, sign-in and open invite has ended.\n"+
					"When the service starts, ops is sent a list of the restored passkeys and passwords. Confirm each with its owner.\n",
					text.Plural(int(restored.LastSeq), "message"), cli.Local(restored.BackupTakenAt))
				if damage := h.Damaged(); damage != nil {
					cmd.PrintErrf("Access stays closed, because %v.\n", damage)
				}
			}
			return err
		},
	})
}

func replaceKey(cmd *cobra.Command, _ []string, h *host.Host) error {
	roles, err := parseRoles([]string{flag(cmd, "replace")})
	if err != nil {
		return err
	}
	return h.ReplaceKey(cmd.Context(), roles[0], cmd.ErrOrStderr())
}

func acknowledgeCommand() *cobra.Command {
	var ask host.Acknowledgement
	cmd := onHost(&cobra.Command{
		Use: "acknowledge --reason TEXT", Short: "Record that the event log is damaged, so that access can resume", Args: cobra.NoArgs,
		Long:    acknowledgeHelp,
		Example: "  breakglass acknowledge --dry-run\n  breakglass acknowledge --reason \"bad sector on the data disk, INC-9\" --keep admin@example.com",
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if ask.Reason, err = grant.Note("--reason", ask.Reason); err != nil && !ask.DryRun {
				return usageError{err}
			}
			if term.IsTerminal(int(os.Stdin.Fd())) {
				ask.Confirm = cli.Confirmer(cmd.Context(), os.Stdin, cmd.ErrOrStderr())
			}
			err = withHost(func(cmd *cobra.Command, _ []string, h *host.Host) error {
				return h.Acknowledge(cmd.Context(), ask, cmd.OutOrStdout())
			})(cmd, args)
			if errors.Is(err, host.ErrUnknownCredential) {
				return usageError{err}
			}
			return err
		},
	})
	cmd.Flags().StringVar(&ask.Reason, "reason", "", "what happened, as `TEXT` that ops and auditors will read (required, except with --dry-run)")
	cmd.Flags().StringArrayVar(&ask.Keep, "keep", nil, "keep the passkey or password with this `LABEL`, or all those of one person; the other listed ones are withdrawn")
	cmd.Flags().BoolVar(&ask.DryRun, "dry-run", false, "only list what would be acknowledged, ended and withdrawn")
	return cmd
}
