package mysql

import (
	"cmp"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/sqltext"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

// An exchange is one command and its answer.
type exchange struct {
	// payloads are what the server is sent. Only the last has an answer, which readAnswer relays. That is nil if it has none.
	payloads   [][]byte
	readAnswer func(*answer) error
	// permit is nil unless it is a statement, and write unless that may write.
	permit *relay.Permit
	write  *sqlrecord.Write

	// These are for whoever stops it. A statement that stands alone can be interrupted, and then says that it failed.
	sentAt                 time.Time
	standsAlone, mayCommit bool
	// done is closed once its answer has been read.
	done chan struct{}

	status events.ResultStatus
	tags   sqlrecord.Tags
}

func newExchange(readAnswer func(*answer) error, payloads ...[]byte) *exchange {
	return &exchange{payloads: payloads, readAnswer: readAnswer, done: make(chan struct{})}
}

// pass relays a command that is no statement. It goes under the connection's permit, and so after a fresh check with the log.
func (s *conn) pass(command []byte, readAnswer func(*answer) error) error {
	return s.exchange(s.connected, newExchange(readAnswer, command), message{})
}

// runStatement records a statement, and only then sends it.
func (s *conn) runStatement(record *sqlrecord.Statement, read sqltext.MySQLStatement, x *exchange) (err error) {
	action := record.Action(s.nextRequestID())
	x.permit, err = s.relayConn.Authorize(action, &relay.Content{Recording: s.recording, Lines: record.Line(action)})
	if err != nil {
		return err
	}
	if action.Write {
		x.write = &sqlrecord.Write{Permit: x.permit}
	}
	var m message
	if !record.OnlyPrepared {
		m = message{write: x.write, commands: read.Commands, opaque: read.Opaque}
		if read.MayChangeMode {
			s.mode = sqltext.MySQLMode{}
		}
	}
	return s.exchange(x.permit, x, m)
}

func (s *conn) exchange(permit *relay.Permit, x *exchange, m message) error {
	x.standsAlone = !m.opaque && len(m.commands) <= 1
	x.mayCommit = s.transaction.mayCommit(m)
	isSent := false
	err := s.server.Forward(permit, func(upstream *server) error {
		x.sentAt = time.Now()
		if err := s.setRunning(x); err != nil {
			return err
		}
		isSent = true
		s.transaction.begin(m)
		for _, payload := range x.payloads {
			if err := upstream.begin(payload); err != nil {
				return err
			}
		}
		return nil
	})
	x.payloads = nil
	if !isSent {
		s.recordUnsent(x, err)
		return err
	}
	return s.relayAnswer(x) // even after a failed write, since the server may have said why
}

func (s *conn) recordUnsent(x *exchange, why error) {
	if x.permit == nil {
		return
	}
	result := relay.NotSent(why)
	if x.write != nil {
		result.Transaction = events.RolledBack
	}
	x.permit.Finish(result)
}

// relayAnswer leaves x running if the server goes before it has answered.
func (s *conn) relayAnswer(x *exchange) error {
	x.status = events.ResultOK
	a := &answer{conn: s, exchange: x}
	if err := a.relay(); err != nil {
		return err // x is not done, since the server may still be at work
	}
	status, unknown := s.transaction.status, error(nil)
	if a.failure != 0 && s.transaction.needsStatus() {
		status, unknown = s.server.WithoutPermit().ping()
	}
	close(x.done)
	_ = s.setRunning(nil) // that cannot fail
	if a.failure != 0 {
		s.transaction.fail(a.failure, status, unknown == nil)
	}
	s.transaction.endMessage()
	s.recordResult(x)
	return nil
}

// recordResult also records the earlier writes whose transaction x ended.
func (s *conn) recordResult(x *exchange) {
	if x.permit != nil {
		x.permit.Finish(relay.Result{Status: x.status, Text: cmp.Or(x.tags.String(), "done"), Transaction: s.transaction.decided.Take(x.write)})
	}
	s.transaction.decided.Report(s.recording)
}
