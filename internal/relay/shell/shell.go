// Package shell records what runs on a machine or in a container: a terminal, or a command with none.
package shell

import (
	"io"

	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/relay"
)

// Process is something that runs. Each of its streams may be passed on by a goroutine of its own.
type Process interface {
	// Pass puts on record what it must of the next bytes of a stream, and writes them to their reader.
	Pass(s Stream, b []byte, to io.Writer) error
	// Finish records how it ended.
	Finish(result string)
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
