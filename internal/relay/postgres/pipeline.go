package postgres

import (
	"net"
	"regexp"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/sqltext"
	"github.com/breakglass/breakglass/internal/relay"
)

// maxPipelineSize keeps a pipeline's memory, and the time for which it holds up other grants' records, small.
const maxPipelineSize = 256 << 10

// A pipeline is steps that are recorded with one write, and sent without waiting for each other's answers.
// None of them can commit: they have no Sync, and only queries and changes of rows. So if the grant ends while they
// are in the server's buffer, whatever they have done is rolled back.
type pipeline struct {
	steps         []*step
	size, logSize int
}

var queryOrRowChange = regexp.MustCompile(`(?i)^\s*(?:select|insert|update|delete|merge|with|values)\b`)

// mayGoAhead reports whether st runs one whole statement that can neither commit, nor change how a later message is read.
func (st *step) mayGoAhead() bool {
	if st.bind == nil || !st.executes || st.synced || st.mayCopy || st.size() > maxPipelineSize {
		return false
	}
	read := st.statement
	return len(read.Commands) == 1 && read.Commands[0].Kind == sqltext.Ordinary && len(read.Prepares) == 0 && queryOrRowChange.MatchString(read.Shape)
}

// size counts the text too, since each run of a prepared statement is recorded with all of it.
func (st *step) size() int { return len(st.wire) + len(st.statement.Text) }

// endDraft is called when next cannot join the draft. It queues that if another statement follows, and otherwise sends it.
func (s *conn) endDraft(next pgproto3.FrontendMessage) error {
	_, parses := next.(*pgproto3.Parse)
	_, binds := next.(*pgproto3.Bind)
	st := s.draft
	if !st.mayGoAhead() || (!parses && !binds) {
		return s.sendDraft()
	}
	logSize := s.relayConn.LogSize(st.statement.Shape)
	if s.queued.size+st.size() > maxPipelineSize || s.queued.logSize+logSize > relay.MaxLogSize {
		if err := s.sendQueued(); err != nil || s.skipping {
			return err
		}
	}
	s.queued = pipeline{append(s.queued.steps, st), s.queued.size + st.size(), s.queued.logSize + logSize}
	s.draft, s.unreported = nil, true
	return nil
}

// needsAnswers reports whether m can be read only once the queued steps have been answered.
func (s *conn) needsAnswers(m pgproto3.FrontendMessage) bool {
	switch m := m.(type) {
	case *pgproto3.Parse:
		return false
	case *pgproto3.Bind:
		isInDraft := s.draft != nil && s.draft.parse != nil && s.draft.parse.Name == m.PreparedStatement
		return !isInDraft && s.queued.prepares(m.PreparedStatement)
	case *pgproto3.Describe:
		return m.ObjectType != 'P' || s.draft == nil
	case *pgproto3.Execute:
		return s.draft == nil
	}
	return true
}

func (p *pipeline) prepares(name string) bool {
	for _, st := range p.steps {
		if st.parse != nil && nameOf(st.parse.Name) == nameOf(name) {
			return true
		}
	}
	return false
}

// sendQueued records and sends the queued steps, and waits for their answers. If one fails, the draft is dropped,
// as the server would have skipped it.
func (s *conn) sendQueued() error {
	steps := s.queued.steps
	if len(steps) == 0 {
		return nil
	}
	s.queued = pipeline{}
	var lines, wire []byte
	actions := make([]relay.Action, len(steps))
	for i, st := range steps {
		actions[i] = st.statement.record.Action(s.nextRequestID())
		lines, wire = append(lines, st.statement.record.Line(actions[i])...), append(wire, st.wire...)
		if i > 0 {
			steps[i-1].next = st
		}
	}
	permits, err := s.relayConn.AuthorizeAll(actions, &relay.Content{Recording: s.recording, Lines: lines})
	for i, st := range steps {
		if err == nil {
			st.permit = permits[i]
		}
		s.noteRecorded(st, actions[i])
		st.wire, st.isAhead = nil, true
	}
	steps[0].wire = wire
	if err == nil {
		err = s.server.ForwardAll(permits, func(server net.Conn) error { return s.start(steps[0], server) })
	}
	if err != nil {
		if s.sent != steps[0] {
			s.finishUnrun(steps[0], relay.NotSent(err))
		}
		return err
	}
	_, err = s.awaitTurn()
	if s.skipping {
		s.draft = nil
	}
	return err
}

// skipped is the result of a step that the server passed over.
var skipped = relay.Result{Status: events.ResultCut, Text: "not run: an earlier statement failed"}

// finishUnrun gives a result to st and the steps after it, none of which can have a lasting effect.
func (s *conn) finishUnrun(st *step, result relay.Result) {
	for ; st != nil; st = st.next {
		result.Transaction = ""
		if st.message.write != nil {
			result.Transaction = events.RolledBack
		}
		s.finish(st, result)
	}
}
