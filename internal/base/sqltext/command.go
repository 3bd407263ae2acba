package sqltext

import (
	"regexp"
	"slices"
	"strings"
)

// A Command is one statement of a message, as far as its transaction is concerned.
type Command struct {
	Kind  Kind
	Write bool
	// Savepoint is the name in a SAVEPOINT, RELEASE or ROLLBACK TO. It is empty if it cannot be read for certain.
	Savepoint string
}

// A Kind says what a statement can do to its transaction.
type Kind uint8

const (
	// Unknown is a statement whose text was not seen, or was unclear. It may be of any other kind.
	Unknown Kind = iota
	// Ordinary statements run inside their transaction, and leave it open.
	Ordinary
	// Cursor is DECLARE, whose query runs later.
	Cursor
	// Maintenance statements, such as VACUUM, may commit by themselves outside a transaction block.
	Maintenance
	// Procedure is a CALL or DO that may commit or roll back by itself outside a transaction block.
	Procedure
	// Ending is COMMIT or ROLLBACK, or one of their synonyms.
	Ending
	// TwoPhase is PREPARE TRANSACTION, after which any connection may commit the transaction or roll it back.
	TwoPhase
	// Savepoint is SAVEPOINT, RELEASE or ROLLBACK TO. The server's command tag tells them apart.
	Savepoint
)

// transactionWords gathers the words of a statement that decide its [Kind].
type transactionWords struct {
	hasTo, isPrepared, isMaintenance bool
	// mayEndTransaction is set for a DO, unless its code is plain PL/pgSQL that neither commits nor rolls back.
	mayEndTransaction bool
}

var (
	maintenanceVerbs = set(`vacuum analyze analyse cluster reindex discard checkpoint`)
	maintenanceWords = set(`concurrently database tablespace subscription system`)
)

func (w *transactionWords) noteWord(verb string, k kind, text, written string) {
	switch {
	case verb == "do" && k == quotedText:
		w.mayEndTransaction = w.mayEndTransaction || written[0] != '$' || mentionsTransactionControl(written)
	case verb == "do":
		w.mayEndTransaction = w.mayEndTransaction || (text != "language" && text != "plpgsql")
	case k == word:
		w.hasTo = w.hasTo || text == "to"
		w.isPrepared = w.isPrepared || text == "prepared"
		w.isMaintenance = w.isMaintenance || (maintenanceWords[text] && (verb == "create" || verb == "alter" || verb == "drop"))
	}
}

var onConflictAction = regexp.MustCompile(`(?i)do\s+(?:nothing|update)`)

// mentionsTransactionControl looks at every word of a DO's code, even in its comments and literals, so that it can only err toward yes.
func mentionsTransactionControl(code string) bool {
	isNoLetter := func(r rune) bool { return r|0x20 < 'a' || r|0x20 > 'z' }
	for word := range strings.FieldsFuncSeq(onConflictAction.ReplaceAllString(code, " "), isNoLetter) {
		is := func(keyword string) bool { return strings.EqualFold(word, keyword) }
		if slices.ContainsFunc([]string{"commit", "rollback", "call", "do"}, is) {
			return true
		}
	}
	return false
}

func (e effect) command(preparedOnlyRead bool) Command {
	c := Command{Kind: Ordinary, Write: e.mayWrite(preparedOnlyRead)}
	switch verb := e.verb; {
	case verb == "savepoint" || verb == "release" || (verb == "rollback" && e.hasTo):
		c.Kind, c.Write, c.Savepoint = Savepoint, false, e.recent[0]
		// The server folds and cuts such names by its own encoding.
		if c.Savepoint == unreadableName || hasHigh(c.Savepoint) {
			c.Savepoint = ""
		}
	case maintenanceVerbs[verb] || e.isMaintenance || (e.isPrepared && (verb == "commit" || verb == "rollback")):
		c.Kind = Maintenance
	case verb == "commit" || verb == "end" || verb == "rollback" || verb == "abort":
		c.Kind = Ending
	case e.preparesTransaction():
		c.Kind = TwoPhase
	case verb == "call" || (verb == "do" && e.mayEndTransaction):
		c.Kind = Procedure
	case verb == "declare":
		c.Kind = Cursor
	case verb == "execute": // the protocol can prepare a COMMIT, which this then runs
		c.Kind = Unknown
	}
	return c
}
