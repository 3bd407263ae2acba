package gate

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/internal/store/ledger"
)

const (
	// messageOverhead is about what NATS stores beside a body: the subject, the headers and its own framing.
	messageOverhead = 256
	// maxQueue bounds the memory that a log which does not answer can tie up.
	maxQueue = 16
	// Where more than busyCallers requests come at once, a batch waits up to maxLinger for the rest of them.
	busyCallers = 8
	maxLinger   = 4 * time.Millisecond
)

var errBacklog = errors.New("too many uses are waiting for the log")

// A recorder stores uses in batches. While one batch is in flight the next one fills,
// so one synced write serves many requests, and a lone request waits for nobody.
// Smaller batches that overlap would be slower, since each costs its own signatures and syncs.
type recorder struct {
	ledger *ledger.Ledger
	signer *events.Signer
	space  *broker.SpaceWatch
	logger *slog.Logger
	wake   chan struct{}
	// name sets its subjects apart from the other recorder's. Only the relays' has recordings.
	name       string
	recordings *recordings

	mu    sync.Mutex
	queue []*batch
	// expectedCallers is how many requests were at the gate when the last batch was stored.
	expectedCallers int
}

func newRecorder(o Options, name string, content *recordings) *recorder {
	return &recorder{name: name, recordings: content, ledger: o.Ledger, signer: o.Signer, space: o.Space, logger: o.Logger, wake: make(chan struct{}, 1)}
}

// A receipt says where an entry stands in the log, and its share of the batch's bytes.
type receipt struct {
	relay.UseRef
	bytes uint64
}

// record returns once the batch that holds e is stored, and the ledger has read that far.
func (r *recorder) record(e entry) (receipt, error) {
	b, index := r.join(&e)
	if b == nil {
		return receipt{}, errBacklog
	}
	<-b.done.Done()
	seq := b.seq.Load()
	if seq == 0 {
		return receipt{}, context.Cause(b.done)
	}
	return receipt{relay.UseRef{Seq: seq, Index: index}, b.storedBytes * uint64(e.logSize()) / uint64(b.logSize)}, nil
}

func (r *recorder) join(e *entry) (b *batch, index int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if n := len(r.queue); n == 0 || !r.queue[n-1].hasRoomFor(e) {
		if n == maxQueue {
			return nil, 0
		}
		r.queue = append(r.queue, newBatch(r.expectedCallers))
	}
	b = r.queue[len(r.queue)-1]
	index = b.add(e)
	if b.callers == 1 || b.callers == r.expectedCallers {
		select {
		case r.wake <- struct{}{}:
		default:
		}
	}
	return b, index
}

// next waits for a batch, or returns nil when ctx ends. A synced write costs as much as dozens
// of requests do, so under load it pays to let the callers who were just answered come back first.
func (r *recorder) next(ctx context.Context) *batch {
	var lingerEnds <-chan time.Time
	for mayLinger := true; ; {
		b, lingering := r.take(mayLinger)
		if b != nil {
			return b
		}
		if lingering && lingerEnds == nil {
			lingerEnds = time.After(maxLinger)
		}
		select {
		case <-r.wake:
		case <-lingerEnds:
			mayLinger = false
		case <-ctx.Done():
			return nil
		}
	}
}

func (r *recorder) take(mayLinger bool) (b *batch, lingering bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.queue) == 0 {
		return nil, false
	}
	b = r.queue[0]
	moreAreComing := len(r.queue) == 1 && r.expectedCallers > busyCallers && b.callers < r.expectedCallers
	if mayLinger && moreAreComing {
		return nil, true
	}
	r.queue = slices.Delete(r.queue, 0, 1)
	return b, false
}

func (r *recorder) countCallers(stored *batch) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.expectedCallers = stored.callers
	if len(r.queue) > 0 {
		r.expectedCallers += r.queue[0].callers
	}
}

func (r *recorder) run(ctx context.Context) {
	run, prev, healthy := 0, "", true
	for b := r.next(ctx); b != nil; b = r.next(ctx) {
		hash, err := r.store(b, run, prev)
		if err != nil && healthy {
			r.logger.Warn("the gate cannot record uses, and refuses them", "error", err)
		}
		if err != nil {
			// The batch may land yet. A fresh subject keeps it from breaking the links of the next.
			run++
		}
		prev = hash
		healthy = err == nil
	}
}

func (r *recorder) store(b *batch, run int, prev string) (hash string, err error) {
	defer func() { b.finish(err) }()
	if err := b.done.Err(); err != nil {
		return "", err
	}
	// The content comes first, so that the log never vouches for a part that was not stored.
	now := events.Now()
	for _, part := range b.parts {
		if err := r.ledger.AwaitWritable(b.done); err != nil {
			return "", err
		}
		part.At = now
		vouched, err := r.recordings.put(b.done, part)
		if err != nil {
			return "", err
		}
		b.Parts = append(b.Parts, vouched)
	}
	m, err := r.signer.Seal(events.Event{
		Subject: r.ledger.GateSubject(r.name + strconv.Itoa(run)), At: now, Actor: string(events.Gate), Prev: prev,
		Data: b.GrantUsed,
	})
	if err != nil {
		return "", err
	}
	seq, err := r.ledger.AppendBatch(b.done, m)
	if err != nil {
		return "", err
	}
	b.storedBytes = uint64(len(m.Body) + messageOverhead)
	r.space.Grow(b.storedBytes)
	r.countCallers(b)
	b.seq.Store(seq)
	return m.Hash(), nil
}
