package main

import (
	"cmp"
	"errors"
	"os/exec"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/cli"
)

// remote makes cmd talk to a server.
func remote(cmd *cobra.Command, run func(cmd *cobra.Command, args []string, r *cli.Remote) error) *cobra.Command {
	cmd.Flags().String("server", "", "the service's `URL` (default $BREAKGLASS_SERVER, or that of the last login)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := checkEncoding(cmd); err != nil {
			return err
		}
		r, err := cli.Connect(flag(cmd, "server"))
		if err != nil {
			return usageError{err}
		}
		r.NoBrowser = flag(cmd, "no-browser") == "true"
		return cli.Advise(run(cmd, args, r))
	}
	return cmd
}

// checkEncoding refuses text that JSON would silently change on its way to the server.
func checkEncoding(cmd *cobra.Command) (err error) {
	cmd.Flags().Visit(func(f *pflag.Flag) {
		if !utf8.ValidString(f.Value.String()) {
			err = usage("--%s is not valid UTF-8; set your terminal to UTF-8, or convert the text with iconv", f.Name)
		}
	})
	return err
}

// flag returns a flag's value, or "" if cmd has no such flag.
func flag(cmd *cobra.Command, name string) string {
	if f := cmd.Flag(name); f != nil {
		return f.Value.String()
	}
	return ""
}

func withBrowser(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().Bool("no-browser", false, "print the link and read the pasted result, for use over SSH")
	return cmd
}

func withJSON(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().Bool("json", false, "print JSON")
	return cmd
}

// output prints v as JSON if that was asked for, and otherwise calls forPeople.
func output(cmd *cobra.Command) cli.Output {
	return cli.Output{Writer: cmd.OutOrStdout(), JSON: flag(cmd, "json") == "true"}
}

func require(cmd *cobra.Command, flags ...string) *cobra.Command {
	for _, name := range flags {
		cobra.CheckErr(cmd.MarkFlagRequired(name))
		cmd.Flag(name).Usage += " (required)"
	}
	return cmd
}

func loginCommand() *cobra.Command {
	var (
		username string
		personal bool
	)
	cmd := withBrowser(remote(&cobra.Command{
		Use: "login", Short: "Sign in, and remember the server", Args: cobra.NoArgs,
		Example: "  breakglass login --server https://breakglass.example.com\n  breakglass login --username admin@example.com --break-glass-password",
	}, func(cmd *cobra.Command, _ []string, r *cli.Remote) error {
		if username == "" && personal {
			return usage("--break-glass-password needs --username")
		}
		if username == "" {
			return r.Login(cmd.Context())
		}
		return r.LoginAs(cmd.Context(), username, personal)
	}))
	cmd.Flags().StringVar(&username, "username", "", "sign in to the directory as `NAME`, without a browser")
	cmd.Flags().BoolVar(&personal, "break-glass-password", false, "use your personal break-glass password instead of the directory")
	return cmd
}

func logoutCommand() *cobra.Command {
	return remote(&cobra.Command{Use: "logout", Short: "Sign out, and delete the stored sign-in", Args: cobra.NoArgs},
		func(cmd *cobra.Command, _ []string, r *cli.Remote) error { return r.Forget(cmd.Context()) })
}

func requestFlags(cmd *cobra.Command, r *client.Request) *cobra.Command {
	cmd.Flags().StringVar(&r.Reason, "reason", "", "what is broken and what you will do, in at least 20 characters")
	cmd.Flags().StringVar(&r.IncidentRef, "incident", "", "the incident's `REFERENCE`")
	cmd.Flags().StringVar(&r.Scope, "scope", "", "the scope to request (default: the server's first scope)")
	cmd.Flags().Func("renews", "the earlier `SESSION` that this one renews", func(typed string) error {
		r.Renews = cmp.Or(cli.SessionID(typed), typed) // the server explains anything else
		return nil
	})
	cmd.Flags().Func("ttl", "the `DURATION` of the grant, like 45m or 1h30m (default: the server's)", func(s string) (err error) {
		r.TTLMinutes, err = cli.ParseMinutes(s)
		return err
	})
	return withBrowser(cmd)
}

