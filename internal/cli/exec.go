package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/breakglass/breakglass/client"
)

// ErrTermsRequired means that `exec` cannot ask for what a request needs.
var ErrTermsRequired = errors.New("--reason and --incident are required without a terminal")

// Exec gets a grant, runs a command with its token, and returns that one's exit code. The grant is revoked once no
// command on this machine holds it. With no command, it runs the user's shell.
func (r *Remote) Exec(ctx context.Context, request client.Request, command []string) (int, error) {
	if (request.Reason == "" || request.IncidentRef == "") && !r.canPrompt() {
		return 0, ErrTermsRequired
	}
	if err := r.completeRequest(ctx, &request); err != nil {
		return 0, err
	}
	isShell := len(command) == 0
	if isShell {
		command = []string{UserShell()}
	}
	return r.withGrant(ctx, lease{request: request}, func(access client.Access, signals <-chan os.Signal) (int, string, error) {
		cmd := exec.Command(command[0], command[1:]...)
		cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.Env = os.Stdin, os.Stdout, os.Stderr, r.environmentWith(access, os.Environ())
		if isShell {
			r.sayf("In this shell, every `breakglass connect` uses this grant. Type exit when you are done.")
		} else {
			cmd.Env = withoutSignIn(cmd.Env)
		}
		_, stop := r.watchForEnd(context.WithoutCancel(ctx), access.SessionID, true)
		defer stop()
		return runCommand(cmd, signals)
	})
}

// UserShell returns the shell that a command runs when it is given nothing else.
func UserShell() string { return cmp.Or(os.Getenv("SHELL"), "sh") }

// environmentWith gives a command the grant. It names the server too, so that a `connect` in it takes the token to no other.
func (r *Remote) environmentWith(access client.Access, base []string) []string {
	return append(base, TokenVariable+"="+access.Token, "BREAK_GLASS_SESSION="+access.SessionID, serverVariable+"="+r.Server)
}

// withoutSignIn keeps from a program the means to ask for another grant.
func withoutSignIn(environment []string) []string {
	return slices.DeleteFunc(environment, func(variable string) bool {
		return strings.HasPrefix(variable, emergencyKeyVariable+"=") || strings.HasPrefix(variable, bearerVariable+"=")
	})
}

func runCommand(cmd *exec.Cmd, signals <-chan os.Signal) (code int, reason string, err error) {
	if err := cmd.Start(); err != nil {
		return 0, notStarted, err
	}
	code = exitCodeOf(cmd, signals)
	return code, fmt.Sprintf("the command ended with exit code %d", code), nil
}

func exitCodeOf(cmd *exec.Cmd, signals <-chan os.Signal) int {
	ended := make(chan struct{})
	go func() {
		_ = cmd.Wait() // its state says how it ended
		close(ended)
	}()
	for {
		select {
		case s := <-signals:
			// The terminal has sent its own to the command already, and a second often means "give up".
			if keyboard := s == syscall.SIGINT || s == syscall.SIGQUIT; !keyboard || !inForeground() {
				_ = cmd.Process.Signal(s) // it may just have ended
			}
		case <-ended:
			if status := cmd.ProcessState.Sys().(syscall.WaitStatus); status.Signaled() {
				return 128 + int(status.Signal())
			}
			return cmd.ProcessState.ExitCode()
		}
	}
}

func inForeground() bool {
	tty, err := os.Open("/dev/tty")
	if err != nil {
		return false
	}
	defer tty.Close()
	group, err := unix.IoctlGetInt(int(tty.Fd()), unix.TIOCGPGRP)
	return err == nil && group == syscall.Getpgrp()
}
