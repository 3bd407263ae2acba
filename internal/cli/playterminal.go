package cli

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/breakglass/breakglass/internal/base/terminal"
	"github.com/breakglass/breakglass/internal/base/text"
)

// playTerminal draws a terminal's recording, or else prints its lines.
func playTerminal(ctx context.Context, out io.Writer, content io.Reader, mode playMode) error {
	draws := mode != asText
	header, events, err := terminal.Read(content)
	if err != nil {
		return err
	}
	fmt.Fprintln(out, text.Line(fmt.Sprintf("%s, %d by %d %s", header.Title, header.Width, header.Height, header.Command), 4000))
	var plain *terminal.Transcript
	if !draws {
		plain = terminal.NewTranscript(header.Width, header.Height, func(at time.Duration, line string) {
			fmt.Fprintf(out, "%s  │ %s\n", time.Unix(header.Timestamp, 0).Add(at).Format(time.TimeOnly), line)
		})
		defer plain.End()
	}
	filter, last, ending := terminal.NewFilter(plain), time.Duration(0), ""
	defer func() {
		if draws && filter.FullScreen {
			fmt.Fprint(out, terminal.LeaveFullScreen)
		}
		if draws {
			fmt.Fprint(out, terminal.Reset+"\n"+ending)
		}
	}()
	for e, err := range events {
		switch {
		case err != nil:
			return err
		case e.Kind == terminal.Marker && draws: // it is said afterwards, where nothing draws over it
			ending += "→ " + text.Line(e.Data, 200) + "\n"
		case e.Kind == terminal.Marker:
			plain.End()
			fmt.Fprintln(out, "          → "+text.Line(e.Data, 200))
		case !draws:
			plain.Advance(e)
			if e.Kind == terminal.Output {
				filter.Drawing(e.Data)
			}
		case e.Kind != terminal.Output:
		case mode.pause(ctx, e.At-last):
			last = e.At
			fmt.Fprint(out, filter.Drawing(e.Data))
		default:
			return ctx.Err()
		}
	}
	return nil
}
