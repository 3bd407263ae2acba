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
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/store/recording"
)

const (
	maxPiece = 512 << 10
	// flushDelay lets a result travel with the next use, and not cost a synced write of its own.
	flushDelay = 100 * time.Millisecond
)

// A Recording is the content of a connection, in lines. What is added to it is never taken back,
// so a piece whose storing was unclear can be stored again. It is safe for concurrent use.
type Recording struct {
	c       *Conn
	summary client.Recording

	// storing is held for each commit. It guards stored and indexed, which are the sizes on disk and in the index.
	storing         sync.Mutex
	stored, indexed uint64

	mu      sync.Mutex
	pending []byte
	results []events.UseResult
	flusher *time.Timer
	closed  bool
}

// Record begins a connection's only recording, and returns once its first line is on disk. It does not wait for a silent log.
func (c *Conn) Record(first []byte) (*Recording, error) {
	r := c.NewRecording(false)
	r.summary.ID = c.ID
	if err := r.add(first); err != nil {
		return nil, err
	}
	return r, r.commit(r.store, r.store)
}

// NewRecording begins one of several, of which nothing is stored yet. The caller must close it.
func (c *Conn) NewRecording(terminal bool) *Recording {
	r := &Recording{c: c, summary: client.Recording{
		ID: ulid.Make().String(), ConnectionID: c.ID, Target: string(c.listener.Name), Kind: string(c.listener.Kind), Host: c.base.Host, Terminal: terminal, StartedAt: events.Now(),
	}}
	r.flusher = time.AfterFunc(time.Hour, r.flushInBackground)
	r.flusher.Stop()
	return r
}

// ID names the recording in the API.
func (r *Recording) ID() string { return r.summary.ID }

func (r *Recording) add(line []byte) error {
	if err := r.c.listener.Gate.Reserve(r.c.TokenRef, len(line)); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.flusher.Stop()
	r.pending = append(r.pending, line...)
	return nil
}

// Use gives leave to pass an action on: its line and its use are on disk, and the log allowed it. It waits while the log is silent.
func (r *Recording) Use(a Action, line []byte) (place UseRef, err error) {
	c := r.c
	if err := r.add(line); err != nil {
		return place, c.Refuse(a, err)
	}
	store := func(attached Attachment) error {
		return c.retryWhileUnavailable(c.ctx, func() error { return r.store(attached) })
	}
	decide := func(attached Attachment) error {
		return c.retryWhileUnavailable(c.ctx, func() (err error) {
			_, place, err = c.listener.Gate.Decide(c.ctx, c.token, c.use(a), attached)
			return err
		})
	}
	err = c.warnIfSlow(func() error { return r.commit(store, decide) })
	switch {
	case err == nil:
		c.authorizedOnce.Store(true)
	case refusal.CodeOf(err) == refusal.Unavailable: // the recordings are full, and the log may not be
		_ = c.Refuse(a, err) // the first cause is the one to tell
	}
	return place, err
}

// Write gives leave to pass on what has arrived and is no use of its own: its lines are on disk, and the grant stood after that. It waits while the log is silent.
func (r *Recording) Write(lines []byte) error {
	c := r.c
	if len(lines) == 0 {
		return c.CheckFresh()
	}
	if err := r.add(lines); err != nil {
		return err
	}
	store := func(a Attachment) error { return c.retryWhileUnavailable(c.ctx, func() error { return r.store(a) }) }
	if err := c.warnIfSlow(func() error { return r.commit(store, store) }); err != nil {
		return err
	}
	// The gate has read its batch back, and so every event before it.
	return c.listener.Gate.CheckCached(c.TokenRef)
}

// Append adds a line that holds nothing up, such as what a target answered. It is stored a moment later.
func (r *Recording) Append(line []byte) {
	_ = r.c.listener.Gate.Reserve(r.c.TokenRef, len(line)) // it counts, and the next use is refused
	r.mu.Lock()
	defer r.mu.Unlock()
	r.pending = append(r.pending, line...)
	r.flusher.Reset(flushDelay)
}

// Result adds to the log what came of a use. It is stored a moment later, and must hold nothing of the user's.
func (r *Recording) Result(p UseRef, result string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.results = append(r.results, r.c.result(p, result))
	r.flusher.Reset(flushDelay)
}

func (r *Recording) store(a Attachment) error {
	if len(a.Content)+len(a.Index)+len(a.Results) == 0 {
		return nil
	}
	return r.c.listener.Gate.Store(r.c.TokenRef, a)
}

func (r *Recording) flushInBackground() {
	if errors.Is(r.commit(r.store, r.store), ErrLogUnavailable) && r.c.ctx.Err() == nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.flusher.Reset(time.Second)
	}
}

// Close stores what is left. If it cannot, the results still go to the log, as soon as that takes them.
func (r *Recording) Close() {
	r.mu.Lock()
	r.flusher.Stop()
	r.closed = true
	r.mu.Unlock()
	c := r.c
	store := func(a Attachment) error {
		return c.retryWhileUnavailable(c.listener.serving, func() error { return r.store(a) })
	}
	err := r.commit(store, store)
	if err == nil {
		return
	}
	c.listener.Logger.Warn("the end of a recording could not be stored", "session", c.Session, "connection", c.ID, "error", err, "cause", context.Cause(c.ctx))
	r.mu.Lock()
	defer r.mu.Unlock()
	c.listener.results.add(c.TokenRef, r.results...)
}

// commit stores what is pending, piece by piece. The last piece goes by last, and each before it by store.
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

// next also has the index told at the start, at the end, and whenever the size has doubled.
func (r *Recording) next() (a Attachment, isLast bool) {
	const smallestIndexed = 16 << 10
	r.mu.Lock()
	defer r.mu.Unlock()
	size := min(len(r.pending), maxPiece)
	isLast = size == len(r.pending)
	a.Results = slices.Clip(r.results)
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
	r.results = r.results[len(a.Results):]
	if len(r.pending) == 0 {
		r.pending = nil // or an idle connection would keep its largest statement's memory
	}
}
