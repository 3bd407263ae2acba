package postgres

import (
	"slices"
	"strings"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/sqltext"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

// A transaction follows the server's transaction from its command tags, its errors and the status in ReadyForQuery,
// and works out what became of each write. The SQL supplies only what the server does not say, such as the name of
// a savepoint. Whenever that is in doubt, so is the outcome.
type transaction struct {
	// inBlock is true only if the server is certain to be between a BEGIN and its end.
	inBlock bool
	// failed is set from an error until the next ReadyForQuery.
	failed bool
	// lost is set once a statement whose text was unclear has controlled the transaction, until the server is idle.
	// Even its tag cannot be trusted: a COMMIT that EXECUTE runs takes effect only at the end of its message.
	lost bool
	// pending are the statements that may have written since the transaction began, oldest first.
	pending    []pendingWrite
	savepoints []savepoint
	// The first maybeUndone of pending may already have been rolled back, and the first maybeKept may have been committed.
	maybeUndone, maybeKept int

	// current is the message that the server is answering.
	current message
	decided sqlrecord.Decided
}

type pendingWrite struct {
	*sqlrecord.Write
	// runsLater marks a cursor or a portal. It may run after a savepoint that is then rolled back.
	runsLater bool
}

type savepoint struct {
	name string
	// pending is how many writes came before it.
	pending int
}

// A message is what one step has the server run.
type message struct {
	// write is nil if none of it may write.
	write *sqlrecord.Write
	// commands have yet to complete. If opaque is set, nobody knows how many there are.
	commands []sqltext.Command
	opaque   bool
	// endsInSync is set in the extended protocol, where the Sync commits and can still fail after the last tag.
	endsInSync bool
}

func (t *transaction) begin(m message) {
	t.current = m
	if m.write != nil {
		m.write.Hold()
	}
}

// next takes the command that has just completed or failed. It reports false if none was expected.
func (t *transaction) next() (c sqltext.Command, expected bool) {
	m := &t.current
	if len(m.commands) == 0 {
		return sqltext.Command{Kind: sqltext.Unknown, Write: true}, m.opaque
	}
	c, m.commands = m.commands[0], m.commands[1:]
	return c, true
}

var controlTags = []string{"BEGIN", "START TRANSACTION", "COMMIT", "PREPARE TRANSACTION", "ROLLBACK", "SAVEPOINT", "RELEASE"}

// complete takes a command tag.
func (t *transaction) complete(tag string) {
	c, _ := t.next()
	if c.Kind == sqltext.Unknown && slices.Contains(controlTags, tag) {
		t.lost = true
		t.add(c, false)
		return
	}
	if c.Kind == sqltext.TwoPhase { // outside a transaction block, it commits and yet answers ROLLBACK
		t.add(c, false)
		t.end(events.TransactionUnknown)
		return
	}
	switch tag {
	case "BEGIN", "START TRANSACTION":
		t.inBlock = true
	case "COMMIT":
		t.end(events.Committed)
	case "ROLLBACK": // also the answer to ROLLBACK TO, and to COMMIT in a transaction that has failed
		if c.Kind == sqltext.Ending {
			t.end(events.RolledBack)
		} else {
			t.rollBackTo(c.Savepoint)
		}
	case "SAVEPOINT":
		if c.Savepoint == "" { // it may hide any earlier one
			t.savepoints = nil
		} else {
			t.savepoints = append(t.savepoints, savepoint{c.Savepoint, len(t.pending)})
		}
	case "RELEASE":
		t.savepoints = t.savepoints[:max(t.find(c.Savepoint), 0)]
	default:
		t.add(c, c.Kind == sqltext.Cursor || tag == "DECLARE CURSOR")
		t.allowFor(kindOf(c, tag))
	}
}

// leaveOpen takes a statement that has been bound or suspended, and may run on later.
func (t *transaction) leaveOpen() {
	c, _ := t.next()
	t.add(c, true)
}

// kindOf goes by the tag, where the text did not show what kind of statement it was.
func kindOf(c sqltext.Command, tag string) sqltext.Kind {
	verb, _, _ := strings.Cut(tag, " ")
	switch {
	case c.Kind != sqltext.Unknown:
		return c.Kind
	case verb == "CALL" || verb == "DO":
		return sqltext.Procedure
	case slices.Contains([]string{"SELECT", "INSERT", "UPDATE", "DELETE", "MERGE", "COPY", "FETCH"}, verb):
		return sqltext.Ordinary
	}
	return sqltext.Maintenance
}

// allowFor notes what a statement that has run may have done to the transaction without saying so.
func (t *transaction) allowFor(k sqltext.Kind) {
	switch {
	case t.inBlock:
	case k == sqltext.Maintenance:
		t.maybeKept = len(t.pending)
	case k == sqltext.Procedure || k == sqltext.Unknown:
		t.maybeKept, t.maybeUndone = len(t.pending), len(t.pending)
	}
}

// fail takes an error's SQLSTATE. The rest of the message is skipped.
func (t *transaction) fail(code string) {
	t.failed = true
	c, expected := t.next()
	// These come from a pooler, or from a server in trouble, and say nothing of how far the statement got.
	unexplained := slices.Contains([]string{"08", "58", "XX", "??"}, code[:2])
	interrupted := strings.HasPrefix(code, operatorIntervention)
	if !expected { // the error came between statements, or while committing
		if !t.inBlock && (unexplained || interrupted || !t.current.endsInSync) {
			t.maybeKept = len(t.pending)
		}
		return
	}
	before := len(t.pending)
	t.add(c, false)
	t.allowFor(c.Kind)
	mayHaveCommitted := mayCommit(c)
	if (mayHaveCommitted && interrupted) || (unexplained && (mayHaveCommitted || !t.inBlock)) {
		t.maybeKept = len(t.pending)
	}
	t.settleFrom(before, events.RolledBack)
	t.skipRest(events.RolledBack)
}

// ready takes the status in a ReadyForQuery.
func (t *transaction) ready(status byte) {
	switch {
	case status != 'I':
		t.inBlock = true
	case t.failed:
		t.end(events.RolledBack)
	default:
		t.end(events.Committed)
	}
	t.failed, t.lost = false, t.lost && status != 'I'
}

// endMessage is called once the server has answered all of the current message.
func (t *transaction) endMessage() {
	t.skipRest(events.TransactionUnknown) // there is a rest only if the server split the text differently
	if w := t.current.write; w != nil {
		t.decided.Release(w)
	}
	t.current = message{}
}

// disconnect is called when the connection has closed, which rolls back whatever the server had not committed.
// If it was still working on a message, it may have committed without getting to say so.
func (t *transaction) disconnect(working bool) {
	outcome := events.RolledBack
	if working && !t.failed && (t.lost || t.couldCommit()) {
		outcome = events.TransactionUnknown
	}
	if t.current.opaque && working && !t.failed {
		t.current.commands = []sqltext.Command{{Write: true}}
	}
	t.skipRest(outcome)
	t.end(outcome)
	t.endMessage()
}

func (t *transaction) couldCommit() bool {
	return !t.inBlock || t.current.opaque || slices.ContainsFunc(t.current.commands, mayCommit)
}

func mayCommit(c sqltext.Command) bool {
	return c.Kind == sqltext.Ending || c.Kind == sqltext.TwoPhase || c.Kind == sqltext.Unknown
}

func (t *transaction) add(c sqltext.Command, runsLater bool) {
	if w := t.current.write; w != nil && c.Write {
		w.Hold()
		t.pending = append(t.pending, pendingWrite{w, runsLater})
	}
}

// skipRest gives an outcome to the writes of the current message that have not completed.
func (t *transaction) skipRest(outcome events.TransactionOutcome) {
	m := &t.current
	if m.write != nil && slices.ContainsFunc(m.commands, func(c sqltext.Command) bool { return c.Write }) {
		m.write.Note(outcome)
	}
	m.commands = nil
}

// find returns the index of the newest savepoint with this name, or -1.
func (t *transaction) find(name string) int {
	for i, s := range slices.Backward(t.savepoints) {
		if s.name == name {
			return i
		}
	}
	return -1
}

func (t *transaction) rollBackTo(name string) {
	i := t.find(name)
	if i < 0 { // its name was unclear, so any of the transaction may have been undone
		t.savepoints, t.maybeUndone = nil, len(t.pending)
		return
	}
	t.savepoints = t.savepoints[:i+1]
	t.settleFrom(t.savepoints[i].pending, events.RolledBack)
}

func (t *transaction) end(outcome events.TransactionOutcome) {
	t.settleFrom(0, outcome)
	t.inBlock, t.savepoints, t.pending = false, nil, nil
}

// settleFrom gives an outcome to the pending writes from an index on, unless something else may have become of them.
func (t *transaction) settleFrom(from int, outcome events.TransactionOutcome) {
	for i := from; i < len(t.pending); i++ {
		p := t.pending[i]
		mayBeUndone, mayBeKept := i < t.maybeUndone || p.runsLater, i < t.maybeKept
		if t.lost || (outcome == events.Committed && mayBeUndone) || (outcome == events.RolledBack && mayBeKept) {
			p.Note(events.TransactionUnknown)
		} else {
			p.Note(outcome)
		}
		t.decided.Release(p.Write)
	}
	t.pending, t.maybeUndone, t.maybeKept = t.pending[:from], min(t.maybeUndone, from), min(t.maybeKept, from)
}
