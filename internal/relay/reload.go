package relay

import (
	"net"

	"github.com/breakglass/breakglass/internal/base/setting"
)

// ErrTargetChanged ends a connection that its target no longer allows after a reload.
const ErrTargetChanged EndReason = "the target was removed, or its settings no longer allow this connection"

// SetTargets replaces the targets. New connections get the new settings, and open ones go on unless those forbid them.
// It closes each listener that no target has any longer.
func (s *Server) SetTargets(targets []Target) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.serving.Err() != nil {
		return
	}
	before, byListener := s.targets, map[net.Listener][]*Target{}
	s.targets = map[setting.Name]*Target{}
	for _, t := range targets {
		s.targets[t.Name], byListener[t.Listener] = &t, append(byListener[t.Listener], &t)
		s.open.WithLabelValues(string(t.Name))
		s.panics.WithLabelValues(string(t.Name))
	}
	for name := range before {
		if s.targets[name] == nil {
			s.open.DeleteLabelValues(string(name))
		}
	}
	s.setListeners(byListener)
	for _, connections := range s.connections {
		for c := range connections {
			if !s.stillAllows(c) {
				c.end(ErrTargetChanged)
			}
		}
	}
}

func (s *Server) setListeners(wanted map[net.Listener][]*Target) {
	for socket, l := range s.listeners {
		if wanted[socket] == nil {
			l.close()
			delete(s.listeners, socket)
		}
	}
	for socket, targets := range wanted {
		if l := s.listeners[socket]; l != nil {
			l.roster.Store(newRoster(targets, l.roster.Load()))
			continue
		}
		s.listeners[socket] = s.newListener(socket, newRoster(targets, nil))
		s.running.Go(s.listeners[socket].run)
	}
}

// stillAllows needs s.mu.
func (s *Server) stillAllows(c *Conn) bool {
	was, now := c.target, s.targets[c.target.Name]
	if now == was {
		return true
	}
	if now == nil || now.Kind != was.Kind || now.JumpHost != was.JumpHost || !c.Grant.Opens(string(now.Scope)) {
		return false
	}
	return now.Provider.Reaches(c.shared.Host) == was.Provider.Reaches(c.shared.Host)
}
