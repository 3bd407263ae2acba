package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/breakglass/breakglass/internal/cli"
)

func asksCommand() *cobra.Command {
	return withJSON(remote(&cobra.Command{Use: "asks", Short: "List the asks that are waiting for approval", Args: cobra.NoArgs},
		func(cmd *cobra.Command, _ []string, r *cli.Remote) error {
			return r.ShowAsks(cmd.Context(), output(cmd))
		}))
}

func approveCommand() *cobra.Command {
	return withJSON(withBrowser(remote(&cobra.Command{
		Use: "approve ASK", Short: "Approve someone's ask with your passkey", Args: oneAsk, Example: "  breakglass approve 01MABH1PEPTGEH47NX1738JZJF",
	}, func(cmd *cobra.Command, args []string, r *cli.Remote) error {
		access, err := r.Approve(cmd.Context(), cli.SessionID(args[0]))
		if err != nil {
			return err
		}
		return cli.Print(output(cmd), access, func() { fmt.Fprintln(cmd.OutOrStdout(), "Approved, as session", access.SessionID) })
	})))
}

func declineCommand() *cobra.Command {
	cmd := withJSON(remote(&cobra.Command{
		Use: "decline ASK --reason TEXT", Short: "Decline someone's ask, or withdraw your own", Args: oneAsk,
		Example: `  breakglass decline 01MABH1PEPTGEH47NX1738JZJF --reason "the failover has worked, so this is not needed"`,
	}, func(cmd *cobra.Command, args []string, r *cli.Remote) error {
		ask, err := r.DeclineAsk(cmd.Context(), cli.SessionID(args[0]), flag(cmd, "reason"))
		if err != nil {
			return err
		}
		return cli.Print(output(cmd), ask, func() { fmt.Fprintln(cmd.OutOrStdout(), "Declined", ask.AskID) })
	}))
	cmd.Flags().String("reason", "", "the reason, which is shown to the asker")
	return require(cmd, "reason")
}

func oneAsk(_ *cobra.Command, args []string) error {
	if len(args) != 1 || cli.SessionID(args[0]) == "" {
		return usage("the one argument must be an ask's id, or its link")
	}
	return nil
}
