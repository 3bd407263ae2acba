package main

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/cli"
	"github.com/breakglass/breakglass/internal/grant"
)

func timeFlag(cmd *cobra.Command, target *time.Time, name, help string) {
	cmd.Flags().Func(name, help, func(s string) (err error) {
		*target, err = text.ParseMoment(s, time.Now())
		return err
	})
}

func completeSessions(f client.Filter) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, _ string) (ids []cobra.Completion, _ cobra.ShellCompDirective) {
		if r, err := cli.Connect(flag(cmd, "server")); err == nil && len(args) == 0 {
			ids = r.Suggest(cmd.Context(), f)
		}
		return ids, cobra.ShellCompDirectiveNoFileComp
	}
}

func listCommand() *cobra.Command {
	var (
		f      client.Filter
		active bool
	)
	cmd := withJSON(remote(&cobra.Command{
		Use: "list", Short: "List sessions, newest first", Args: cobra.NoArgs,
		Example: "  breakglass list --active\n  breakglass list --since 7d --unreviewed\n  breakglass list --search checkout --since 2026-12-21 --json",
	}, func(cmd *cobra.Command, _ []string, r *cli.Remote) error {
		if active {
			return r.ShowActive(cmd.Context(), output(cmd))
		}
		return r.ShowList(cmd.Context(), output(cmd), f)
	}))
	flags := cmd.Flags()
	flags.BoolVar(&active, "active", false, "only pending and active sessions; this works without Postgres")
	flags.StringVar(&f.Status, "status", "", "one of "+strings.Join(grant.StatusNames(), ", "))
	flags.StringVar(&f.Actor, "actor", "", "requested or held by this `USER`")
	flags.StringVar(&f.IncidentRef, "incident", "", "with this incident `REFERENCE`")
	flags.StringVar(&f.Scope, "scope", "", "in this scope")
	flags.StringVar(&f.Target, "target", "", "used on the target with this `NAME`")
	flags.StringVar(&f.ReviewOutcome, "review-outcome", "", "reviewed with this `OUTCOME`: ok or concern")
	flags.StringVar(&f.Query, "search", "", "with these `WORDS` in the reason or incident")
	timeFlag(cmd, &f.Since, "since", "requested at or after this `TIME`, like 2026-12-21, \"2026-12-21 14:05\" or 24h")
	timeFlag(cmd, &f.Until, "until", "requested before this `TIME`")
	timeFlag(cmd, &f.At, "at", "as they were at this `TIME`")
	flags.BoolVar(&f.Unreviewed, "unreviewed", false, "only sessions that are waiting for a review")
	flags.IntVar(&f.Limit, "limit", 50, "at most `N`, up to 1000")
	flags.StringVar(&f.Cursor, "cursor", "", "continue from an earlier page")
	for _, name := range []string{"status", "actor", "incident", "scope", "target", "review-outcome", "search", "since", "until", "at", "unreviewed", "cursor"} {
		cmd.MarkFlagsMutuallyExclusive("active", name)
	}
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("status",
		cobra.FixedCompletions(grant.StatusNames(), cobra.ShellCompDirectiveNoFileComp)))
	return cmd
}

func showCommand() *cobra.Command {
	var f client.UseFilter
	cmd := withJSON(remote(&cobra.Command{
		Use: "show SESSION", Short: "Show what a session changed, its timeline and its uses", Args: oneSession,
		Example: "  breakglass show 01MABH1PEPTGEH47NX1738JZJF", ValidArgsFunction: completeSessions(client.Filter{}),
	}, func(cmd *cobra.Command, args []string, r *cli.Remote) error {
		return r.Show(cmd.Context(), output(cmd), cli.SessionID(args[0]), f)
	}))
	cmd.Flags().BoolVar(&f.Writes, "writes", false, "only the uses that may have changed something")
	cmd.Flags().StringVar(&f.Target, "target", "", "only the uses of the target with this `NAME`")
	cmd.Flags().StringVar(&f.Outcome, "outcome", "", "only the uses with this `OUTCOME`: allowed, refused, or a refusal's code")
	cmd.Flags().StringVar(&f.Query, "search", "", "only the uses with these `WORDS` in the method, host, path, result, request id or address")
	cmd.Flags().StringVar(&f.Cursor, "cursor", "", "continue from an earlier page of uses")
	return cmd
}

func watchCommand() *cobra.Command {
	return remote(&cobra.Command{
		Use: "watch SESSION [RECORDING]", Short: "Follow a live session as it happens",
		Long: "Follow a live session: each use as it is stored, until the session ends.\n" +
			"Watchers, reviewers and the grantee also see its terminals' lines and its statements in full, and that is recorded.\n" +
			"With a RECORDING, it draws that one terminal as the grantee sees it.",
		Example: "  breakglass watch 01MABH1PEPTGEH47NX1738JZJF", ValidArgsFunction: completeSessions(client.Filter{Status: "active"}),
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 2 {
				args = args[:1]
			}
			return oneSession(cmd, args)
		},
	}, func(cmd *cobra.Command, args []string, r *cli.Remote) error {
		if len(args) == 2 {
			return r.WatchRecording(cmd.Context(), cmd.OutOrStdout(), cli.SessionID(args[0]), args[1])
		}
		return r.Watch(cmd.Context(), cmd.OutOrStdout(), cli.SessionID(args[0]))
	})
}

