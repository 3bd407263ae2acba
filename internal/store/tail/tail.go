// Package tail lets many readers follow one stream at the cost of one.
//
// One goroutine for each key follows the stream, opens each message once, and keeps the newest in memory. Readers look
// there a few times a second, so that a writer never waits for them. One that has fallen behind reads from the stream.
package tail

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/wait"
)

const (
	// Interval is how often a reader looks for more.
	Interval = 100 * time.Millisecond
	// maxKept is how many bytes of messages a key keeps in memory.
	maxKept = 1 << 20
)

// A Source is what the readers of one key follow.
type Source[T any] struct {
	Log    *events.Log
	Filter events.Subject
	// Open returns what a message holds for the readers, if anything. They share that, and must not change it.
	Open func(context.Context, events.Message) (item T, found bool, err error)
}

// A Group is safe for concurrent use. The zero value is ready.
type Group[T any] struct {
	mu    sync.Mutex
	tails map[string]*tail[T]
}

type tail[T any] struct {
	// readers is guarded by the group's lock.
	readers int
	stop    context.CancelFunc

	mu sync.Mutex
	// entries are all that there are after the sequence floor.
	floor   uint64
	entries []entry[T]
	size    int
}

type entry[T any] struct {
	seq  uint64
	size int
	item T
}

// Follow gives take each item after a sequence, in order. Whenever there are no more for now, it calls idle.
// It returns only with an error: theirs, the stream's or ctx's. All readers of one key must give the same source.
func (g *Group[T]) Follow(ctx context.Context, key string, from Source[T], after uint64, take func(T) error, idle func() error) error {
	position, err := from.read(ctx, after, take)
	if err != nil {
		return err
	}
	t, leave := g.join(ctx, key, from, position)
	defer leave()
	for {
		entries, floor := t.since(position)
		if position < floor {
			position, err = from.read(ctx, position, take)
			position = max(position, floor)
		}
		for i := 0; i < len(entries) && err == nil; i++ {
			position, err = entries[i].seq, take(entries[i].item)
		}
		if err != nil {
			return err
		}
		if err := idle(); err != nil {
			return err
		}
		if !wait.For(ctx, Interval) {
			return context.Cause(ctx)
		}
	}
}

// read goes up to the newest message, and returns its sequence.
func (s Source[T]) read(ctx context.Context, after uint64, take func(T) error) (uint64, error) {
	for m, err := range s.Log.Read(ctx, after, s.Filter) {
		if err != nil {
			return after, err
		}
		item, found, err := s.Open(ctx, m)
		if err == nil && found {
			err = take(item)
		}
		if err != nil {
			return after, err
		}
		after = m.Seq
	}
	return after, nil
}

func (g *Group[T]) join(ctx context.Context, key string, from Source[T], after uint64) (_ *tail[T], leave func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	t := g.tails[key]
	if t == nil {
		shared, stop := context.WithCancel(context.WithoutCancel(ctx))
		t = &tail[T]{floor: after, stop: stop}
		if g.tails == nil {
			g.tails = map[string]*tail[T]{}
		}
		g.tails[key] = t
		go t.run(shared, from, after)
	}
	t.readers++
	return t, func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		t.readers--
		if t.readers == 0 {
			t.stop()
			delete(g.tails, key)
		}
	}
}

// run takes the stream up again after any failure, so that a reader outlasts a restart of NATS.
func (t *tail[T]) run(ctx context.Context, from Source[T], position uint64) {
	for running := true; running; running = wait.For(ctx, time.Second) {
		for m, err := range from.Log.Follow(ctx, position, from.Filter) {
			if err != nil {
				break
			}
			item, found, err := from.Open(ctx, m)
			if err != nil {
				break
			}
			if found {
				t.add(entry[T]{m.Seq, len(m.Body), item})
			}
			position = m.Seq
		}
	}
}

func (t *tail[T]) add(e entry[T]) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.entries, t.size = append(t.entries, e), t.size+e.size
	for t.size > maxKept {
		t.floor, t.size = t.entries[0].seq, t.size-t.entries[0].size
		t.entries[0] = entry[T]{} // so that its item can be collected
		t.entries = t.entries[1:]
	}
}

// since returns no entries if position is before floor, since some of those that follow it are gone.
func (t *tail[T]) since(position uint64) (entries []entry[T], floor uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	first := len(t.entries)
	for position >= t.floor && first > 0 && t.entries[first-1].seq > position {
		first--
	}
	return slices.Clone(t.entries[first:]), t.floor
}
