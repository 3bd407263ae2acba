package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/text"
)

// ErrRequestIncomplete means that `connect` has no grant to use, and cannot ask what a request needs.
var ErrRequestIncomplete = errors.New("--reason and --incident are required, unless " + TokenVariable + " holds a grant's token, or this machine holds a grant to join")

// A Connection is what `connect` is asked for.
type Connection struct {
	// Destination is for a target with many hosts.
	Target, Destination string
	Request             client.Request
	// Join chooses among the sessions that are held on this machine.
	Join string
	// Command is run in place of the target's usual client.
	Command     []string
	Print, Keep bool
}

// A way is how this machine reaches a target whose gate it has verified.
type way interface {
	// command returns what to run for the command that was given. With none, that is the usual client, or nil if there is none.
	command(given []string) []string
	// environment returns a command's, which is how the token reaches it.
	environment(base []string, token string) []string
	settings(token string) [][]string
}

// An advisor is a way that has something to say before its usual client starts.
type advisor interface{ advice() string }

// A terminalWay can open a terminal in which the gate itself warns of the grant's end.
type terminalWay interface{ opensTerminal(usual bool) bool }

// ways finds the way to each kind of target. It may keep files in dir, none of them secret.
var ways = map[string]func(ctx context.Context, t client.Target, c Connection, dir string) (way, error){
	"postgres": findPostgres, "mysql": findMySQL, "ssh": findSSH, "kubernetes": findCluster, "http": findApplication,
}

// Connect gets or joins a grant for a target, runs its client, and returns that one's exit code.
// All that can be checked without a grant is checked first, so that a mistake wakes nobody.
func (r *Remote) Connect(ctx context.Context, c Connection, out io.Writer) (int, error) {
	l := lease{request: c.Request, keep: c.Keep, token: environmentToken()}
	t, err := r.targetAndGrant(ctx, c, &l)
	if err != nil {
		return 0, err
	}
	if ways[t.Kind] == nil {
		return 0, fmt.Errorf("this breakglass does not know targets of kind %q; upgrade it", text.Line(t.Kind, 40))
	}
	dir, err := os.MkdirTemp("", "breakglass-connect-")
	if err != nil {
		return 0, err
	}
	defer os.RemoveAll(dir)
	w, err := ways[t.Kind](ctx, t, c, dir)
	if err != nil {
		return 0, fmt.Errorf("no access was requested, because %s at %s cannot be opened: %w", t.Name, t.Address, err)
	}
	usual := c.Command == nil
	if command := w.command(c.Command); !c.Print && command != nil {
		switch _, err := exec.LookPath(command[0]); {
		case err == nil:
			c.Command = command
		case c.Command != nil:
			return 0, err
		default:
			r.sayf("%s is not installed, so the settings for another tool will be printed.", command[0])
		}
	}
	if l.token == "" && l.joins == nil {
		if err := r.prepareRequest(ctx, &l.request, t); err != nil {
			return 0, err
		}
	}
	terminal, canOpenTerminal := w.(terminalWay)
	isWarnedByGate := canOpenTerminal && c.Command != nil && terminal.opensTerminal(usual) && r.canPrompt()
	return r.withGrant(ctx, l, func(access client.Access, signals <-chan os.Signal) (int, string, error) {
		ended, stop := r.watchForEnd(context.WithoutCancel(ctx), access.SessionID, !isWarnedByGate)
		defer stop()
		if c.Command == nil {
			return 0, "the grantee had finished", r.hold(ctx, out, w.settings(access.Token), ended)
		}
		awaitGate(ctx, t.Address)
		cmd := exec.Command(c.Command[0], c.Command[1:]...)
		cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
		cmd.Env = w.environment(r.environmentWith(access, withoutSignIn(os.Environ())), access.Token)
		r.sayf("Opening %s. What you run there is recorded.", t.Name)
		if a, ok := w.(advisor); ok && usual {
			r.sayf("%s", a.advice())
		}
		return runCommand(cmd, signals)
	})
}

// targetAndGrant finds the target, and sets the grant that l joins, if there is one.
func (r *Remote) targetAndGrant(ctx context.Context, c Connection, l *lease) (t client.Target, err error) {
	if l.token != "" {
		return r.target(ctx, c.Target, c.Destination)
	}
	offers, notes := r.offers()
	canRequest := r.canPrompt() || (c.Request.Reason != "" && c.Request.IncidentRef != "")
	if mayJoin := !c.wantsOwnGrant() && (len(offers)+len(notes) > 0 || c.Join != ""); !canRequest && !mayJoin {
		return t, ErrRequestIncomplete
	}
	t, err = r.target(ctx, c.Target, c.Destination)
	if err != nil {
		return t, err
	}
	held, notes, err := r.checkOffers(ctx, offers, notes)
	if err != nil && !c.wantsOwnGrant() {
		return t, err
	}
	l.joins, err = r.chooseGrant(c, t, held, notes)
	switch {
	case err != nil || l.joins != nil:
	case !canRequest:
		err = ErrRequestIncomplete
	case !c.wantsOwnGrant():
		r.mentionUnheldGrants(ctx, t, held)
	}
	return t, err
}

// prepareRequest chooses a scope that opens the target, and asks for whatever else is missing.
func (r *Remote) prepareRequest(ctx context.Context, request *client.Request, t client.Target) error {
	if request.Scope == "" {
		request.Scope = t.OpenedBy[max(slices.Index(t.OpenedBy, t.Scope), 0)]
	}
	if !slices.Contains(t.OpenedBy, text.Fold(request.Scope)) {
		return fmt.Errorf("the scope %q would not open %s; use one of %s", text.Line(request.Scope, 80), t.Name, strings.Join(t.OpenedBy, ", "))
	}
	return r.completeRequest(ctx, request)
}

// hold prints the settings, and waits until it is interrupted or the grant ends.
func (r *Remote) hold(ctx context.Context, out io.Writer, settings [][]string, ended <-chan struct{}) error {
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGHUP, syscall.SIGQUIT)
	defer stop()
	PrintTable(out, "", settings)
	r.sayf("What you run there is recorded. Leave this running, and press Ctrl-C when you are done.")
	select {
	case <-ctx.Done():
		return nil
	case <-ended:
		return errors.New("the grant has ended")
	}
}
