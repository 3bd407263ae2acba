package summary

import (
	"io"
	"regexp"
	"strings"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/terminal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/view"
)

const maxCommandLength = 500

func commandOf(u client.Use, line string) client.Command {
	return client.Command{SessionID: u.SessionID, Target: u.Target, Host: u.Host, At: u.At, Text: text.Line(line, maxCommandLength), RecordingID: u.RecordingID}
}

// ReadCommand returns the command line with which the recording of a command begins.
func ReadCommand(u client.Use, recording io.Reader) ([]client.Command, error) {
	for line, err := range client.RecordedLines(recording) {
		if err != nil {
			return nil, err
		}
		if line.Type == client.LineStatement {
			command := commandOf(u, view.Text(line))
			command.Result = view.Result(u)
			return []client.Command{command}, nil
		}
	}
	return nil, io.ErrUnexpectedEOF
}

var (
	promptAndCommand = regexp.MustCompile(`^(?:\S* ?|\[[^]]+\])[$#] +\S`)
	barePrompt       = regexp.MustCompile(`^\S*[$#%>]$`)
)

// ReadTyped returns the first lines that were entered in a terminal. With an error it returns those that it has found.
// bash, zsh and fish show when a line is entered. For any other shell it takes the lines that look like a prompt and a command.
func ReadTyped(u client.Use, recording io.Reader, limit int) (commands []client.Command, err error) {
	header, events, err := terminal.Read(recording)
	if err != nil {
		return nil, err
	}
	if header.Command != "" {
		commands = append(commands, commandOf(u, header.Command))
	}
	var transcript *terminal.Transcript
	transcript = terminal.NewTranscript(header.Width, header.Height, func(at time.Duration, line string) {
		isEntered := transcript.IsEntering() || (!transcript.HasLineEditor() && promptAndCommand.MatchString(line))
		if isEntered && !barePrompt.MatchString(line) && !strings.HasPrefix(line, "breakglass: ") && len(commands) < limit {
			command := commandOf(u, line)
			command.At, command.Typed, command.Seconds = u.At.Add(at), true, at.Seconds()
			commands = append(commands, command)
		}
	})
	filter := terminal.NewFilter(transcript)
	for e, err := range events {
		if err != nil || len(commands) >= limit {
			return commands, err
		}
		transcript.Advance(e)
		if e.Kind == terminal.Output {
			filter.Drawing(e.Data)
		}
	}
	return commands, nil
}
