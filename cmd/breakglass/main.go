// Breakglass gives emergency access that nobody can take quietly.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/config"
)

// version is set by the linker in a release.
var version string

// The exit codes.
const (
	exitFailed = 1
	exitUsage  = 2
)

// A usageError is a fault in the command line that only the command itself can see.
type usageError struct{ error }

func usage(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// An exitCode is another program's, passed on without a word.
type exitCode int

func (c exitCode) Error() string { return fmt.Sprintf("exit code %d", int(c)) }

func main() { os.Exit(run()) }

func run() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	understood := false
	root := rootCommand()
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		err := errors.Join(cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups())
		understood = err == nil
		return err
	}
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	if code, passed := errors.AsType[exitCode](err); passed {
		return int(code)
	}
	fmt.Fprintln(os.Stderr, "breakglass:", text.Visible(err.Error()))
	if _, misused := errors.AsType[usageError](err); misused || !understood {
		fmt.Fprintf(os.Stderr, "Run '%s --help' for usage.\n", cmd.CommandPath())
		return exitUsage
	}
	if _, misconfigured := errors.AsType[config.Error](err); misconfigured {
		return exitUsage
	}
	return exitFailed
}

func rootCommand() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := &cobra.Command{
		Use: "breakglass", Short: "Emergency access that nobody can take quietly", Version: buildVersion(),
		SilenceUsage: true, SilenceErrors: true,
	}
	group := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, cmd := range commands {
			cmd.GroupID = title
			root.AddCommand(cmd)
		}
	}
	group("Getting and managing access", loginCommand(), logoutCommand(), targetsCommand(), connectCommand(), requestCommand(), execCommand(),
		extendCommand(), claimCommand(), asksCommand(), approveCommand(), declineCommand(), listCommand(), showCommand(), incidentCommand(), watchCommand(), playCommand(),
		revokeCommand(), reviewCommand())
	group("Running the service", devCommand(), initCommand(), keygenCommand(), serveCommand(), inviteCommand(), doctorCommand(), configCommand(),
		unlockCommand(), hashPasswordCommand(), backupCommand(), restoreCommand(), acknowledgeCommand(), recordingsCommand())
	group("Forensics", exportCommand(), verifyCommand(), replayCommand(), evidenceCommand(), rebuildCommand())
	group("For trials and Compose", provisionCommand(), standInsCommand(), readyCommand())
	root.AddCommand(&cobra.Command{
		Use: "version", Short: "Print the version", Args: cobra.NoArgs,
		Run: func(cmd *cobra.Command, _ []string) { fmt.Fprintln(cmd.OutOrStdout(), "breakglass", root.Version) },
	})
	return root
}

func buildVersion() string {
	if info, ok := debug.ReadBuildInfo(); ok && version == "" {
		return info.Main.Version
	}
	return version
}
