package kubernetes

import (
	"cmp"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/gobwas/ws"

	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/proxy"
	"github.com/breakglass/breakglass/internal/relay/shell"
)

// Each message starts with the number of its channel. One on the last names a channel that has ended.
const (
	stdinChannel, stdoutChannel, stderrChannel = 0, 1, 2
	statusChannel, resizeChannel, endChannel   = 3, 4, 255
)

// A stream is an exec or an attach that is running.
type stream struct {
	*call
	process shell.Process
	// terminal is the process, if that has a terminal.
	terminal *shell.Terminal
	client   *proxy.Socket
	upstream relay.Upstream[*proxy.Socket]
	stdin    relay.Upstream[io.Writer]
	// awaitingOutputSince is nil while output is being passed on.
	awaitingOutputSince atomic.Pointer[time.Time]
	answeringPing       sync.Mutex
	greeting            sync.Once
}

// A channel writes to one of a socket's. It drops what its reader has stopped taking, whose leaving is found by reading.
type channel struct {
	socket *proxy.Socket
	number byte
}

func (c channel) Write(b []byte) (int, error) {
	_ = c.socket.Write(proxy.Message{Op: ws.OpBinary, Data: append([]byte{c.number}, b...)})
	return len(b), nil
}

func (s *stream) serveSocket(client, upstream *proxy.Socket) {
	s.client, s.upstream, s.stdin = client, relay.NewUpstream(upstream), relay.NewUpstream[io.Writer](channel{upstream, stdinChannel})
	var exit []byte
	inputDone := s.Go(func() { s.Conn.End(s.passInput()) })
	outputDone := s.Go(func() { exit = s.passOutput() })
	select {
	case <-outputDone:
	case <-s.Conn.Context().Done():
	}
	if why := s.Ended(); why == nil && exit != nil {
		upstream.Close()
		_, _ = channel{client, statusChannel}.Write(exit)
		client.Close()
		s.SetResult(exitOf(exit))
	} else {
		why = cmp.Or(why, error(proxy.ErrUpstreamBroke))
		// The client's grace period is short, so it is told first. It may not be reading, so the interrupt does not wait.
		told := s.Go(func() { s.tellWhyEnded(why) })
		s.interrupt(outputDone)
		upstream.Close()
		<-outputDone
		<-told
		s.recordCut(why, exit)
	}
	<-inputDone
}

// greet tells a terminal that it is recorded. It waits for the first message with content from either side,
// since kubectl drops what arrives before it has set up its streams.
func (s *stream) greet() {
	if s.terminal != nil {
		s.greeting.Do(func() { s.endOn(s.terminal.Greet(channel{s.client, stdoutChannel})) })
	}
}

// show passes on output. After a panic the reading goes on, so that the command can be interrupted and heard to end.
func (s *stream) show(from shell.Stream, m proxy.Message) {
	s.Do(func() {
		s.greet()
		s.endOn(s.process.Output(from, m.Data[1:], channel{s.client, m.Data[0]}))
	})
}

func (s *stream) endOn(err error) {
	if err != nil {
		s.Conn.End(err)
	}
}

// passInput returns why the client's side has ended.
func (s *stream) passInput() error {
	for {
		m, err := s.client.Read()
		switch {
		case errors.Is(err, proxy.ErrBadSocket):
			return err
		case err != nil:
			return relay.ErrClientLeft
		case s.Ended() != nil:
			continue
		case !m.Op.IsControl() && len(m.Data) > 1 && m.Data[0] == stdinChannel:
			s.greet()
			s.endOn(s.process.Input(m.Data[1:], s.stdin))
		case m.Op == ws.OpPing && !s.upstreamIsQuiet():
			s.answerPing(m)
		case m.Op.IsControl():
			s.endOn(s.passSignal(m))
		case isSignal(m.Data):
			s.greet()
			s.endOn(s.passSignal(m))
		}
	}
}

func (s *stream) upstreamIsQuiet() bool {
	since := s.awaitingOutputSince.Load()
	return since != nil && time.Since(*since) > time.Second
}

