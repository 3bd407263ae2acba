package budget

import (
	"context"
	"sync"
	"time"

	"github.com/breakglass/breakglass/internal/base/refusal"
)

// MaxWait is how long a holding waits for room. It is bounded, since two that each hold some may be waiting for each other.
const MaxWait = 10 * time.Second

var (
	errGrantShare = refusal.New(refusal.RateLimited,
		"the gate's memory quota is used up (%d MiB of one grant's statements and requests, %d MiB for all grants); send fewer large ones at once",
		GrantBytes>>20, AllGrantsBytes>>20)
	errWatchers = refusal.New(refusal.RateLimited, "this server allows %d watchers at once, and %d for one person; close one, or try again shortly", MaxWatchers, MaxWatchers/4)
	errReaders  = refusal.New(refusal.RateLimited, "this server allows %d readers of recordings or summaries at once, and %d for one person; close one, or try again shortly", MaxReaders, MaxReaders/2)
)

type pool struct {
	limit, ownerLimit int
	full              error

	mu      sync.Mutex
	used    int
	byOwner map[string]int
	// freed is closed when room is given back. It is nil while nobody waits.
	freed chan struct{}
}

func newPool(limit, ownerLimit int, full error) *pool {
	return &pool{limit: limit, ownerLimit: ownerLimit, full: full, byOwner: map[string]int{}}
}

// A Holding is what one connection or reader has taken of its share. Set it to 0 when that ends.
type Holding struct {
	pool  *pool
	owner string
	// size is guarded by the pool's lock.
	size int
}

// Reserve changes the holding's size. If it is to grow and there is no room, it waits, and after [MaxWait] it refuses.
// Whatever fits goes ahead, so a large holding that waits keeps no small one back.
func (h *Holding) Reserve(ctx context.Context, size int) error {
	freed := h.resizeIfRoom(size)
	if freed == nil {
		return nil
	}
	ctx, cancel := context.WithTimeoutCause(ctx, MaxWait, h.pool.full)
	defer cancel()
	for ; freed != nil; freed = h.resizeIfRoom(size) {
		select {
		case <-freed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}

// resizeIfRoom returns nil, or else a channel that is closed when there may be room.
func (h *Holding) resizeIfRoom(size int) <-chan struct{} {
	p := h.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	if more := size - h.size; more <= 0 || (p.used+more <= p.limit && p.byOwner[h.owner]+more <= p.ownerLimit) {
		h.resize(size)
		return nil
	}
	if p.freed == nil {
		p.freed = make(chan struct{})
	}
	return p.freed
}

// Set changes the holding's size without waiting. It is for memory that has been given back, or is in use already.
func (h *Holding) Set(size int) {
	h.pool.mu.Lock()
	defer h.pool.mu.Unlock()
	h.resize(size)
}

func (h *Holding) resize(size int) {
	p, more := h.pool, size-h.size
	if more == 0 {
		return
	}
	h.size = size
	p.used += more
	p.byOwner[h.owner] += more
	if p.byOwner[h.owner] == 0 {
		delete(p.byOwner, h.owner)
	}
	if more < 0 && p.freed != nil {
		close(p.freed)
		p.freed = nil
	}
}
