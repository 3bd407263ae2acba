package shell

import (
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/breakglass/breakglass/internal/base/terminal"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/store/recording"
)

// A Terminal is a [Process] in a terminal. Its output is recorded before it is shown.
// Keystrokes are not recorded, since passwords are among them.
type Terminal struct {
	conn      *relay.Conn
	recording *relay.Recording
	permit    *relay.Permit
	began     time.Time
	// stopWarning ends the warnings of the grant's end.
	stopWarning func()

	// showing keeps the two outputs in the order of their record.
	showing sync.Mutex
	split   terminal.Joiner
	tokens  *grant.TokenRedactor
	// sinceSize counts the bytes that were recorded since the size last was.
	sinceSize int
	// size is set once it differs from the header's.
	size atomic.Pointer[string]

	telling  sync.Mutex
	client   io.Writer
	lastTold string
	toldAt   time.Time
}

// StartTerminal records a terminal's header, and authorizes the action.
func StartTerminal(conn *relay.Conn, action relay.Action, header terminal.Header) (_ *Terminal, err error) {
	s := &Terminal{conn: conn, recording: conn.NewRecording(true), began: time.Now(), tokens: conn.NewRedactor()}
	header.Timestamp, header.Command = s.began.Unix(), grant.WithoutTokens(header.Command)
	action.RequestID = s.recording.ID()
	s.permit, err = conn.Authorize(action, &relay.Content{Recording: s.recording, Lines: header.Line()})
	if err != nil {
		return nil, err
	}
	s.stopWarning = conn.WarnBeforeEnd(s.tell)
	return s, nil
}

// Permit implements [Process].
func (s *Terminal) Permit() *relay.Permit { return s.permit }

// ID names its recording and its use.
func (s *Terminal) ID() string { return s.recording.ID() }

// Greet says to the client that it is recorded, and then any notes. Until then, [Terminal.Tell] does nothing.
func (s *Terminal) Greet(client io.Writer, notes ...string) error {
	s.telling.Lock()
	s.client = client
	s.telling.Unlock()
	greeting := Notice("this terminal can be watched live, and what it shows is recorded. The grant ends at " + s.conn.ExpiresAt().UTC().Format("15:04:05 UTC"))
	for _, note := range notes {
		greeting += Notice(note)
	}
	return s.Output(Stdout, []byte(greeting), client)
}

func (s *Terminal) event(kind, data string) []byte {
	return terminal.Event{At: time.Since(s.began), Kind: kind, Data: data}.Line()
}

// Input implements [Process].
func (s *Terminal) Input(b []byte, to relay.Upstream[io.Writer]) error {
	return to.Forward(s.permit, Write(b))
}

// Output implements [Process].
func (s *Terminal) Output(_ Stream, b []byte, to io.Writer) error {
	s.showing.Lock()
	defer s.showing.Unlock()
	line := s.event(terminal.Output, s.tokens.Next(s.split.Whole(b)))
	if err := s.permit.Record(append(line, s.repeatedSize(len(line))...)); err != nil {
		return err
	}
	_, err := to.Write(b)
	return err
}

// repeatedSize returns the size again now and then, so that a reader who starts part-way learns it.
func (s *Terminal) repeatedSize(recorded int) (line []byte) {
	s.sinceSize += recorded
	size := s.size.Load()
	if size == nil || s.sinceSize < recording.RunUp/2 {
		return nil
	}
	s.sinceSize = 0
	return s.event(terminal.Resize, *size)
}

// Tell shows the gate's own words at once, since they may say that the log is unavailable.
// It does not repeat the same words within 10 s.
func (s *Terminal) Tell(words string) { s.tell(words) }

func (s *Terminal) tell(words string) (told bool) {
	s.telling.Lock()
	defer s.telling.Unlock()
	if repeats := words == s.lastTold && time.Since(s.toldAt) < 10*time.Second; repeats || s.client == nil {
		return repeats
	}
	s.lastTold, s.toldAt = words, time.Now()
	shown := "\x1b[0m\r\n" + Notice(words)
	s.recording.Append(s.event(terminal.Output, shown))
	_, _ = io.WriteString(s.client, shown) // it may have gone
	return true
}

// Resize records a new size.
func (s *Terminal) Resize(columns, rows uint32) {
	if columns > 0 && rows > 0 {
		size := fmt.Sprintf("%dx%d", columns, rows)
		s.size.Store(&size)
		s.recording.Append(s.event(terminal.Resize, size))
	}
}

// Finish implements [Process].
func (s *Terminal) Finish(result relay.Result) {
	s.stopWarning()
	s.recording.Append(s.event(terminal.Marker, result.Text))
	s.permit.Finish(result)
	s.recording.Close()
}
