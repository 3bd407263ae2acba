package main

import (
	"errors"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/breakglass/breakglass/internal/cli"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/host"
)

func targetsCommand() *cobra.Command {
	return withJSON(remote(&cobra.Command{Use: "targets [WORD…]", Short: "List the targets that you may request, or search them"},
		func(cmd *cobra.Command, words []string, r *cli.Remote) error {
			return r.ShowTargets(cmd.Context(), output(cmd), strings.Join(words, " "))
		}))
}

func completeTargets(cmd *cobra.Command, args []string, _ string) (names []cobra.Completion, _ cobra.ShellCompDirective) {
	if r, err := cli.Connect(flag(cmd, "server")); err == nil && len(args) == 0 {
		names = r.SuggestTargets(cmd.Context())
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

func connectCommand() *cobra.Command {
	var c cli.Connection
	cmd := remote(&cobra.Command{
		Use: "connect TARGET [LOGIN@HOST] [--reason TEXT --incident REFERENCE] [-- COMMAND…]", ValidArgsFunction: completeTargets,
		Short: "Get or join a grant, open a target with its usual client, and revoke the grant afterwards",
		Long: "Open a target with its usual client.\n" +
			"With no --reason, this joins the grant that a running `connect` or `exec` holds on this machine, with no new alert.\n" +
			"If there is none to join, it asks for the incident and the reason. The last command to end revokes the grant.",
		Example: "  breakglass connect orders-db\n" + `  breakglass connect orders-db --incident INC-7 --reason "checkout is down; fixing a stuck order"` + "\n" +
			`  breakglass connect orders-db --incident INC-7 --reason "checkout is down; saving the orders" -- pg_dump -t orders -f orders.sql` + "\n" +
			`  breakglass connect fleet root@web-1 --incident INC-7 --reason "the disk is full; removing old logs"` + "\n" +
			`  breakglass connect prod --incident INC-7 --reason "the rollout is stuck; deleting the bad pods"` + "\n" +
			`  breakglass connect fleet --incident INC-7 --reason "fetching the crash dump for the vendor" -- scp root@web-1:/var/crash/core .`,
		Args: func(cmd *cobra.Command, args []string) error {
			if dash := cmd.ArgsLenAtDash(); dash >= 0 && dash < len(args) {
				args, c.Command = args[:dash], args[dash:]
			}
			if len(args) == 2 && strings.Contains(args[1], "@") {
				args, c.Destination = args[:1], args[1]
			}
			if len(args) != 1 {
				return usage("name one target, then for ssh a LOGIN@HOST, and put any command after --; `breakglass targets` lists them")
			}
			c.Target = args[0]
			return nil
		},
	}, func(cmd *cobra.Command, _ []string, r *cli.Remote) error {
		if c.Print && c.Command != nil {
			return usage("--print runs no command")
		}
		if c.Join != "" && os.Getenv(cli.TokenVariable) != "" {
			return usage("--join cannot be used while %s is set; unset it first", cli.TokenVariable)
		}
		code, err := r.Connect(cmd.Context(), c, cmd.OutOrStdout())
		if code != 0 {
			return exitCode(code)
		}
		if errors.Is(err, cli.ErrRequestIncomplete) {
			return usageError{err}
		}
		return err
	})
	cmd.Flags().BoolVar(&c.Print, "print", false, "print the settings for another tool, and hold the grant until Ctrl-C")
	cmd.Flags().BoolVar(&c.Keep, "keep", false, "do not revoke the grant afterwards")
	requestFlags(cmd, &c.Request).Flag("scope").Usage = "the scope to request (default: the target's)"
	cmd.Flags().Func("join", "the `SESSION` to join, if this machine holds several", func(typed string) error {
		c.Join = cli.SessionID(typed)
		if c.Join == "" {
			return cli.ErrNoSession
		}
		return nil
	})
	for _, name := range []string{"reason", "ttl", "renews"} {
		cmd.MarkFlagsMutuallyExclusive("join", name)
	}
	for _, name := range []string{"reason", "incident"} {
		cmd.Flag(name).Usage += " (required for a new grant, unless a terminal can ask for it)"
	}
	return cmd
}

func playCommand() *cobra.Command {
	cmd := remote(&cobra.Command{
		Use: "play SESSION [RECORDING]", Short: "Play a session's recordings; your viewing is recorded",
		Args: cobra.MatchAll(cobra.RangeArgs(1, 2), func(cmd *cobra.Command, args []string) error { return oneSession(cmd, args[:1]) }),
	}, func(cmd *cobra.Command, args []string, r *cli.Remote) error {
		paced := flag(cmd, "text") != "true" && term.IsTerminal(int(os.Stdout.Fd()))
		return r.Play(cmd.Context(), cmd.OutOrStdout(), cli.SessionID(args[0]), append(args, "")[1], paced)
	})
	cmd.Flags().Bool("text", false, "print the text immediately, instead of playing it")
	return cmd
}

func recordingsCommand() *cobra.Command {
	var change host.RecordingsChange
	cmd := onHost(&cobra.Command{
		Use: "recordings", Short: "Show how full the recordings are, resize them, or drop the oldest", Args: cobra.NoArgs,
		Long:    recordingsHelp,
		Example: "  breakglass recordings --resize --reason \"max_size is now 40GiB\"\n  breakglass recordings --drop-before 180d --reason \"the disk is full, INC-9\"",
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			changes := change.Resize || !change.DropBefore.IsZero()
			if change.Reason, err = grant.Note("--reason", change.Reason); err != nil && changes {
				return usageError{err}
			}
			if change.DropBefore.After(time.Now()) {
				return usage("--drop-before must not be in the future")
			}
			return withHost(func(cmd *cobra.Command, _ []string, h *host.Host) error {
				return h.Recordings(cmd.Context(), change, cmd.OutOrStdout())
			}, "recordings")(cmd, args)
		},
	})
	cmd.Flags().BoolVar(&change.Resize, "resize", false, "apply recordings.keep and recordings.max_size from the config; anything older than keep is erased")
	timeFlag(cmd, &change.DropBefore, "drop-before", "erase what was recorded before this `TIME`, like 2026-06-01 or 180d")
	cmd.Flags().StringVar(&change.Reason, "reason", "", "why, as `TEXT` that ops and auditors will read (required with --resize or --drop-before)")
	return cmd
}