func requestCommand() *cobra.Command {
	var request client.Request
	cmd := withJSON(remote(&cobra.Command{
		Use: "request", Short: "Request emergency access, and print the token", Args: cobra.NoArgs,
		Example: `  TOKEN=$(breakglass request --incident INC-1042 --ttl 45m --reason "checkout is down; turning the flag off")`,
	}, func(cmd *cobra.Command, _ []string, r *cli.Remote) error {
		access, err := r.Ask(cmd.Context(), request)
		if err != nil {
			return err
		}
		return cli.PrintToken(output(cmd), access)
	}))
	cmd.Flags().StringVar(&request.Grantee, "grantee", "", "grant to this `USER`, who then claims the token")
	return require(requestFlags(cmd, &request), "reason", "incident")
}

func claimCommand() *cobra.Command {
	return withBrowser(withJSON(remote(&cobra.Command{
		Use: "claim SESSION", Short: "Get a new token for your grant; the old token and its connections stop working", Args: oneSession,
		Example: "  TOKEN=$(breakglass claim 01MABH1PEPTGEH47NX1738JZJF)", ValidArgsFunction: completeSessions(client.Filter{Status: "active"}),
	}, func(cmd *cobra.Command, args []string, r *cli.Remote) error {
		r.WarnOfClaim(cmd.Context(), cli.SessionID(args[0]))
		access, err := r.Take(cmd.Context(), cli.SessionID(args[0]))
		if err != nil {
			return err
		}
		return cli.PrintToken(output(cmd), access)
	})))
}

func extendCommand() *cobra.Command {
	var request client.ExtensionRequest
	cmd := withBrowser(withJSON(remote(&cobra.Command{
		Use: "extend [SESSION]", Short: "Get more time on a grant, and keep its connections open",
		Long: "Get more time on a grant. The token stays the same, so open connections and transactions go on.\n" +
			"Like a request, this requires a reason, your passkey and an alert to ops.\n" +
			"With no SESSION, it extends the grant that a running `connect` or `exec` holds on this machine.",
		Example: `  breakglass extend --by 30m --reason "the backfill is only half done"`, ValidArgsFunction: completeSessions(client.Filter{Status: "active"}),
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return nil
			}
			if _, err := cli.ParseMinutes(args[0]); err == nil {
				return usage("give the time to add as --by %s", args[0])
			}
			return oneSession(cmd, args)
		},
	}, func(cmd *cobra.Command, args []string, r *cli.Remote) error {
		err := r.ExtendGrant(cmd.Context(), output(cmd), cli.SessionID(append(args, "")[0]), request)
		if errors.Is(err, cli.ErrReasonRequired) {
			return usageError{err}
		}
		return err
	})))
	cmd.Flags().StringVar(&request.Reason, "reason", "", "why you need more time, in at least 20 characters (required, unless a terminal can ask for it)")
	cmd.Flags().Func("by", "the `DURATION` to add, like 30m (default: the server's default length for a grant, or all that is left)", func(s string) (err error) {
		request.Minutes, err = cli.ParseMinutes(s)
		return err
	})
	return cmd
}

func execCommand() *cobra.Command {
	var request client.Request
	cmd := remote(&cobra.Command{
		Use:   "exec [-- COMMAND…]",
		Short: "Run a command or your shell with BREAK_GLASS_TOKEN set, and revoke the grant when it ends",
		Long: "Run a command or your shell with BREAK_GLASS_TOKEN set, and revoke the grant when it ends.\n" +
			"At a terminal it asks for the incident and the reason. Without one, --incident and --reason are required.",
		Example: `  breakglass exec --incident INC-1042 --reason "checkout is down; turning the flag off" -- ./flags off new-checkout` + "\n" +
			`  breakglass exec --incident INC-1042 --reason "checkout is down; looking at the database and the hosts"`,
	}, func(cmd *cobra.Command, args []string, r *cli.Remote) error {
		// Found first, so that a typing mistake wakes nobody.
		if _, err := exec.LookPath(append(args, cli.UserShell())[0]); err != nil {
			return usageError{err}
		}
		code, err := r.Exec(cmd.Context(), request, args)
		if errors.Is(err, cli.ErrTermsRequired) {
			return usageError{err}
		}
		if code != 0 {
			return exitCode(code)
		}
		return err
	})
	cmd.Flags().SetInterspersed(false)
	return requestFlags(cmd, &request)
}