func incidentCommand() *cobra.Command {
	return withJSON(remote(&cobra.Command{
		Use: "incident REFERENCE", Short: "Show an incident's sessions, and what they changed", Args: cobra.ExactArgs(1),
		Example: "  breakglass incident INC-1042",
	}, func(cmd *cobra.Command, args []string, r *cli.Remote) error {
		if text.Blank(args[0]) {
			return usage("give an incident's reference")
		}
		return r.ShowIncident(cmd.Context(), output(cmd), args[0])
	}))
}

func revokeCommand() *cobra.Command {
	cmd := withJSON(remote(&cobra.Command{
		Use: "revoke SESSION --reason TEXT", Short: "Revoke a grant immediately, or all grants of one person or incident",
		ValidArgsFunction: completeSessions(client.Filter{Status: "active"}),
		Example: `  breakglass revoke 01MABH1PEPTGEH47NX1738JZJF --reason "checkout works again"
  breakglass revoke --user alice@example.com --reason "nobody expected this"
  breakglass revoke --incident INC-1042 --reason "the incident is over"`,
		Args: func(cmd *cobra.Command, args []string) error {
			if !cmd.Flags().Changed("user") && !hasIncident(cmd) {
				return oneSession(cmd, args)
			}
			if len(args) > 0 {
				return usage("give either a session, --user or --incident, and not both")
			}
			return nil
		},
	}, func(cmd *cobra.Command, args []string, r *cli.Remote) error {
		switch {
		case len(args) > 0:
			return r.RevokeSession(cmd.Context(), output(cmd), cli.SessionID(args[0]), flag(cmd, "reason"))
		case hasIncident(cmd):
			return r.RevokeWholeIncident(cmd.Context(), output(cmd), flag(cmd, "incident"), flag(cmd, "reason"))
		}
		return r.RevokeUser(cmd.Context(), output(cmd), flag(cmd, "user"), flag(cmd, "reason"))
	}))
	cmd.Flags().String("reason", "", "why it ends")
	cmd.Flags().String("user", "", "instead of one session, revoke every grant of the person with this `NAME`")
	cmd.Flags().String("incident", "", "instead of one session, revoke every grant of the incident with this `REFERENCE`")
	cmd.MarkFlagsMutuallyExclusive("user", "incident")
	return require(cmd, "reason")
}

func hasIncident(cmd *cobra.Command) bool { return !text.Blank(flag(cmd, "incident")) }

func reviewCommand() *cobra.Command {
	cmd := withJSON(remote(&cobra.Command{
		Use: "review SESSION --notes TEXT", Short: "Review a session that has ended, or a whole incident",
		Long: "Review a session that has ended. A review cannot be changed afterwards.\n" +
			"With --incident, it reviews the sessions that you name, or else all of the incident's that wait for you.",
		ValidArgsFunction: completeSessions(client.Filter{Unreviewed: true}),
		Example: `  breakglass review 01MABH1PEPTGEH47NX1738JZJF --notes "one flag changed, as the reason said"
  breakglass review --incident INC-1042 --concern --notes "a role was created that the reason does not explain"`,
		Args: func(cmd *cobra.Command, args []string) error {
			if !hasIncident(cmd) {
				return oneSession(cmd, args)
			}
			if slices.Contains(sessionIDs(args), "") {
				return usage("each argument %w", cli.ErrNoSession)
			}
			return nil
		},
	}, func(cmd *cobra.Command, args []string, r *cli.Remote) error {
		j := client.Judgement{Notes: flag(cmd, "notes"), Outcome: client.ReviewOK}
		if flag(cmd, "concern") == "true" {
			j.Outcome = client.ReviewConcern
		}
		if hasIncident(cmd) {
			return r.ReviewIncident(cmd.Context(), output(cmd), flag(cmd, "incident"), j, sessionIDs(args))
		}
		s, err := r.Judge(cmd.Context(), cli.SessionID(args[0]), j)
		if err != nil {
			return err
		}
		return cli.Print(output(cmd), s, func() { fmt.Fprintln(cmd.OutOrStdout(), "Reviewed", s.SessionID) })
	}))
	cmd.Flags().String("notes", "", "what you found")
	cmd.Flags().Bool("concern", false, "raise a concern, which is sent to ops on every channel")
	cmd.Flags().String("incident", "", "review the sessions of the incident with this `REFERENCE` together")
	return require(cmd, "notes")
}

func sessionIDs(args []string) (ids []string) {
	for _, arg := range args {
		ids = append(ids, cli.SessionID(arg))
	}
	return ids
}

func oneSession(_ *cobra.Command, args []string) error {
	if len(args) != 1 || cli.SessionID(args[0]) == "" {
		return usage("the one argument %w", cli.ErrNoSession)
	}
	return nil
}
