package postgres

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/sqltext"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

// ownStatement is the name under which a named statement is prepared again for each run. Code in the server can give the client's
// name to another statement without the relay's knowing. Nothing runs between this one's Parse and its Bind.
const ownStatement = "breakglass"

// requests is the state of the goroutine that relays them.
type requests struct {
	// draft is being gathered. sent is the first of those that last went to the server, until their answers have been taken in.
	draft, sent *step
	// queued come before the draft, and wait to be sent together.
	queued pipeline
	// lastRead saves reading the same text again for each row of a batch.
	lastRead   readText
	statements map[string]*prepared
	// preparedBytes is about how much memory those take.
	preparedBytes int
	count         int
	// skipping follows an error, after which the server passes over all until a Sync.
	skipping bool
	// unreported means that something has run since the server last reported its settings.
	unreported bool
	// portalMayWrite is set once a write has been bound, and not run in the same step.
	portalMayWrite bool
	// mayHaveWritten is set once anything that may write has been run or prepared.
	mayHaveWritten bool
}

// A prepared is a statement that the server has taken.
type prepared struct {
	*pgproto3.Parse
	asRead statement
	// types are those of its parameters, as far as they are known.
	types []uint32
	// bytes is about how much memory it takes.
	bytes int
}

func (s *conn) relayRequests() error {
	for {
		if s.in.Buffered() == 0 { // nothing more may be coming
			if err := s.sendQueued(); err != nil {
				return err
			}
		}
		s.relayConn.Holds(s.heldBytes())
		h, err := s.in.peek()
		if err != nil {
			return err
		}
		copying, err := s.awaitTurn()
		switch {
		case err != nil:
		case copying:
			err = s.relayCopy(s.sent)
		case h.kind == 'd' || h.kind == 'c' || h.kind == 'f':
			err = s.in.skip(h) // the rest of a COPY that has failed
		case h.size > sqlrecord.MaxMessage:
			err = s.refuseUnread(h, fmt.Errorf("its size is %s, and the limit is %s; use COPY for bulk data", text.Size(uint64(h.size)), text.Size(sqlrecord.MaxMessage)))
		default:
			err = s.relayMessage(h)
		}
		if err != nil {
			return err
		}
	}
}

func (s *conn) nextRequestID() string {
	s.count++
	return strconv.Itoa(s.count)
}

// awaitTurn returns once the server has answered the last step, or wants its rows.
func (s *conn) awaitTurn() (copying bool, err error) {
	st := s.sent
	if st == nil {
		return false, nil
	}
	stopWatching := sqlrecord.WatchForDisconnect(s.relayConn, s.client, s.in.Reader)
	select {
	case <-st.copyIn:
		copying = true
	case <-s.ctx.Done():
	case <-st.last().done:
	}
	stopWatching() // which may lift the deadline that the connection's end has set
	if err := context.Cause(s.ctx); err != nil || copying {
		return copying, err
	}
	for s.takeIn(st); st.next != nil && !st.failed; {
		st = st.next
		s.takeIn(st)
	}
	s.sent = nil
	return false, nil
}

// takeIn notes what the server's answer to a step means for the messages that follow.
func (s *conn) takeIn(st *step) {
	if !st.failed {
		s.forgetDeallocated(st)
	}
	if st.parse != nil && st.parse.Name == "" { // the server drops the last one, even if this one fails
		s.forget("")
	}
	if st.parsed {
		s.remember(st.parse)
	}
	s.skipping = st.failed && !st.synced
	s.unreported = !st.synced && (s.unreported || st.bound || st.executes)
}

func nameOf(statement string) string { return statement[:min(len(statement), sqltext.MaxName)] }

