package shell

import (
	"io"
	"slices"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/terminal"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/relay"
)

// maxRecorded is how much of each stream is recorded where there is no terminal.
const maxRecorded = 1 << 20

// A Command is a [Process] with no terminal. The start of each of its streams is recorded, piped input too.
type Command struct {
	recording *relay.Recording
	permit    *relay.Permit
	streams   map[Stream]*recordedStream
}

type recordedStream struct {
	relay.StreamDigest
	split  terminal.Joiner
	tokens *grant.TokenRedactor
}

// next returns what can be recorded of the stream by now. Give it nil at the end.
func (k *recordedStream) next(b []byte) string { return k.tokens.Next(k.split.Whole(b)) }

// StartCommand records a command line, and authorizes the action.
func StartCommand(conn *relay.Conn, action relay.Action, line string) (*Command, error) {
	recording := conn.NewRecording(false)
	action.RequestID = recording.ID()
	first := relay.TextLine(client.LineStatement, line)
	first.RequestID, first.Write = action.RequestID, true
	permit, err := conn.Authorize(action, &relay.Content{Recording: recording, Lines: relay.Line(first)})
	if err != nil {
		return nil, err
	}
	streams := map[Stream]*recordedStream{}
	for _, s := range []Stream{Stdin, Stdout, Stderr} {
		streams[s] = &recordedStream{tokens: conn.NewRedactor()}
	}
	return &Command{recording, permit, streams}, nil
}

// Permit implements [Process].
func (c *Command) Permit() *relay.Permit { return c.permit }

func streamLine(s Stream, content string) []byte {
	if content == "" {
		return nil
	}
	line := relay.TextLine(client.LineStream, content)
	line.Stream = string(s)
	return relay.Line(line)
}

// lines counts the next bytes of a stream, and returns what the recording keeps of them.
func (c *Command) lines(s Stream, b []byte) []byte {
	stream := c.streams[s]
	before := stream.Bytes()
	stream.Add(b)
	if before > maxRecorded {
		return nil
	}
	lines := streamLine(s, stream.next(b[:min(uint64(len(b)), maxRecorded-before)]))
	if stream.Bytes() <= maxRecorded {
		return lines
	}
	cut := relay.Line(client.RecordedLine{Type: client.LineCut, Stream: string(s), Bytes: maxRecorded})
	return slices.Concat(lines, streamLine(s, stream.next(nil)), cut)
}

// Input implements [Process].
func (c *Command) Input(b []byte, to relay.Upstream[io.Writer]) error {
	return to.ForwardRecorded(c.permit, c.lines(Stdin, b), Write(b))
}

// Output implements [Process].
func (c *Command) Output(s Stream, b []byte, to io.Writer) error {
	if err := c.permit.Record(c.lines(s, b)); err != nil {
		return err
	}
	_, err := to.Write(b)
	return err
}

// Finish implements [Process].
func (c *Command) Finish(result relay.Result) {
	for _, s := range []Stream{Stdin, Stdout, Stderr} {
		c.recording.Append(streamLine(s, c.streams[s].next(nil)))
		result.Copied = c.streams[s].AppendTo(result.Copied, string(s))
	}
	c.permit.Finish(result)
	c.recording.Close()
}

// ID names its recording and its use.
func (c *Command) ID() string { return c.recording.ID() }
