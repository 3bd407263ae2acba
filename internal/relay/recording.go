package relay

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/oklog/ulid/v2"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/store/recording"
)

const (
	maxPiece = 512 << 10
	// flushDelay lets a line travel with the next use, so that it costs no synced write of its own.
	flushDelay = 100 * time.Millisecond
)

// A Recording is the content of a connection, or of one of its channels, in lines. What is added is never taken
// back, so a piece can be stored again if the outcome of its write was unclear. It is safe for concurrent use.
type Recording struct {
	conn    *Conn
	summary client.Recording

	// storing is held for each commit. It guards stored and indexed, which are the sizes on disk and in the index.
	storing         sync.Mutex
	stored, indexed uint64

	mu      sync.Mutex
	pending []byte
	flusher *time.Timer
	closed  bool
}

// NewRecording begins one of a connection's recordings. Nothing is stored until it has content.
func (c *Conn) NewRecording(terminal bool) *Recording {
	return c.newRecording(ulid.Make().String(), terminal)
}

// NewSoleRecording begins a connection's only recording, which has the connection's id.
func (c *Conn) NewSoleRecording() *Recording { return c.newRecording(c.ID, false) }

func (c *Conn) newRecording(id string, terminal bool) *Recording {
	r := &Recording{conn: c, summary: client.Recording{
		ID: id, ConnectionID: c.ID, Target: c.shared.Target, Kind: string(c.target.Kind), Host: c.shared.Host,
		Terminal: terminal, StartedAt: events.Now(),
	}}
	r.flusher = time.AfterFunc(time.Hour, c.Guard(r.flush))
	r.flusher.Stop()
	isOpen := c.whileOpen(func() {
		c.recordings = append(c.recordings, r)
		c.listener.unclosedRecordings.Add(1)
	})
	if !isOpen {
		r.closed = true
	}
	return r
}

// ID names the recording in the API.
func (r *Recording) ID() string { return r.summary.ID }

var errRecordingClosed = errors.New("the recording has been closed")

// add is for lines that the caller is about to commit.
func (r *Recording) add(lines []byte) error {
	if err := r.conn.listener.Gate.Reserve(r.conn.TokenRef, len(lines)); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return errRecordingClosed
	}
	r.flusher.Stop()
	r.pending = append(r.pending, lines...)
	return nil
}

// Append adds a line that nothing waits for, such as what a target answered. It is stored a moment later.
func (r *Recording) Append(line []byte) {
	_ = r.conn.listener.Gate.Reserve(r.conn.TokenRef, len(line)) // it counts, and the next use is refused
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.closed {
		r.pending = append(r.pending, line...)
		r.flusher.Reset(flushDelay)
	}
}

func (r *Recording) store(a Attachment) error {
	if len(a.Content)+len(a.Index) == 0 {
		return nil
	}
	return r.conn.listener.store(r.conn.TokenRef, a)
}

// storeUntil returns a function that stores, and that waits for an unavailable log until ctx ends.
func (r *Recording) storeUntil(ctx context.Context) func(Attachment) error {
	return func(a Attachment) error {
		return r.conn.retryWhileUnavailable(ctx, func() error { return r.store(a) })
	}
}

func (r *Recording) flush() {
	if errors.Is(r.commit(r.store, r.store), ErrLogUnavailable) && r.conn.ctx.Err() == nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.flusher.Reset(time.Second)
	}
}

// Close has what is left stored in the background. [Conn.Close] calls it, if the protocol has not.
func (r *Recording) Close() {
	r.mu.Lock()
	wasClosed := r.closed
	r.closed = true
	r.flusher.Stop()
	r.mu.Unlock()
	if wasClosed {
		return
	}
	c, l := r.conn, r.conn.listener
	c.whileOpen(func() {
		c.recordings = slices.DeleteFunc(c.recordings, func(other *Recording) bool { return other == r })
	})
	c.Go(func() {
		defer l.unclosedRecordings.Done()
		store := r.storeUntil(l.serving)
		if err := r.commit(store, store); err != nil {
			l.Logger.Warn("the end of a recording could not be stored",
				"session", c.Session, "connection", c.ID, "error", err, "cause", context.Cause(c.ctx))
		}
	})
}

// commit stores what is pending, piece by piece. It passes the last piece to last, and each before that to store.
func (r *Recording) commit(store, last func(Attachment) error) error {
	r.storing.Lock()
	defer r.storing.Unlock()
	for {
		a, isLast := r.next()
		send := store
		if isLast {
			send = last
		}
		if err := send(a); err != nil {
			return err
		}
		r.advance(a)
		if isLast {
			return nil
		}
	}
}

// next returns the next piece. It adds an entry for the index at the start, at the end, and when the size has doubled.
func (r *Recording) next() (a Attachment, isLast bool) {
	const smallestIndexed = 16 << 10
	r.mu.Lock()
	defer r.mu.Unlock()
	size := min(len(r.pending), maxPiece)
	isLast = size == len(r.pending)
	if size > 0 {
		a.Content = []recording.Piece{{Recording: r.summary.ID, Offset: r.stored, Data: r.pending[:size:size]}}
	}
	summary, ends := r.summary, r.closed && isLast && r.summary.EndedAt == nil
	summary.Bytes = r.stored
	if ends {
		summary.EndedAt, summary.Bytes = new(events.Now()), r.stored+uint64(size)
	}
	isEmpty := r.stored == 0 && size == 0
	if !isEmpty && (ends || r.stored == 0 || r.stored > max(2*r.indexed, smallestIndexed)) {
		encoded, _ := json.Marshal(summary) // it is plain, and its text is ours
		a.Index = []recording.Piece{{Recording: summary.ID, Offset: r.stored, Data: encoded}}
	}
	return a, isLast
}

func (r *Recording) advance(a Attachment) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, piece := range a.Index {
		r.indexed = piece.Offset
	}
	for _, piece := range a.Content {
		r.stored += uint64(len(piece.Data))
		r.pending = r.pending[len(piece.Data):]
	}
	if len(r.pending) == 0 {
		r.pending = nil // or an idle connection would keep its largest statement's memory
	}
}