func (s *conn) relayMessage(h header) error {
	if err := sqlrecord.ReserveToRead(s.relayConn, s.heldBytes(), h.size); refusal.CodeOf(err) == refusal.RateLimited {
		return s.refuseUnread(h, err)
	} else if err != nil {
		return err
	}
	encoded, err := s.in.read(h)
	if err != nil {
		return err
	}
	m, err := decode(encoded)
	if err != nil {
		return err
	}
	if s.draft != nil && !s.draft.takes(m) {
		if err := s.endDraft(m); err != nil {
			return err
		}
	}
	if s.needsAnswers(m) {
		if err := s.sendQueued(); err != nil {
			return err
		}
	}
	switch m.(type) {
	case *pgproto3.Terminate:
		return relay.ErrClientLeft
	case *pgproto3.Flush: // every step ends with one
		return nil
	case *pgproto3.Sync:
	default:
		if s.skipping {
			return nil
		}
	}
	if err := s.reserveToKeep(m); refusal.CodeOf(err) == refusal.RateLimited {
		return s.refuse(h.kind, "[over the memory quota]", err)
	} else if err != nil {
		return err
	}
	if s.draft == nil {
		s.draft = newStep()
	}
	if err := s.gather(s.draft, m); err != nil {
		if _, unclear := errors.AsType[sqltext.UnclearPassword](err); unclear {
			return s.refuse(h.kind, "[unclear]", err)
		}
		return err
	}
	// During a COPY the server passes over a Sync, unless the COPY has failed by then. So it is not sent one until that is known.
	if !s.draft.synced && (!s.draft.executes || !s.draft.mayCopy) {
		return nil
	}
	if err := s.sendQueued(); err != nil || s.draft == nil {
		return err
	}
	return s.send()
}

// sendDraft sends what has been gathered, if anything, and waits for the answer. That cannot be a request for rows,
// since a step that may copy is sent as soon as it is complete.
func (s *conn) sendDraft() error {
	if err := s.sendQueued(); err != nil || s.draft == nil || len(s.draft.expected) == 0 {
		return err
	}
	if err := s.send(); err != nil {
		return err
	}
	_, err := s.awaitTurn()
	return err
}

// gather adds a message to a step. After an error, it has added nothing.
func (s *conn) gather(st *step, m pgproto3.FrontendMessage) (err error) {
	switch m := m.(type) {
	case *pgproto3.Query:
		st.statement, err = s.readSQL(m.String, true)
		if err != nil {
			return err
		}
		st.isSimple, st.synced, st.executes, st.mayCopy = true, true, true, true
		st.add(m, expectedReply{kinds: "Z"})
	case *pgproto3.FunctionCall:
		st.statement, st.synced, st.executes = s.functionCall(m), true, true
		st.add(m, expectedReply{kinds: "Z"})
	case *pgproto3.Parse:
		st.statement, err = s.readSQL(m.Query, false)
		if err != nil {
			return err
		}
		st.parse = &prepared{m, *st.statement, m.ParameterOIDs, preparedSize(m)}
		st.statement.record.OnlyPrepared = true
		st.add(m, expectedReply{kinds: "1"})
	case *pgproto3.Bind:
		return s.gatherBind(st, m)
	case *pgproto3.Execute:
		if st.bind == nil {
			st.statement, st.mayCopy = s.byName("FETCH FROM", m.Portal, s.portalMayWrite), true
		}
		st.executes = true
		st.add(m, expectedReply{kinds: "CIs"})
	case *pgproto3.Describe:
		a := expectedReply{kinds: "Tn"}
		if m.ObjectType == 'S' {
			a.describes = s.find(st, m.Name)
		}
		st.add(m, a)
	case *pgproto3.Close:
		if m.ObjectType == 'S' {
			s.forget(nameOf(m.Name))
		}
		st.add(m, expectedReply{kinds: "3"})
	case *pgproto3.Sync:
		st.synced = true
		st.add(m, expectedReply{kinds: "Z"})
	}
	return err
}

func (s *conn) find(st *step, name string) *prepared {
	if st.parse != nil && st.parse.Name == name {
		return st.parse
	}
	return s.statements[nameOf(name)]
}

