package main

import (
	"github.com/spf13/cobra"

	"github.com/breakglass/breakglass/internal/host/doctor"
)

func configCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "config", Short: "Check a config file, or list the changes on record", Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error { return usage("name a subcommand") },
	}
	cmd.AddCommand(configCheckCommand(), configHistoryCommand())
	return cmd
}

func configCheckCommand() *cobra.Command {
	var names []string
	cmd := withJSON(onHost(&cobra.Command{
		Use: "check", Short: "Check the config and the files that it names, without contacting anything", Args: cobra.NoArgs,
		Example: "  breakglass config check --config new.toml\n  breakglass config check --roles gate --targets orders-db",
		RunE: func(cmd *cobra.Command, _ []string) error {
			roles, err := parseRoles(names)
			if err != nil {
				return err
			}
			cfg, err := loadConfigFor(cmd, roles)
			if err != nil {
				return err
			}
			return doctor.Print(output(cmd), doctor.CheckConfig(cfg, roles))
		},
	}))
	rolesFlag(cmd, &names, "the roles that run on this host")
	return cmd
}

func configHistoryCommand() *cobra.Command {
	return auditing(&cobra.Command{
		Use: "history [FILE]", Short: "List the recorded changes of the config, from the live log or an export",
		Example: "  breakglass config history\n  breakglass config history log.jsonl.gz --keys trusted.json",
		RunE: func(cmd *cobra.Command, args []string) error {
			log, err := source(cmd, args)
			if err != nil {
				return err
			}
			return log.ConfigHistory(cmd.Context(), output(cmd), cmd.ErrOrStderr())
		},
	})
}
