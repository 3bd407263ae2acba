package ssh

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"

	gossh "golang.org/x/crypto/ssh"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/terminal"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/shell"
)

// A channel is one shell, command or subsystem. downstream is the client's end, and upstream is the host's.
type channel struct {
	*conn
	downstream gossh.Channel
	upstream   relay.Upstream[gossh.Channel]
	stdin      relay.Upstream[io.Writer]
	// hostClosed is closed once the host has closed the channel or the connection, and done once all is on record.
	hostClosed   <-chan struct{}
	done         chan struct{}
	toldWhyEnded sync.Once
	// screen is set once a terminal has started.
	screen atomic.Pointer[shell.Terminal]

	// runsProgram is set once a shell or a command has started, and exited once the host has said that it has ended.
	runsProgram, exited atomic.Bool
	// outlived means that something which it started was still holding its output when the channel had to close.
	outlived bool

	// These belong to the goroutine that takes the client's requests.
	pty     *ptyRequest
	refused []string
	work    shell.Process
	started bool
	// outputs is done when all that the host has sent has been passed on, and input when the client's has.
	outputs, input sync.WaitGroup
}

// exit is what the host says of a command's end. It is held until the last of the output has gone.
type exit struct {
	request *gossh.Request
	result  relay.Result
}

var signalName = regexp.MustCompile(`^[A-Z0-9]{1,12}$`)

func exitOf(r *gossh.Request) (e exit, ok bool) {
	var (
		status struct{ Code uint32 }
		signal struct {
			Name string
			Rest []byte `ssh:"rest"`
		}
	)
	switch {
	case r.Type == "exit-status" && gossh.Unmarshal(r.Payload, &status) == nil:
		return exit{r, shell.Exited(int(status.Code))}, true
	case r.Type == "exit-signal" && gossh.Unmarshal(r.Payload, &signal) == nil:
		return exit{r, relay.Result{Status: events.ResultFailed, Text: "signal " + signalName.FindString(signal.Name)}}, true
	}
	return e, false
}

func (ch *channel) run(fromClient, fromHost <-chan *gossh.Request) {
	var ended exit
	c, clientClosed := ch.relayConn, make(chan struct{})
	ch.hostClosed = c.Go(func() {
		for r := range fromHost {
			if e, ok := exitOf(r); ok {
				ended = e
				ch.exited.Store(true)
			}
			_ = r.Reply(false, nil) // the host may have gone
		}
	})
	// Requests may wait for the log, and stopping must not.
	stopped := c.Go(func() { ch.stopWhenDue(clientClosed) })
	c.Do(func() { ch.handleRequests(fromClient, clientClosed) })
	c.Go(func() { gossh.DiscardRequests(fromClient) })
	<-stopped
	<-ch.hostClosed // stopWhenDue has waited for this, unless it panicked
	ch.outputs.Wait()
	ended = ch.conclude(ended)
	// The exit status comes first, since a client that has ended its input may close the channel at the end of the output.
	if ended.request != nil {
		_, _ = ch.downstream.SendRequest(ended.request.Type, false, ended.request.Payload) // the client may have gone
	}
	_ = ch.downstream.CloseWrite()
	ch.downstream.Close()
	ch.input.Wait()
	if ch.work != nil {
		ch.work.Finish(ended.result)
	}
}

// conclude returns what the client and the record are told of the end, given what the host has said.
func (ch *channel) conclude(said exit) exit {
	why, result := context.Cause(ch.ctx), said.result
	if said.request == nil {
		result = relay.Result{Status: events.ResultUnknown, Text: "no exit status"}
	}
	if why == nil && said.request == nil && ch.hostHasLeft() {
		why = errHostLeft
	}
	switch {
	case why == nil && !ch.started:
		return exit{result: relay.Result{Status: events.ResultFailed, Text: "not started"}}
	case why == nil:
		return exit{said.request, result}
	case ch.started && ch.mayStillRun(said, why):
		ch.relayConn.ReportNotStopped(fmt.Errorf("%s did not say that it had ended", ch.to))
		result.Text = "it may still be running"
	}
	ch.tellWhyEnded(why)
	cut := relay.Cut(why)
	cut.Text += "; " + result.Text
	return exit{&gossh.Request{Type: "exit-status", Payload: gossh.Marshal(struct{ Code uint32 }{255})}, cut}
}

// mayStillRun reports whether the host has failed to show that a command is over.
func (ch *channel) mayStillRun(said exit, why error) bool {
	if errors.Is(why, relay.ErrClientLeft) { // a terminal that is hung up sends no status, but its channel closes
		return said.request == nil && ch.abandoned.Load()
	}
	return (said.request == nil || ch.outlived) && !errors.Is(why, errHostLeft)
}

// handleRequests returns when either side has closed the channel. The host's close can come before the last of its output has been passed on.
func (ch *channel) handleRequests(fromClient <-chan *gossh.Request, clientClosed chan<- struct{}) {
	for {
		select {
		case <-ch.hostClosed:
			return
		case r, open := <-fromClient:
			if !open {
				close(clientClosed)
				return
			}
			granted, err := ch.handleRequest(r)
			ch.endOn(err)
			_ = r.Reply(granted, nil) // the client may have gone
		}
	}
}

// start records a shell, a command or SFTP, and only then asks the host for it.
// Input that came early has been waiting in the channel.
func (ch *channel) start(r *gossh.Request, command string) (granted bool, err error) {
	if ch.ctx.Err() != nil {
		return false, nil //nolint:nilerr // the channel has ended, and its cause is on record already
	}
	if err := ch.authorize(r.Type, command); err != nil {
		return false, err
	}
	granted, err = ch.forward(ch.work.Permit(), r.Type, true, r.Payload)
	if !granted {
		return false, err
	}
	ch.started = true
	ch.runsProgram.Store(r.Type != "subsystem")
	c, host := ch.relayConn, ch.upstream.WithoutPermit()
	ch.input.Go(c.Guard(ch.pumpInput))
	ch.outputs.Go(c.Guard(func() { ch.pumpOutput(shell.Stdout, host, ch.downstream) }))
	ch.outputs.Go(c.Guard(func() { ch.pumpOutput(shell.Stderr, host.Stderr(), ch.downstream.Stderr()) }))
	return true, nil
}

// authorize sets the channel's work, if the log allows it.
func (ch *channel) authorize(request, command string) error {
	switch action := actionOf(request, command); {
	case request == "subsystem":
		files, err := startSFTP(ch.relayConn, ch.hostClosed)
		if err != nil {
			return err
		}
		ch.work = files
	case ch.pty != nil:
		return ch.startScreen(action, command)
	default:
		process, err := shell.StartCommand(ch.relayConn, action, cmp.Or(command, "[a shell, which reads its commands from stdin]"))
		if err != nil {
			return err
		}
		ch.work = process
	}
	return nil
}

func (ch *channel) startScreen(action relay.Action, command string) error {
	screen, err := shell.StartTerminal(ch.relayConn, action, terminal.Header{
		Width: int(ch.pty.Columns), Height: int(ch.pty.Rows), Title: ch.to.String(), Command: command, Env: terminal.Env{Term: ch.pty.Term},
	})
	if err != nil {
		return err
	}
	ch.work = screen
	ch.screen.Store(screen)
	var words io.Writer = ch.downstream
	if action.Method == events.MethodExec { // a program may be reading its output, as Ansible does
		words = ch.downstream.Stderr()
	}
	return screen.Greet(errorDroppingWriter{words}, slices.Concat(ch.refusals(), ch.refused)...)
}