// answerPing stands in for a cluster that may have closed behind its last output. A ping would then reset the connection, and drop what is still on its way.
// The client may not be reading, so its input does not wait for the answer.
func (s *stream) answerPing(m proxy.Message) {
	if !s.answeringPing.TryLock() {
		return
	}
	s.Go(func() {
		defer s.answeringPing.Unlock()
		_ = s.client.Write(proxy.Message{Op: ws.OpPong, Data: m.Data}) // its leaving is found by reading
	})
}

// isSignal reports whether a message is one that carries no input.
func isSignal(data []byte) bool {
	return len(data) > 1 && (data[0] == resizeChannel || (data[0] == endChannel && len(data) == 2))
}

func (s *stream) passSignal(m proxy.Message) error {
	var size struct{ Width, Height uint16 }
	resizes := !m.Op.IsControl() && m.Data[0] == resizeChannel
	if resizes && json.Unmarshal(m.Data[1:], &size, json.MatchCaseInsensitiveNames(true)) != nil {
		return nil //nolint:nilerr // a message that is no size is dropped
	}
	return s.upstream.Forward(s.process.Permit(), func(cluster *proxy.Socket) error {
		if resizes && s.terminal != nil {
			s.terminal.Resize(uint32(size.Width), uint32(size.Height))
		}
		_ = cluster.Write(m) // its leaving is found by reading
		return nil
	})
}

// passOutput returns what the cluster said of the command's end, if anything. It reads on after the request has been ended, to hear that.
func (s *stream) passOutput() (exit []byte) {
	for {
		s.awaitingOutputSince.Store(new(time.Now()))
		m, err := s.upstream.WithoutPermit().Read()
		s.awaitingOutputSince.Store(nil)
		switch {
		case err != nil:
			return exit
		case m.Op.IsControl():
			_ = s.client.Write(m) // its leaving is found by reading
		case len(m.Data) < 2: // the server opens with an empty one
		case m.Data[0] == statusChannel && len(exit) < 64<<10:
			exit = append(exit, m.Data[1:]...)
		case s.Ended() != nil:
		case m.Data[0] == stdoutChannel:
			s.show(shell.Stdout, m)
		case m.Data[0] == stderrChannel:
			s.show(shell.Stderr, m)
		}
	}
}

// interrupt does what little can be done, since Kubernetes lets a command outlive its connection: in a terminal it presses Ctrl-C and then Ctrl-D.
// After attach those would reach the container's own process. Piped input is not ended, or a command might take a part for the whole.
func (s *stream) interrupt(outputDone <-chan struct{}) {
	if s.terminal == nil || s.subresource != "exec" || !s.flag("stdin") {
		return
	}
	for _, key := range []string{"\x03", "\x04"} {
		s.Go(func() { _, _ = io.WriteString(s.stdin.WithoutPermit(), key) }) // the cluster may not be reading
		if wait.Closed(outputDone, 200*time.Millisecond) {
			return
		}
	}
}

// tellWhyEnded gives the client the reason, and closes its socket.
func (s *stream) tellWhyEnded(why error) {
	defer s.client.Close()
	if s.terminal != nil && !errors.Is(why, relay.ErrClientLeft) {
		s.terminal.Tell(why.Error())
	}
	_, _ = channel{s.client, statusChannel}.Write(cutFor(why).encode())
}

// recordCut sets the result of a command that did not end by itself, and reports one that may still be running.
func (s *stream) recordCut(why error, exit []byte) {
	result := relay.Cut(why)
	switch {
	case exit != nil:
		result.Text += "; " + exitOf(exit).Text
	case s.subresource == "exec":
		result.Text += "; it may still be running"
		if !errors.Is(why, relay.ErrClientLeft) && !errors.Is(why, proxy.ErrUpstreamBroke) {
			s.Conn.ReportNotStopped(errors.New(s.Action.Summary + ": Kubernetes has no way to stop a command"))
		}
	}
	s.SetResult(result)
}
