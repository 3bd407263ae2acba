package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/view"
)

const (
	// maxPlayed is how many recordings are played unless one is named. Each reading is an event.
	maxPlayed = 20
	maxPause  = time.Second
)

// Play shows one recording of a session, or with no id all of them. paced keeps their timing, less the long pauses.
func (r *Remote) Play(ctx context.Context, out io.Writer, session, id string, paced bool) error {
	recordings, err := r.Recordings(ctx, session)
	if err != nil {
		return err
	}
	if len(recordings) == 0 {
		return errors.New("the session has no recording: it opened no target that keeps one (an http target keeps only the uses, which `breakglass show` lists), or its recordings have aged out or been dropped")
	}
	chosen := recordings
	if id != "" {
		chosen = slices.DeleteFunc(slices.Clone(recordings), func(rec client.Recording) bool { return !strings.EqualFold(rec.ID, strings.TrimSpace(id)) })
	}
	if len(chosen) == 0 || len(chosen) > maxPlayed {
		rows := [][]string{{"RECORDING", "TARGET", "HOST", "STARTED", "SIZE"}}
		for _, rec := range recordings {
			rows = append(rows, []string{rec.ID, rec.Target, rec.Host, Local(rec.StartedAt), text.Size(rec.Bytes)})
		}
		PrintTable(out, "", rows)
		return errors.New("choose one of these recordings")
	}
	for _, rec := range chosen {
		if err := r.play(ctx, out, session, rec, paced); err != nil {
			return err
		}
	}
	return nil
}

func (r *Remote) play(ctx context.Context, out io.Writer, session string, rec client.Recording, paced bool) error {
	content, err := r.withoutTimeLimit().OpenRecording(ctx, session, rec.ID)
	if err != nil {
		return err
	}
	defer content.Close()
	mode := asText
	if paced {
		mode = atItsPace
	}
	return playContent(ctx, out, content, rec, mode)
}

// A playMode is how a recording is shown.
type playMode int

const (
	asText playMode = iota
	atItsPace
	// asItComes draws a terminal with no pauses of its own.
	asItComes
)

func (m playMode) pause(ctx context.Context, d time.Duration) bool {
	return m != atItsPace || wait.For(ctx, min(d, maxPause))
}

func playContent(ctx context.Context, out io.Writer, content io.Reader, rec client.Recording, mode playMode) error {
	fmt.Fprintln(out, text.Line(fmt.Sprintf("Recording %s of %s, %s, from %s", rec.ID, rec.Target, rec.Host, Local(rec.StartedAt)), 200))
	defer fmt.Fprintln(out)
	if rec.Terminal {
		return playTerminal(ctx, out, content, mode)
	}
	last, open := rec.StartedAt, openWrites{}
	for line, err := range client.RecordedLines(content) {
		if err != nil {
			return fmt.Errorf("the download of the recording was interrupted: %w", err)
		}
		if !mode.pause(ctx, line.At.Sub(last)) {
			return ctx.Err()
		}
		last = line.At
		printLine(out, line)
		open.follow(out, line)
	}
	return nil
}

// margin is as wide as a time and the space after it.
const margin = "          "

// openWrites has the start of each statement that may write and whose transaction has not ended, by its request id.
type openWrites map[string]string

// follow names, below the line that ends a transaction, the writes that were not plainly committed.
func (open openWrites) follow(out io.Writer, line client.RecordedLine) {
	if line.Type == client.LineStatement && line.Write {
		open[line.RequestID] = line.At.Local().Format(time.TimeOnly) + "  │ " + text.Line(view.Text(line), 60)
	}
	if line.Type == client.LineResult && line.TransactionOutcome != "" {
		delete(open, line.RequestID)
	}
	for _, id := range line.RequestIDs {
		if open[id] != "" && events.TransactionOutcome(line.TransactionOutcome) != events.Committed {
			fmt.Fprintln(out, margin+"  "+open[id])
		}
		delete(open, id)
	}
}

// printLine puts a bar before each line of the user's text, so that none can pass for ours.
func printLine(out io.Writer, line client.RecordedLine) {
	if line.Type == client.LineStream {
		fmt.Fprintf(out, "%8s  │ %s\n", text.Line(line.Stream, 8), strings.ReplaceAll(text.Visible(strings.TrimSuffix(view.Text(line), "\n")), "\n", "\n"+margin+"│ "))
		return
	}
	if line.Type != client.LineStatement {
		fmt.Fprintln(out, margin+"→ "+text.Line(view.Remark(line), 4000))
		return
	}
	fmt.Fprintf(out, "%s  │ %s\n", line.At.Local().Format(time.TimeOnly), strings.ReplaceAll(text.Visible(view.Text(line)), "\n", "\n"+margin+"│ "))
	for i, p := range line.Parameters {
		fmt.Fprintf(out, "%s$%d = %s\n", margin, i+1, strings.ReplaceAll(text.Visible(view.Parameter(p)), "\n", "\n"+margin+"│ "))
	}
}
