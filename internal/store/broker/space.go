package broker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/disk"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/wait"
)

// A Level is how full the log is.
type Level string

// The levels. From High, ops is told. At Full, uses and new grants are refused, which keeps the rest for revoking.
const (
	Roomy Level = "ok"
	High  Level = "high"
	Full  Level = "full"
)

// Space is the size of the log, and the most that it may take. Limit is 0 if that cannot be known.
type Space struct{ Used, Limit uint64 }

// Percent returns how much of the limit is used, or 0 if there is none.
func (s Space) Percent() int {
	if s.Limit == 0 {
		return 0
	}
	return int(100 * float64(s.Used) / float64(s.Limit))
}

// Level returns how full the log is.
func (s Space) Level() Level { return levelAt(s.Percent()) }

// LevelAfter is [Space.Level], but falls from the last one only when well clear of it,
// so that a disk that hovers at a threshold is told of once.
func (s Space) LevelAfter(last Level) Level {
	const margin = 5
	if levelAt(s.Percent()+margin) == last {
		return last
	}
	return s.Level()
}

func levelAt(percent int) Level {
	switch {
	case percent >= 90:
		return Full
	case percent >= 80:
		return High
	}
	return Roomy
}

func (s Space) String() string {
	if s.Used > s.Limit { // on a full disk the limit is next to nothing, and a percentage of it would mean little
		return text.Size(s.Used) + ", and the disk or nats.max_log_size allows no more"
	}
	return fmt.Sprintf("%s of %s (%d%%)", text.Size(s.Used), text.Size(s.Limit), s.Percent())
}

// Space measures the log against the stated limit. With the embedded server, it also
// knows where NATS would stop and what the disk has left, and takes the least of the three.
func (c *Conn) Space(ctx context.Context) (Space, error) {
	// besideLog is left for the buckets, and for NATS's own files.
	const besideLog = 128 << 20
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	stream, err := c.JS.Stream(ctx, events.Stream)
	if err != nil {
		return Space{}, err
	}
	s := Space{Used: stream.CachedInfo().State.Bytes, Limit: c.maxLogSize}
	if c.dataDir == "" {
		return s, nil
	}
	server, unread := readAccess(c.dataDir)
	free, unmeasured := disk.Free(c.dataDir)
	recordings, unasked := c.reservedForRecordings(ctx)
	if err := errors.Join(unread, unmeasured, unasked); err != nil {
		return Space{}, err
	}
	room := min(s.Used+recordings.Used+free, cmp.Or(server.MaxStore, math.MaxUint64))
	// Where the disk has shrunk under their limit, the recordings must not leave the log with nothing.
	room -= min(room, max(recordings.Used, min(recordings.Limit, room/2)))
	s.Limit = min(cmp.Or(s.Limit, math.MaxUint64), max(room, besideLog+1)-besideLog)
	return s, nil
}

// SpaceRemedy covers both causes of a full log, since its limit is the lower of the stated one and what the disk has left.
const SpaceRemedy = "free or add space on NATS's disk, raise nats.max_log_size if that is the limit shown, and restart"

// A SpaceWatch keeps a process's measure of the log fresh. While NATS is away it keeps the last.
type SpaceWatch struct {
	conn        *Conn
	used, limit atomic.Uint64
	measuredAt  atomic.Pointer[time.Time]
}

// WatchSpace takes the first measure.
func (c *Conn) WatchSpace(ctx context.Context) (*SpaceWatch, error) {
	w := &SpaceWatch{conn: c}
	return w, w.measure(ctx)
}

// Run measures every second until ctx ends.
func (w *SpaceWatch) Run(ctx context.Context) {
	for wait.For(ctx, time.Second) {
		_ = w.measure(ctx) // nothing is written while NATS is away
	}
}

func (w *SpaceWatch) measure(ctx context.Context) error {
	if _, err := w.conn.Lease(ctx); err != nil {
		return err
	}
	s, err := w.conn.Space(ctx)
	if err != nil {
		return err
	}
	w.used.Store(s.Used)
	w.limit.Store(s.Limit)
	w.measuredAt.Store(new(time.Now()))
	return nil
}

// Age returns how old the last measure is, and so how long the log has not answered.
func (w *SpaceWatch) Age() time.Duration { return time.Since(*w.measuredAt.Load()) }

// Grow notes bytes that this process has just stored, since a busy gate adds much between two measures.
func (w *SpaceWatch) Grow(bytes uint64) { w.used.Add(bytes) }

// Space returns the last measure.
func (w *SpaceWatch) Space() Space { return Space{w.used.Load(), w.limit.Load()} }

// Check refuses once the log is full.
func (w *SpaceWatch) Check() error {
	if s := w.Space(); s.Level() == Full {
		return refusal.New(refusal.Unavailable, "the event log is out of space (it occupies %v), so new grants and uses are refused; the operator must %s", s, SpaceRemedy)
	}
	return nil
}
