package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/grant"
)

// Exec gets a grant, runs cmd with its token, revokes it when cmd ends, and returns cmd's exit code.
func (r *Remote) Exec(ctx context.Context, request client.Request, cmd *exec.Cmd) (int, error) {
	return r.withGrant(ctx, lease{request: request}, func(access client.Access, signals <-chan os.Signal) (int, string, error) {
		cmd.Env = environmentWith(access)
		return runCommand(cmd, signals)
	})
}

// A lease is a grant for the length of some work. With a token, that one's is used and left as it is.
type lease struct {
	request client.Request
	token   string
	keep    bool
}

// withGrant revokes the grant after work, for the reason that work gives.
func (r *Remote) withGrant(ctx context.Context, l lease, work func(client.Access, <-chan os.Signal) (code int, reason string, err error)) (int, error) {
	// Caught from here on, so that no signal ends this process between the grant and its revocation.
	signals := make(chan os.Signal, 8)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT, syscall.SIGUSR1, syscall.SIGUSR2)
	defer signal.Stop(signals)

	if l.token != "" {
		id, ok := grant.TokenSession(l.token)
		if !ok {
			return 0, fmt.Errorf("%s is set, and is not a whole token; correct it, or unset it to ask for a grant", TokenVariable)
		}
		code, _, err := work(client.Access{Token: l.token, SessionID: id}, signals)
		return code, err
	}
	asking, stop := signal.NotifyContext(ctx, syscall.SIGHUP, syscall.SIGQUIT)
	defer stop()
	access, err := r.Ask(asking, l.request)
	if err != nil {
		return 0, err
	}
	if err := asking.Err(); err != nil {
		r.End(ctx, access.SessionID, notStarted)
		return 0, err
	}
	code, reason, err := work(access, signals)
	if l.keep {
		r.sayf("Session %s is kept. Get a token for it with: breakglass claim %[1]s", access.SessionID)
	} else if !r.End(ctx, access.SessionID, reason) && code == 0 && err == nil {
		return 0, errors.New("the command succeeded, but its grant is still active")
	}
	return code, err
}

const notStarted = "the command was not started"

// environmentWith gives a command the grant, and not the means to ask for another.
func environmentWith(access client.Access) []string {
	return append(slices.DeleteFunc(os.Environ(), func(variable string) bool {
		return strings.HasPrefix(variable, emergencyKeyVariable+"=") || strings.HasPrefix(variable, bearerVariable+"=")
	}), TokenVariable+"="+access.Token, "BREAK_GLASS_SESSION="+access.SessionID)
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
