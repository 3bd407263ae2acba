package relay

import (
	"time"

	"github.com/breakglass/breakglass/internal/base/refusal"
)

// A grant may have only a part of a gate's connections, so that another can still get in.
const maxPerGrant, maxConnections = 1024, 4096

func (r *server) add(c *Conn) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.serving.Err() != nil {
		return ErrStopping
	}
	if len(r.connections[c.TokenRef]) >= maxPerGrant || r.count >= maxConnections {
		return refusal.New(refusal.RateLimited, "a gate takes %d connections of one grant, and %d in all; close some", maxPerGrant, maxConnections)
	}
	if r.connections[c.TokenRef] == nil {
		r.connections[c.TokenRef] = map[*Conn]bool{}
	}
	r.connections[c.TokenRef][c] = true
	r.count++
	return nil
}

func (r *server) remove(c *Conn) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.count--
	delete(r.connections[c.TokenRef], c)
	if len(r.connections[c.TokenRef]) == 0 {
		delete(r.connections, c.TokenRef)
	}
}

// watch ends connections with their grant. It looks whenever the gate has read an event, and by the clock for expiry and silence.
func (r *server) watch() {
	clock := time.NewTicker(100 * time.Millisecond)
	defer clock.Stop()
	for r.serving.Err() == nil && len(r.Targets) > 0 {
		changed := r.Gate.Changed()
		r.endDeadTokens()
		select {
		case <-changed:
		case <-clock.C:
		case <-r.serving.Done():
		}
	}
}

func (r *server) endDeadTokens() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for pass, connections := range r.connections {
		why := r.Gate.CheckCached(pass)
		if why == nil && r.Gate.UnavailableFor() > MaxLogWait {
			why = errLogWaitExceeded
		}
		if why == nil {
			continue
		}
		for c := range connections {
			c.end(why)
		}
	}
}

// endAll is for the connections of requests, whose contexts do not descend from the gate's.
func (r *server) endAll() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, connections := range r.connections {
		for c := range connections {
			c.end(ErrStopping)
		}
	}
}
