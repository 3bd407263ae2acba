package relay

import (
	"time"

	"github.com/breakglass/breakglass/internal/base/refusal"
)

func (s *Server) add(c *Conn) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.serving.Err() != nil {
		return ErrStopping
	}
	if !s.stillAllows(c) {
		return refusal.New(refusal.Unavailable, "the target's settings have just changed; connect again")
	}
	// A grant may have only a part of a gate's connections, so that another can still get in.
	maxPerGrant, maxConnections := s.Budget.Relayed/4, s.Budget.Relayed
	if len(s.connections[c.TokenRef]) >= maxPerGrant || s.count >= maxConnections {
		return refusal.New(refusal.RateLimited, "a gate allows %d connections for one grant, and %d in total; close some", maxPerGrant, maxConnections)
	}
	if s.connections[c.TokenRef] == nil {
		s.connections[c.TokenRef] = map[*Conn]bool{}
	}
	s.connections[c.TokenRef][c] = true
	s.count++
	return nil
}

func (s *Server) remove(c *Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.count--
	delete(s.connections[c.TokenRef], c)
	if len(s.connections[c.TokenRef]) == 0 {
		delete(s.connections, c.TokenRef)
	}
}

// targetsInUse names those that an active grant has used. The log learns of this gate's own a moment late.
func (s *Server) targetsInUse() map[string]bool {
	inUse := map[string]bool{}
	for _, name := range s.Gate.TargetsInUse() {
		inUse[name] = true
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, connections := range s.connections {
		for c := range connections {
			inUse[c.shared.Target] = true
		}
	}
	return inUse
}

// watchTokens ends the connections of tokens that have stopped working. It looks whenever the gate has read an event.
// It also looks by the clock, to notice an expiry or a log that has been unavailable for too long.
func (s *Server) watchTokens() {
	clock := time.NewTicker(100 * time.Millisecond)
	defer clock.Stop()
	for s.serving.Err() == nil {
		changed := s.Gate.Changed()
		s.endDeadTokens()
		select {
		case <-changed:
		case <-clock.C:
		case <-s.serving.Done():
		}
	}
}

func (s *Server) endDeadTokens() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for ref, connections := range s.connections {
		why := s.Gate.CheckCached(ref)
		if why == nil && s.Gate.UnavailableFor() > MaxLogWait {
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

// endAll is needed for HTTP requests, whose contexts do not descend from the gate's.
func (s *Server) endAll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, connections := range s.connections {
		for c := range connections {
			c.end(ErrStopping)
		}
	}
}
