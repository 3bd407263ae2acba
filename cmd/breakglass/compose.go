package main

import (
	"crypto/tls"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/internal/host/provision"
	"github.com/breakglass/breakglass/internal/server"
)

func provisionCommand() *cobra.Command {
	var save, load bool
	cmd := &cobra.Command{
		Use: "provision DIR", Short: "Make the secrets for compose.yaml once, and hand each role its keys", Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			switch {
			case save && term.IsTerminal(int(os.Stdout.Fd())):
				return usage("send the keys to a file; under Compose, that requires `run -T`")
			case save:
				return provision.SaveKeys(args[0], cmd.OutOrStdout())
			case load:
				if err := provision.LoadKeys(args[0], cmd.InOrStdin()); err != nil {
					return err
				}
			}
			made, err := provision.Run(args[0])
			if made {
				cmd.PrintErrln("Made the secrets under", args[0])
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&save, "save-keys", false, "write the keys to standard output, as a tar")
	cmd.Flags().BoolVar(&load, "load-keys", false, "first load the keys from a tar on standard input")
	cmd.MarkFlagsMutuallyExclusive("save-keys", "load-keys")
	return cmd
}

func standInsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "stand-ins", Short: "Run mock Slack and Postmark servers for a trial, and print the messages", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			var certificate *tls.Certificate
			if flag(cmd, "tls-cert") != "" {
				pair, err := setting.KeyPair(setting.Path(flag(cmd, "tls-cert")), setting.Path(flag(cmd, "tls-key")))
				if err != nil {
					return err
				}
				certificate = &pair
			}
			return standin.Serve(cmd.Context(), flag(cmd, "slack"), flag(cmd, "postmark"), certificate, cmd.OutOrStdout())
		},
	}
	cmd.Flags().String("slack", "127.0.0.1:8441", "where Slack listens")
	cmd.Flags().String("postmark", "127.0.0.1:8442", "where Postmark listens")
	cmd.Flags().String("tls-cert", "", "a PEM `FILE`; without one, only loopback may be listened on")
	cmd.Flags().String("tls-key", "", "a PEM `FILE`")
	cmd.MarkFlagsRequiredTogether("tls-cert", "tls-key")
	return cmd
}

func readyCommand() *cobra.Command {
	return onHost(&cobra.Command{
		Use: "ready", Short: "Exit 0 if the process on this host is ready, for a health check", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, err := loadConfig(cmd, "server.listen")
			if err != nil {
				return err
			}
			return server.AskReady(cmd.Context(), cfg)
		},
	})
}
