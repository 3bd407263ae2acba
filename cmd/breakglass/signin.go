package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/cli"
	"github.com/breakglass/breakglass/internal/host"
	"github.com/breakglass/breakglass/internal/identity/argon"
)

func unlockCommand() *cobra.Command {
	return onHost(&cobra.Command{
		Use: "unlock ADDRESS|USER", Short: "Unlock an address, or a person's password, after too many wrong guesses", Args: cobra.ExactArgs(1),
		Example: "  breakglass unlock 203.0.113.7\n  breakglass unlock admin@example.com",
		RunE: withHost(func(cmd *cobra.Command, args []string, h *host.Host) error {
			lifted, err := h.Unlock(cmd.Context(), args[0])
			for _, lock := range lifted {
				cmd.PrintErrf("Lifted the %s lockout of %s.\n", lock.Method, text.Visible(lock.Subject))
			}
			return err
		}),
	})
}

func hashPasswordCommand() *cobra.Command {
	return &cobra.Command{
		Use: "hash-password", Short: "Print the Argon2id hash of a password from the terminal or standard input", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			password, err := cli.NewPassword(cmd.Context(), cmd.ErrOrStderr())
			if err != nil {
				return err
			}
			hash, err := argon.New(cmd.Context(), password)
			if err != nil {
				return err
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), hash)
			return err
		},
	}
}