func (s *conn) gatherBind(st *step, m *pgproto3.Bind) error {
	p := s.find(st, m.PreparedStatement)
	switch {
	case p == nil: // SQL made it, in a statement that is on record
		st.statement = s.byName("EXECUTE", m.PreparedStatement, true)
		p = new(prepared)
	case p == st.parse || p.Name == "":
		st.statement = new(p.asRead)
	default:
		read, err := s.readSQL(p.Query, false)
		if err != nil {
			return err
		}
		st.statement = read
		// Describing the client's own keeps its errors: that it is gone, or that its columns have changed.
		st.add(&pgproto3.Describe{ObjectType: 'S', Name: p.Name}, expectedReply{kinds: "Tn", own: true})
		st.add(&pgproto3.Close{ObjectType: 'S', Name: ownStatement}, expectedReply{kinds: "3", own: true})
		st.add(&pgproto3.Parse{Name: ownStatement, Query: p.Query, ParameterOIDs: p.types}, expectedReply{kinds: "1", own: true})
		m.PreparedStatement = ownStatement
	}
	st.statement.setParameters(m.Parameters, m.ParameterFormatCodes, p.types)
	st.bind, st.mayCopy = m, st.statement.Copies
	st.add(m, expectedReply{kinds: "2"})
	return nil
}

// send gives the draft to the server. A draft with a statement is first recorded as a use.
// Any other goes under the connection's permit, and so after a fresh check with the log.
func (s *conn) send() (err error) {
	st, permit := s.draft, s.connected
	s.draft, st.message.endsInSync = nil, true
	if st.statement != nil {
		err = s.authorize(st)
		permit = st.permit
	}
	if err == nil {
		err = s.server.Forward(permit, func(server net.Conn) error { return s.start(st, server) })
	}
	if err != nil && s.sent != st && st.requestID != "" {
		s.finishUnrun(st, relay.NotSent(err))
	}
	return err
}

func (s *conn) start(st *step, server net.Conn) error {
	s.waitingForLog.Store(false)
	if err := s.markRunning(st); err != nil {
		return err
	}
	wire := st.wire
	st.wire, s.sent = nil, st
	if !st.synced {
		wire = append(wire, encode(&pgproto3.Flush{})...)
	}
	return writeToServer(server, wire)
}

// markRunning fails if the connection has ended, so [conn.stop] knows of every step that is sent.
func (s *conn) markRunning(st *step) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := context.Cause(s.ctx); err != nil {
		return err
	}
	s.running = st
	return nil
}

func writeToServer(server net.Conn, b []byte) error {
	if _, err := server.Write(b); err != nil {
		return sqlrecord.ErrServerLeft
	}
	return nil
}

func (s *conn) authorize(st *step) (err error) {
	action := st.statement.record.Action(s.nextRequestID())
	st.permit, err = s.relayConn.Authorize(action, &relay.Content{Recording: s.recording, Lines: st.statement.record.Line(action)})
	s.noteRecorded(st, action)
	return err
}

// noteRecorded readies a step for its answer. The step has a permit unless it was refused.
func (s *conn) noteRecorded(st *step, action relay.Action) {
	statement := st.statement
	for _, name := range statement.Prepares {
		s.forget(name)
	}
	if st.executes {
		st.deallocates = statement.Deallocates
	}
	s.portalMayWrite = s.portalMayWrite || (st.bind != nil && !st.executes && statement.Write)
	s.mayHaveWritten = s.mayHaveWritten || statement.Write
	st.requestID = action.RequestID
	if !statement.record.OnlyPrepared {
		st.message = message{commands: statement.Commands, opaque: statement.Opaque, endsInSync: !st.isSimple}
	}
	if st.permit != nil && action.Write {
		st.message.write = &sqlrecord.Write{Permit: st.permit}
	}
	st.statement, st.bound, st.bind = nil, st.bind != nil, nil // or an idle connection would keep its last statement's memory
}
