package postgres

// heldBytes returns how much of the client's the connection keeps between two messages.
func (s *conn) heldBytes() int {
	held := s.preparedBytes
	if s.draft != nil {
		held += len(s.draft.wire)
	}
	if s.sent != nil {
		held += s.sent.parse.size()
	}
	return held
}

// reserveFor waits for room to read a message. A short one that prepares nothing always has room, so that a client
// whose share is full can still end its transaction, or close its prepared statements.
func (s *conn) reserveFor(h header) error {
	const short = 4 << 10
	if h.size <= short && h.kind != 'P' {
		return nil
	}
	return s.relayConn.Reserve(s.heldBytes() + h.size)
}

func (p *prepared) size() int {
	const overhead = 256
	if p == nil {
		return 0
	}
	return len(p.Name) + len(p.Query) + overhead
}

func (s *conn) remember(p *prepared) {
	s.forget(nameOf(p.Name))
	s.statements[nameOf(p.Name)] = p
	s.preparedBytes += p.size()
}

func (s *conn) forget(name string) {
	s.preparedBytes -= s.statements[name].size()
	delete(s.statements, name)
}
