// Package shell records what runs on a machine or in a container: a terminal, or a command with none.
package shell

import (
	"io"
	"strconv"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/relay"
)

// A Process is something that runs on a target. Each of its streams may be passed on by a goroutine of its own.
type Process interface {
	// Permit is that of the use which starts it.
	Permit() *relay.Permit
	// Input records what it must of the client's next bytes, and forwards them.
	Input(b []byte, to relay.Upstream[io.Writer]) error
	// Output records what it must of the next bytes of stdout or stderr, and writes them to the client.
	Output(s Stream, b []byte, to io.Writer) error
	// Finish records how it ended, and closes its recording.
	Finish(relay.Result)
}

// Write returns a function for [relay.Upstream.Forward] that writes b.
func Write(b []byte) func(io.Writer) error {
	return func(to io.Writer) error {
		_, err := to.Write(b)
		return err
	}
}

// Exited is the result of a process that ended with an exit status.
func Exited(code int) relay.Result {
	if code == 0 {
		return relay.Result{Status: events.ResultOK, Text: "exit 0"}
	}
	return relay.Result{Status: events.ResultFailed, Text: "exit " + strconv.Itoa(code)}
}

// A Stream is one of a program's three.
type Stream string

// The streams.
const (
	Stdin  Stream = "stdin"
	Stdout Stream = "stdout"
	Stderr Stream = "stderr"
)

// Notice returns the gate's own words as a line for a terminal.
func Notice(words string) string { return "breakglass: " + text.Line(words, 1000) + "\r\n" }

// LogWaitWarning is for a terminal whose connection is waiting for the log.
var LogWaitWarning = "the event log (NATS) is not answering, and nothing passes unrecorded. This waits for up to " + relay.MaxLogWait.String()
