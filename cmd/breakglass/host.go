package main

import (
	"cmp"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/config"
	"github.com/breakglass/breakglass/internal/dev"
	"github.com/breakglass/breakglass/internal/host"
	"github.com/breakglass/breakglass/internal/server"
)

// onHost gives cmd the --config flag.
func onHost(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().String("config", "", "the config `FILE` (default $BREAKGLASS_CONFIG, or "+config.FileName+")")
	return cmd
}

func configPath(cmd *cobra.Command) string {
	return cmp.Or(flag(cmd, "config"), os.Getenv("BREAKGLASS_CONFIG"), config.FileName)
}

func loadConfig(cmd *cobra.Command, needs ...string) (*config.Config, error) {
	return host.ExplainMissing(config.Load(configPath(cmd), needs...))
}

// loadConfigFor is for a command with [rolesFlag].
func loadConfigFor(cmd *cobra.Command, roles []events.Role) (*config.Config, error) {
	var picked []string
	if cmd.Flags().Changed("targets") {
		if !slices.Contains(roles, events.Gate) {
			return nil, usage("--targets needs the gate among --roles")
		}
		names, _ := cmd.Flags().GetStringSlice("targets") // it is of that type
		picked = append([]string{}, names...)
	}
	return host.ExplainMissing(config.LoadFor(configPath(cmd), roles, picked))
}

// withHost opens the installation's log for the length of a command.
func withHost(run func(*cobra.Command, []string, *host.Host) error, needs ...string) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		h, err := openHost(cmd, needs...)
		if err != nil {
			return err
		}
		defer h.Close()
		return run(cmd, args, h)
	}
}

func openHost(cmd *cobra.Command, needs ...string) (*host.Host, error) {
	cfg, err := loadConfig(cmd, slices.Concat(host.Needs, needs)...)
	if err != nil {
		return nil, err
	}
	h, err := host.Open(cmd.Context(), cfg)
	if err != nil {
		return nil, err
	}
	h.Progress = progress()
	return h, nil
}

func devCommand() *cobra.Command {
	var o dev.Options
	cmd := &cobra.Command{
		Use: "dev", Short: "Run everything on this machine, with a narrated drill", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			o.Out = cmd.OutOrStdout()
			if o.Port < 0 || o.Port > 65535 {
				return usage("--port must be from 1 to 65535")
			}
			return dev.Run(cmd.Context(), o)
		},
	}
	cmd.Flags().BoolVar(&o.Once, "once", false, "exit after the drill")
	cmd.Flags().StringVar(&o.Dir, "dir", "", "keep the config, keys and log in `DIR` (default: your cache folder; with --once, nowhere)")
	cmd.Flags().IntVar(&o.Port, "port", 0, "listen on port `N` (default 8080, or a free one)")
	return cmd
}

func initCommand() *cobra.Command {
	return &cobra.Command{
		Use: "init [DIR]", Short: "Write a commented config and the keys, without overwriting anything", Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return host.Init(cmp.Or(append(args, ".")...), cmd.ErrOrStderr())
		},
	}
}

func keygenCommand() *cobra.Command {
	cmd := onHost(&cobra.Command{
		Use: "keygen", Short: "Generate the keys that are missing, or replace one", Args: cobra.NoArgs,
		Long: keygenHelp,
		RunE: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("replace") {
				return withHost(replaceKey)(cmd, args)
			}
			cfg, err := loadConfig(cmd, "server.keys_dir", "targets[].name", "targets[].kind", "targets[].identity_file")
			if err != nil {
				return err
			}
			return host.GenerateKeys(cfg, cmd.ErrOrStderr())
		},
	})
	cmd.Flags().String("replace", "", "retire the key of this `ROLE`, which must be stopped, and make a new one")
	return cmd
}

func serveCommand() *cobra.Command {
	var names []string
	cmd := onHost(&cobra.Command{
		Use: "serve", Short: "Run the service; SIGHUP reloads its targets", Args: cobra.NoArgs,
		Example: "  breakglass serve\n  breakglass serve --roles api,gate --config /etc/breakglass/breakglass.toml",
		RunE: func(cmd *cobra.Command, _ []string) error {
			roles, err := parseRoles(names)
			if err != nil {
				return err
			}
			reloads := server.PrepareProcess()
			cfg, err := loadConfigFor(cmd, roles)
			if err != nil {
				return err
			}
			srv, err := server.Listen(cfg, roles, slog.New(slog.NewJSONHandler(cmd.ErrOrStderr(), nil)))
			if err != nil {
				return err
			}
			go func() {
				for range reloads {
					srv.Reload()
				}
			}()
			return srv.Run(cmd.Context())
		},
	})
	rolesFlag(cmd, &names, "the roles to run")
	return cmd
}

func rolesFlag(cmd *cobra.Command, names *[]string, help string) {
	var all []string
	for _, role := range events.Roles() {
		all = append(all, string(role))
	}
	cmd.Flags().StringSliceVar(names, "roles", all, help)
	cmd.Flags().StringSlice("targets", nil, "the `NAMES` of the targets that this host's gate serves (default: all)")
}

func parseRoles(names []string) (roles []events.Role, err error) {
	for _, name := range names {
		role := events.Role(strings.ToLower(strings.TrimSpace(name)))
		if !slices.Contains(events.Roles(), role) {
			return nil, usage("there is no role %q; the roles are %v", name, events.Roles())
		}
		roles = append(roles, role)
	}
	if roles == nil {
		return nil, usage("--roles names no role")
	}
	return roles, nil
}

func inviteCommand() *cobra.Command {
	return onHost(&cobra.Command{
		Use: "invite USER", Short: "Print a one-time invite to enrol a passkey", Args: cobra.ExactArgs(1),
		Example: "  breakglass invite admin@example.com",
		RunE: func(cmd *cobra.Command, args []string) error {
			user, err := text.Name(args[0])
			if err != nil {
				return usage("USER %v", err)
			}
			cfg, err := loadConfig(cmd, "server.keys_dir", "server.public_url")
			if err != nil {
				return err
			}
			made, err := host.Invite(cfg, user)
			if err != nil {
				return err
			}
			cmd.PrintErrf("Invite for %s, valid once until %s:\n%s\n", user, made.ExpiresAt.Format("2006-01-02 15:04 MST"), made.URL)
			_, err = fmt.Fprintln(cmd.OutOrStdout(), made.Invite)
			return err
		},
	})
}
