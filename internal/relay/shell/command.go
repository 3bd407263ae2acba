package shell

import (
	"io"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/terminal"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/relay"
)

// maxRecorded is how much of each stream is recorded where there is no terminal.
const maxRecorded = 1 << 20

// A Command is [Process] with no terminal. The start of each of its Streams is recorded, piped input too.
type Command struct {
	conn      *relay.Conn
	recording *relay.Recording
	place     relay.UseRef
	streams   map[Stream]*recordedStream
}

type recordedStream struct {
	relay.StreamDigest
	split  terminal.Joiner
	tokens grant.TokenRedactor
}

// next returns what can be recorded of the stream by now. Give it nil at the end.
func (k *recordedStream) next(b []byte) string { return k.tokens.Next(k.split.Whole(b)) }

// StartCommand records a command line and its use. The caller must finish it, even after an error.
func StartCommand(conn *relay.Conn, action relay.Action, line string) (*Command, error) {
	c := &Command{conn: conn, recording: conn.NewRecording(false), streams: map[Stream]*recordedStream{Stdin: {}, Stdout: {}, Stderr: {}}}
	action.RequestID = c.recording.ID()
	first := relay.TextLine(client.LineStatement, line)
	first.RequestID, first.Write = action.RequestID, true
	var err error
	c.place, err = c.recording.Use(action, relay.Line(first))
	return c, err
}

func streamLine(s Stream, content string) []byte {
	if content == "" {
		return nil
	}
	line := relay.TextLine(client.LineStream, content)
	line.Stream = string(s)
	return relay.Line(line)
}

// Pass implements [Process].
func (c *Command) Pass(s Stream, b []byte, to io.Writer) (err error) {
	k := c.streams[s]
	before := k.Bytes()
	k.Add(b)
	if before > maxRecorded {
		err = c.conn.CheckFresh()
	} else {
		lines := streamLine(s, k.next(b[:min(uint64(len(b)), maxRecorded-before)]))
		if k.Bytes() > maxRecorded {
			lines = append(append(lines, streamLine(s, k.next(nil))...), relay.Line(client.RecordedLine{Type: client.LineCut, Stream: string(s), Bytes: maxRecorded})...)
		}
		err = c.recording.Write(lines)
	}
	if err == nil {
		_, err = to.Write(b)
	}
	return err
}

// Finish implements [Process].
func (c *Command) Finish(result string) {
	end := client.RecordedLine{Type: client.LineResult, RequestID: c.recording.ID(), Result: result}
	for _, s := range []Stream{Stdin, Stdout, Stderr} {
		c.recording.Append(streamLine(s, c.streams[s].next(nil)))
		end.Copied = c.streams[s].AppendTo(end.Copied, string(s))
	}
	if c.place.Seq != 0 {
		c.recording.Append(relay.Line(end))
		c.recording.Result(c.place, result)
	}
	c.recording.Close()
}

// ID names its recording and its use.
func (c *Command) ID() string { return c.recording.ID() }
