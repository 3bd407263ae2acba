package mysql

import (
	"maps"
	"slices"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/sqltext"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

// A transaction works out what became of each write, from the kind of each statement and the status that follows it.
// Whenever either leaves a doubt, the outcome is unknown.
type transaction struct {
	// areTransactional reports whether it is certain that every table with one of these names can be rolled back.
	areTransactional func(names []string) bool
	// status is the server's last.
	status uint16
	// pending are the statements that may have written in the open transaction, oldest first.
	pending    []pendingWrite
	savepoints []savepoint
	// current is the message that the server is answering.
	current message
	decided sqlrecord.Decided
}

type pendingWrite struct {
	*sqlrecord.Write
	names []string
}

type savepoint struct {
	name string
	// pending is how many writes came before it.
	pending int
}

// A message is what one command has the server run.
type message struct {
	// write is nil if none of it may write.
	write *sqlrecord.Write
	// commands have yet to complete. If opaque is set, others may follow them.
	commands []sqltext.MySQLCommand
	opaque   bool
}

func (t *transaction) begin(m message) {
	t.current = m
	if m.write != nil {
		m.write.Hold()
	}
}

// next takes the command that has just completed or failed.
func (t *transaction) next() (c sqltext.MySQLCommand) {
	switch m := &t.current; {
	case len(m.commands) > 0:
		c, m.commands = m.commands[0], m.commands[1:]
		return c
	case m.opaque:
		return sqltext.MySQLCommand{Write: true}
	}
	return sqltext.MySQLCommand{Kind: sqltext.MySQLOrdinary, Verb: "OK"} // a ping, or a comment after the last statement
}

// complete takes the end of a result, and returns the command that it belongs to.
func (t *transaction) complete(end ending) sqltext.MySQLCommand {
	c, isOpen := t.next(), end.status&inTransaction != 0
	t.status = end.status
	// A server warns when it could not roll everything back.
	undone := events.RolledBack
	if end.warnings > 0 {
		undone = events.TransactionUnknown
	}
	switch c.Kind {
	case sqltext.MySQLOrdinary:
		hadWrites := len(t.pending) > 0
		t.add(c)
		if hadWrites && !isOpen { // it cannot commit them, so the server has hidden an error
			t.end(events.TransactionUnknown)
		}
	case sqltext.MySQLImmediate:
		t.settleOwn(c, events.Committed)
	case sqltext.MySQLDefinition:
		t.settleOwn(c, events.Committed)
		if isOpen && c.Verb != "SET" && c.Verb != "UNLOCK" { // it may have committed, and begun another
			t.end(events.TransactionUnknown)
		}
	case sqltext.MySQLBegin, sqltext.MySQLCommit:
		t.settleOwn(c, events.Committed)
		t.end(events.Committed)
	case sqltext.MySQLRollback:
		t.end(undone)
	case sqltext.MySQLReset:
		t.undo()
	case sqltext.MySQLSavepoint:
		t.useSavepoint(c, undone)
	case sqltext.MySQLUnknown:
		t.settleOwn(c, events.TransactionUnknown)
		t.end(events.TransactionUnknown)
	}
	if !isOpen {
		t.end(events.Committed)
	}
	return c
}

func (t *transaction) useSavepoint(c sqltext.MySQLCommand, undone events.TransactionOutcome) {
	i := slices.IndexFunc(t.savepoints, func(s savepoint) bool { return s.name == c.Savepoint })
	switch {
	case c.Verb == "ROLLBACK" && i < 0: // its name was unclear
		t.end(events.TransactionUnknown)
	case c.Verb == "ROLLBACK":
		t.savepoints = t.savepoints[:i+1]
		t.settleFrom(t.savepoints[i].pending, undone)
	case c.Verb == "RELEASE":
		t.savepoints = t.savepoints[:max(i, 0)]
	case c.Savepoint == "": // it may replace any earlier one
		t.savepoints = nil
	default:
		if i >= 0 {
			t.savepoints = slices.Delete(t.savepoints, i, i+1)
		}
		// Only the newest are kept, so that each is found quickly.
		const maxSavepoints = 1000
		t.savepoints = append(t.savepoints[max(len(t.savepoints)-maxSavepoints, 0):], savepoint{c.Savepoint, len(t.pending)})
	}
}

// needsStatus reports whether [transaction.fail] has a use for the status after the error.
func (t *transaction) needsStatus() bool { return len(t.pending) > 0 || t.status&inTransaction != 0 }

// These errors come before a definition changes anything: bad syntax, an object that exists, a lack of privileges, and a
// read-only server or transaction. So does a missing object, except for CREATE OR REPLACE, which drops the old one first.
var (
	neverBegan    = []uint16{1044, 1046, 1050, syntaxError, 1142, 1143, 1227, 1290, 1792}
	missingObject = []uint16{1049, 1054, 1146}
)

// fail takes an error, and the status after it if that is known. The rest of the message is skipped.
func (t *transaction) fail(code, status uint16, hasStatus bool) {
	c := t.next()
	hasEnded := status&inTransaction == 0
	isHarmless := slices.Contains(neverBegan, code) || (slices.Contains(missingObject, code) && c.Verb != "CREATE")
	t.status = status
	// A server that is going down, or a proxy that has lost it, does not say how far the statement got.
	if c.Kind == sqltext.MySQLOrdinary && (code == connectionKilled || code == serverShutdown || isClientError(code)) {
		t.current.commands = slices.Insert(t.current.commands, 0, c)
		t.disconnect(true)
		return
	}
	switch {
	case c.Kind == sqltext.MySQLOrdinary && c.Write && code != syntaxError && !t.areTransactional(c.Names):
		t.settleOwn(c, events.TransactionUnknown)
	case c.Kind == sqltext.MySQLOrdinary || (isHarmless && c.Kind != sqltext.MySQLUnknown):
		t.settleOwn(c, events.RolledBack)
	default: // DROP TABLE a, b may have dropped one of them
		t.settleOwn(c, events.TransactionUnknown)
	}
	switch {
	case !hasStatus && c.Kind == sqltext.MySQLOrdinary: // the connection has gone, which rolls back too
	case !hasStatus || c.Kind == sqltext.MySQLUnknown:
		t.end(events.TransactionUnknown)
	case hasEnded && c.Kind == sqltext.MySQLOrdinary: // as after a deadlock
		t.undo()
	case hasEnded && c.Kind == sqltext.MySQLDefinition && isHarmless: // it commits before it looks at anything
		t.end(events.Committed)
	case hasEnded || (!isHarmless && (c.Kind == sqltext.MySQLDefinition || c.Kind == sqltext.MySQLBegin)):
		t.end(events.TransactionUnknown)
	}
	t.skipRest(events.RolledBack)
}

func isClientError(code uint16) bool { return code/1000 == 2 }

// mayCommit reports whether a message could commit, if the server began it now.
func (t *transaction) mayCommit(m message) bool {
	isNotOrdinary := func(c sqltext.MySQLCommand) bool { return c.Kind != sqltext.MySQLOrdinary }
	return t.status&inTransaction == 0 || m.opaque || slices.ContainsFunc(m.commands, isNotOrdinary)
}

// disconnect is called when the connection has closed, which rolls back whatever the server had not committed.
// If it was still working on a message, it may have committed without getting to say so.
func (t *transaction) disconnect(isWorking bool) {
	if isWorking && t.mayCommit(t.current) && (len(t.current.commands) > 0 || t.current.opaque) {
		t.skipRest(events.TransactionUnknown)
		t.end(events.TransactionUnknown)
	}
	for len(t.current.commands) > 0 {
		t.add(t.next())
	}
	t.undo()
	t.endMessage()
}

// undo settles the pending writes after a rollback of which the server has not said whether it was complete.
func (t *transaction) undo() {
	names := map[string]bool{}
	for _, p := range t.pending {
		for _, name := range p.names {
			names[name] = true
		}
	}
	if t.areTransactional(slices.Sorted(maps.Keys(names))) {
		t.end(events.RolledBack)
	} else {
		t.end(events.TransactionUnknown)
	}
}

// endMessage is called once the server has answered all of the current message.
func (t *transaction) endMessage() {
	t.current.opaque = false
	t.skipRest(events.TransactionUnknown) // there is a rest only if the server split the text differently
	if w := t.current.write; w != nil {
		t.decided.Release(w)
	}
	t.current = message{}
}

func (t *transaction) add(c sqltext.MySQLCommand) {
	if w := t.current.write; w != nil && c.Write {
		w.Hold()
		t.pending = append(t.pending, pendingWrite{w, c.Names})
	}
}

func (t *transaction) settleOwn(c sqltext.MySQLCommand, outcome events.TransactionOutcome) {
	if w := t.current.write; w != nil && c.Write {
		w.Note(outcome)
	}
}

// skipRest gives an outcome to the writes of the current message that have not completed.
func (t *transaction) skipRest(outcome events.TransactionOutcome) {
	for len(t.current.commands) > 0 {
		t.settleOwn(t.next(), outcome)
	}
	t.settleOwn(t.next(), outcome) // this stands for any that could not be told apart
}

func (t *transaction) end(outcome events.TransactionOutcome) {
	t.settleFrom(0, outcome)
	t.pending, t.savepoints = nil, nil
}

func (t *transaction) settleFrom(from int, outcome events.TransactionOutcome) {
	for _, p := range t.pending[from:] {
		p.Note(outcome)
		t.decided.Release(p.Write)
	}
	t.pending = t.pending[:from]
}
