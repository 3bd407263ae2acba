package console

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/terminal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/view"
)

type watchPage struct {
	client.Session
	Recording client.Recording
	MayRevoke bool
}

func (v *visit) findRecording() (client.Recording, error) {
	recordings, err := v.api.Recordings(v.r.Context(), v.r.PathValue("id"))
	if err != nil {
		return client.Recording{}, err
	}
	i := slices.IndexFunc(recordings, func(r client.Recording) bool { return strings.EqualFold(r.ID, v.r.PathValue("recording")) })
	if i < 0 {
		return client.Recording{}, refusal.New(refusal.NotFound, "the session has no recording with that id; it may have aged out, or been dropped")
	}
	return recordings[i], nil
}

// watch shows no content. Its script gets that from [console.frames].
func watch(v *visit) (p watchPage, err error) {
	v.Section = "sessions"
	p.Session, err = v.api.Session(v.r.Context(), v.r.PathValue("id"))
	if err != nil {
		return p, err
	}
	p.MayRevoke = p.EndedAt == nil && (v.Can("sessions.revoke") || view.Involves(p.Session, v.Me.User))
	p.Recording, err = v.findRecording()
	return p, err
}

// A liveUpdate is one event in the answer of [console.frames].
type liveUpdate struct {
	Frame *terminal.Frame `json:"frame,omitempty"`
	Lines []liveLine      `json:"lines,omitempty"`
	// IsEnd marks the last event of a recording that has ended.
	IsEnd bool `json:"end,omitzero"`
}

type liveLine struct {
	Clock  string `json:"clock,omitempty"`
	Text   string `json:"text"`
	IsCode bool   `json:"code,omitzero"`
}

// A liveView turns a recording into what a page shows of it. One goroutine feeds it, and another takes the updates.
type liveView struct {
	mu         sync.Mutex
	screen     *terminal.Screen
	hasChanged bool
	lines      []liveLine
}

const (
	liveInterval, liveKeepAlive, liveWriteTime = 50 * time.Millisecond, 15 * time.Second, 5 * time.Second
	statementsLookBack                         = 5 * time.Minute
	maxLiveLines, maxLiveLine                  = 200, 256 << 10
)

// frames follows a recording, and sends how its screen or its list of statements changes.
func (c *console) frames(w http.ResponseWriter, r *http.Request) {
	v := c.visit(w, r)
	ctx, stop := context.WithCancel(r.Context())
	defer stop()
	rec, err := v.findRecording()
	var content io.ReadCloser
	if err == nil {
		from := time.Now()
		if !rec.Terminal { // a screen shows its own past
			from = from.Add(-statementsLookBack)
		}
		content, err = v.api.FollowRecording(ctx, r.PathValue("id"), rec.ID, from)
	}
	if err != nil {
		web.Fail(w, r, c.Logger, err)
		return
	}
	defer content.Close()
	c.secure(w.Header())
	w.Header().Set("Content-Type", "text/event-stream")
	w.Header().Set("X-Accel-Buffering", "no") // for nginx
	shown, ended := new(liveView), make(chan error, 1)
	go func() { ended <- shown.feed(content, rec.Terminal) }()
	shown.send(w, ended)
}

func (l *liveView) send(w http.ResponseWriter, ended <-chan error) {
	control, ticks := http.NewResponseController(w), time.NewTicker(liveInterval)
	defer ticks.Stop()
	_ = control.SetReadDeadline(time.Time{}) // a failure would only end the watch early
	for sentAt, isLast := (time.Time{}), false; !isLast; {
		var isEnd bool
		select {
		case <-ticks.C:
		case err := <-ended:
			isLast, isEnd = true, err == nil
		}
		update, isNews := l.take()
		update.IsEnd = isEnd
		if !isNews && !isEnd && time.Since(sentAt) < liveKeepAlive {
			continue
		}
		data, _ := json.Marshal(update)                             // it is plain
		_ = control.SetWriteDeadline(time.Now().Add(liveWriteTime)) // likewise
		if _, err := fmt.Fprintf(w, "data: %s\n\n", data); err != nil || control.Flush() != nil {
			return
		}
		sentAt = time.Now()
		_ = control.SetWriteDeadline(time.Time{}) // likewise
	}
}

func (l *liveView) take() (update liveUpdate, isNews bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.hasChanged {
		update.Frame = new(l.screen.Frame(0))
	}
	update.Lines, l.lines, l.hasChanged = l.lines, nil, false
	return update, update.Frame != nil || update.Lines != nil
}

func (l *liveView) change(do func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	do()
	l.lines = l.lines[max(len(l.lines)-maxLiveLines, 0):]
}

func (l *liveView) feed(content io.Reader, isTerminal bool) error {
	if isTerminal {
		return l.feedTerminal(content)
	}
	// A decoder would keep a buffer as large as the longest line, for each watcher.
	lines := bufio.NewReaderSize(content, maxLiveLine)
	for isTooLong := false; ; {
		line, err := lines.ReadSlice('\n')
		switch {
		case errors.Is(err, bufio.ErrBufferFull):
			isTooLong = true
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		case isTooLong || len(line) > 1: // a blank line only keeps the connection alive
			shown := liveLineOf(line)
			l.change(func() { l.lines = append(l.lines, shown) })
			isTooLong = false
		}
	}
}

// liveLineOf takes a line of a recording, or the end of one that was too long.
func liveLineOf(encoded []byte) liveLine {
	var line client.RecordedLine
	switch {
	case json.Unmarshal(encoded, &line) != nil || line.Type == "":
		return liveLine{Text: "a statement that is too long to show here; the recording's own page has it"}
	case line.Type != client.LineStatement && line.Type != client.LineStream:
		return liveLine{Text: text.Line(view.Remark(line), excerptLength)}
	}
	e := entryOf(line, excerptLength)
	return liveLine{Clock: line.At.UTC().Format(time.TimeOnly), Text: text.Visible(strings.Join(append([]string{e.Text}, e.Values...), "\n")), IsCode: true}
}

func (l *liveView) feedTerminal(content io.Reader) error {
	header, events, err := terminal.Read(content)
	if err != nil {
		return err
	}
	l.change(func() { l.screen, l.hasChanged = terminal.NewScreen(header.Width, header.Height), true })
	filter := terminal.NewFilter(nil)
	for e, err := range events {
		if err != nil {
			return err
		}
		l.change(func() {
			switch e.Kind {
			case terminal.Output:
				l.screen.Draw(filter.Drawing(e.Data))
			case terminal.Resize:
				l.screen.Resize(e.Data)
			default:
				l.lines = append(l.lines, liveLine{Text: text.Line(e.Data, 200)})
			}
			l.hasChanged = true
		})
	}
	return nil
}
