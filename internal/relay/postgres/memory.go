package postgres

import (
	"strings"

	"github.com/jackc/pgx/v5/pgproto3"
)

// heldBytes returns how much of the client's the connection keeps between two messages.
func (s *conn) heldBytes() int {
	held := s.preparedBytes + 2*s.queued.size + s.queued.logSize // a step also keeps what it has decoded
	if s.draft != nil {
		held += len(s.draft.wire)
	}
	if s.sent != nil {
		held += s.sent.parse.size()
	}
	return held
}

// preparedSize allows for the parameters' types twice: as the client gave them, and as the server describes them.
func preparedSize(m *pgproto3.Parse) int {
	const overhead = 256
	return len(m.Name) + len(m.Query) + 8*len(m.ParameterOIDs) + 4*strings.Count(m.Query, "$") + overhead
}

// reserveToKeep waits for room for a named statement. An unnamed one needs none, since it replaces the last.
func (s *conn) reserveToKeep(m pgproto3.FrontendMessage) error {
	if parse, ok := m.(*pgproto3.Parse); ok && parse.Name != "" {
		return s.relayConn.Reserve(s.heldBytes() + preparedSize(parse))
	}
	return nil
}

func (p *prepared) size() int {
	if p == nil {
		return 0
	}
	return p.bytes
}

// forgetDeallocated is for a step that has succeeded. A statement that the server still has must stay known, or the
// passwords among its parameters would be recorded.
func (s *conn) forgetDeallocated(st *step) {
	for _, name := range st.deallocates.Names {
		s.forget(name)
	}
	if st.deallocates.All {
		for name := range s.statements {
			if name != "" {
				s.forget(name)
			}
		}
	}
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
