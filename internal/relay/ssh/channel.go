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

// A channel is one shell, command or subsystem. near is the client's end, and far the host's.
type channel struct {
	*conn
	downstream, upstream gossh.Channel
	// hostClosed is closed once the host has closed the channel or the connection, and done once all is on record.
	hostClosed, done chan struct{}
	toldWhyEnded     sync.Once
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
	result  string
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
		return exit{r, fmt.Sprint("exit ", status.Code)}, true
	case r.Type == "exit-signal" && gossh.Unmarshal(r.Payload, &signal) == nil:
		return exit{r, "signal " + signalName.FindString(signal.Name)}, true
	}
	return e, false
}

func (ch *channel) run(fromClient, fromHost <-chan *gossh.Request) {
	var ended exit
	clientClosed, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(ch.hostClosed)
		for r := range fromHost {
			if e, ok := exitOf(r); ok {
				ended = e
				ch.exited.Store(true)
			}
			_ = r.Reply(false, nil) // the host may have gone
		}
	}()
	// Requests may wait for the log, and stopping must not.
	go func() {
		defer close(stopped)
		ch.stopWhenDue(clientClosed)
	}()
	ch.handleRequests(fromClient, clientClosed)
	go gossh.DiscardRequests(fromClient)
	<-stopped
	ch.outputs.Wait()
	ended = ch.conclude(ended)
	_ = ch.downstream.CloseWrite() // the client may have gone
	if ended.request != nil {
		_, _ = ch.downstream.SendRequest(ended.request.Type, false, ended.request.Payload)
	}
	ch.downstream.Close()
	ch.input.Wait()
	if ch.work != nil {
		ch.work.Finish(ended.result)
	}
}

// conclude returns what the client and the record are told of the end, given what the host has said.
func (ch *channel) conclude(said exit) exit {
	why, result := context.Cause(ch.ctx), cmp.Or(said.result, "no exit status")
	if why == nil && said.request == nil && ch.hostHasLeft() {
		why = errHostLeft
	}
	switch {
	case why == nil && !ch.started:
		return exit{result: "not started"}
	case why == nil:
		return exit{said.request, result}
	case ch.started && (said.request == nil || ch.outlived) && !errors.Is(why, errClientLeft) && !errors.Is(why, errHostLeft):
		ch.relayConn.ReportNotStopped(fmt.Errorf("%s did not say that it had ended", ch.to))
		result = "it may still be running"
	}
	ch.tellWhyEnded(why)
	return exit{&gossh.Request{Type: "exit-status", Payload: gossh.Marshal(struct{ Code uint32 }{255})}, "cut: " + relay.ReasonText(why) + "; " + result}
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
			if err != nil {
				ch.relayConn.End(err)
			}
			_ = r.Reply(granted, nil) // the client may have gone
		}
	}
}

// start records a shell, a command or SFTP, and only then asks the host for it. Input that came early has been waiting in the channel.
func (ch *channel) start(r *gossh.Request, command string) (granted bool, err error) {
	switch action := actionOf(r.Type, command); {
	case r.Type == "subsystem":
		ch.work, err = startSFTP(ch)
	case ch.pty != nil:
		ch.work, err = ch.startScreen(action, command)
	default:
		ch.work, err = shell.StartCommand(ch.relayConn, action, cmp.Or(command, "[a shell, which reads its commands from stdin]"))
	}
	if err != nil || ch.ctx.Err() != nil {
		return false, err
	}
	if granted, _ = ch.upstream.SendRequest(r.Type, true, r.Payload); !granted {
		return false, nil
	}
	ch.started = true
	ch.runsProgram.Store(r.Type != "subsystem")
	ch.input.Go(func() {
		if ch.pump(shell.Stdin, ch.downstream, ch.upstream) {
			_ = ch.upstream.CloseWrite() // it may have ended
		}
	})
	ch.outputs.Go(func() { ch.pump(shell.Stdout, ch.upstream, ch.downstream) })
	ch.outputs.Go(func() { ch.pump(shell.Stderr, ch.upstream.Stderr(), ch.downstream.Stderr()) })
	return true, nil
}

func (ch *channel) startScreen(action relay.Action, command string) (shell.Process, error) {
	screen, err := shell.StartTerminal(ch.relayConn, action, terminal.Header{
		Width: int(ch.pty.Columns), Height: int(ch.pty.Rows), Title: ch.to.String(), Command: command, Env: terminal.Env{Term: ch.pty.Term},
	})
	if err != nil {
		return screen, err
	}
	ch.screen.Store(screen)
	var words io.Writer = ch.downstream
	if action.Method == events.MethodExec { // a program may be reading its output, as Ansible does
		words = ch.downstream.Stderr()
	}
	return screen, screen.Greet(errorDroppingWriter{words}, slices.Concat(ch.refusals(), ch.refused)...)
}

// pump reports whether it has passed on all of a stream. Its buffer grows with the traffic, so that one check with the log serves much.
func (ch *channel) pump(s shell.Stream, from io.Reader, to io.Writer) bool {
	largest := 1 << 20
	if ch.screen.Load() != nil {
		largest = 32 << 10 // so that a flood does not hold up the keys of others, which share its batches
	}
	for buffer := make([]byte, 4<<10); ; {
		n, readErr := from.Read(buffer)
		if n > 0 && ch.ctx.Err() == nil {
			if err := ch.work.Pass(s, buffer[:n], errorDroppingWriter{to}); err != nil {
				ch.relayConn.End(err)
			}
		}
		if readErr != nil || (s == shell.Stdin && ch.ctx.Err() != nil) {
			return ch.ctx.Err() == nil
		}
		if n == len(buffer) && n < largest {
			buffer = make([]byte, min(4*n, largest))
		}
	}
}

// A errorDroppingWriter writer drops what its reader has stopped taking. That ends one channel, and not its connection.
type errorDroppingWriter struct{ io.Writer }

func (l errorDroppingWriter) Write(b []byte) (int, error) {
	_, _ = l.Writer.Write(b)
	return len(b), nil
}
