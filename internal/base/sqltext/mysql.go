package sqltext

import (
	"context"
	"slices"
	"strings"
)

// A MySQLStatement is a reading of one message's SQL, which may be several statements. Its strings are in the client's character set.
type MySQLStatement struct {
	// These are as in [Statement].
	Text, Shape      string
	Secrets          []Span
	SecretParameters []int
	Write            bool
	// Commands are its first statements, each of which has one result. If Opaque is set, any others may follow.
	Commands []MySQLCommand
	Opaque   bool
	// LoadsLocal means that it asks for a file of the client's.
	LoadsLocal bool
	// MayChangeMode means that the connection's [MySQLMode] is unknown once it has run.
	MayChangeMode bool
}

// A MySQLCommand is one statement of a message, as far as its transaction is concerned.
type MySQLCommand struct {
	Kind  MySQLKind
	Write bool
	// Verb is its first word in upper case, or "" if that is no verb of SQL.
	Verb string
	// Savepoint is as in [Command].
	Savepoint string
	// Names are those among which the tables that it changes must be, in lower case. One is empty if they could not all be read.
	Names []string
}

// A MySQLKind says what a statement does to its transaction.
type MySQLKind uint8

const (
	// MySQLUnknown may be of any other kind, and may have any number of results. CALL and EXECUTE are such.
	MySQLUnknown MySQLKind = iota
	// MySQLOrdinary runs inside its transaction.
	MySQLOrdinary
	// MySQLImmediate takes effect at once, and leaves the transaction as it is. SET GLOBAL and KILL are such.
	MySQLImmediate
	// MySQLDefinition takes effect at once, and as a rule commits the transaction first.
	MySQLDefinition
	// MySQLBegin commits the transaction, and may begin another.
	MySQLBegin
	// MySQLCommit is COMMIT.
	MySQLCommit
	// MySQLRollback is ROLLBACK of the whole transaction.
	MySQLRollback
	// MySQLReset is the protocol's command to reset a connection, which rolls back with no word on whether that was complete.
	MySQLReset
	// MySQLSavepoint is SAVEPOINT, RELEASE SAVEPOINT or ROLLBACK TO. Its Verb tells them apart.
	MySQLSavepoint
)

// ReadMySQL reads one message's SQL. It fails with an [UnclearPassword], or when ctx ends.
func ReadMySQL(ctx context.Context, sql string, mode MySQLMode) (MySQLStatement, error) {
	r := mysqlReading{mysqlLexer: mysqlLexer{lexer: lexer{sql: sql}, mode: mode}}
	if mayHoldMySQLSecret(sql) {
		r.search = new(mysqlSearch)
		r.sawComment = r.search.commentsIn(sql)
	}
	isClear, err := r.read(ctx)
	if !isClear {
		r.Write, r.MayChangeMode = true, true
		r.addCommand(MySQLCommand{Write: true})
		r.shape.cut("the server may read the rest in more than one way")
	}
	r.Text, r.Shape = sql, r.shape.String()
	if r.search != nil {
		r.Text, r.Secrets, r.SecretParameters = r.search.without(sql), r.search.spans, r.search.parameters
	}
	return r.MySQLStatement, err
}

type mysqlReading struct {
	mysqlLexer
	MySQLStatement
	shape   shape
	current mysqlEffect
	// search is nil if the text can hold no password.
	search *mysqlSearch
	// followsBody is set once a statement that may hold others has had a semicolon.
	followsBody bool
}

func (r *mysqlReading) read(ctx context.Context) (isClear bool, err error) {
	for previous := (token{}); ctx.Err() == nil; {
		t := r.next()
		switch {
		case t.unclear && r.search != nil && (r.search.expected || mayHoldMySQLSecret(r.sql[min(r.current.from, t.from):])):
			return false, errAmbiguousToMySQL
		case t.unclear:
			return false, nil
		case t.kind == end:
			r.endStatement(t.to)
			return true, nil
		}
		if r.search != nil {
			if err := r.search.examine(ctx, &r.mysqlLexer, t); err != nil {
				return false, err
			}
		}
		r.add(t, previous)
		previous = t
	}
	return false, context.Cause(ctx)
}

func (r *mysqlReading) add(t, previous token) {
	kind, text := r.shape.addToken(r.sql, t, previous)
	if text == ";" {
		r.endStatement(t.to)
		return
	}
	if r.followsBody {
		r.Write, r.Opaque = true, true
	}
	if kind == word || kind == quotedName {
		text = nameOf(text)
	}
	comment := 0
	if r.mayBeSkipped {
		comment = r.codeComments
	}
	r.current.add(kind, text, t.spaced, comment)
}

func (r *mysqlReading) endStatement(next int) {
	e := r.current
	r.current = mysqlEffect{from: next}
	if e.tokens == 0 { // whether an empty statement has a result depends on the server
		r.followsBody = true
		return
	}
	c := e.command()
	r.addCommand(c)
	r.followsBody = r.followsBody || e.mayHaveBody() || r.inCode
	r.Write, r.LoadsLocal = r.Write || c.Write, r.LoadsLocal || e.loadsLocal()
	if c.Kind == MySQLUnknown || e.mayChangeMode() {
		r.MayChangeMode, r.mode = true, MySQLMode{}
	}
	if c.Write && c.Verb != "" {
		r.shape.noteWrite(c.Verb)
	}
}

func (r *mysqlReading) addCommand(c MySQLCommand) {
	if !r.Opaque {
		r.Commands = append(r.Commands, c)
	}
	r.Opaque = r.Opaque || c.Kind == MySQLUnknown || len(r.Commands) == maxCommands
}

// A mysqlEffect is what one statement may do, as far as its words show.
type mysqlEffect struct {
	// from is where it begins in the text.
	from          int
	tokens, depth int
	// opening holds its first tokens apart from brackets, and recent its last two, newest first.
	opening  [4]string
	recent   [2]string
	lastKind kind
	// seen has those of the notedWords that it has.
	seen   []string
	writes bool
	// afterWritingWord is set after INSERT or REPLACE, which are also the names of functions.
	afterWritingWord bool

	names      []string
	pastTables bool

	// firstComment is the executable comment that may be skipped and holds its first token, or 0.
	// isMixed is set if its tokens differ in that.
	firstComment int
	isMixed      bool
}

func (e *mysqlEffect) verb() string { return e.opening[0] }

func (e *mysqlEffect) has(words ...string) bool {
	return slices.ContainsFunc(words, func(w string) bool { return slices.Contains(e.seen, w) })
}

func (e *mysqlEffect) add(k kind, text string, spaced bool, comment int) {
	if e.tokens == 0 {
		e.firstComment = comment
	}
	e.isMixed = e.isMixed || comment != e.firstComment
	e.tokens++
	opens := k == symbol && text == "("
	switch {
	case opens && (e.lastKind == quotedName || e.lastKind == quotedText), opens && e.lastKind == word && !e.callsReader(spaced):
		e.writes = true
	case e.afterWritingWord && !opens, k == word && mysqlWritingWords[text] && e.verb() != "show":
		e.writes = true
	}
	e.afterWritingWord = k == word && (text == "insert" || text == "replace")
	if k == word && notedWords[text] && !e.has(text) {
		e.seen = append(e.seen, text)
	}
	e.noteName(k, text)
	if i := slices.Index(e.opening[:], ""); i >= 0 && (i > 0 || !opens) {
		e.opening[i] = text
		if k != word && k != symbol {
			e.opening[i] = "?"
		}
	}
	if k == symbol {
		e.depth += strings.Count(text, "(") - strings.Count(text, ")")
	}
	e.recent, e.lastKind = [2]string{text, e.recent[0]}, k
}

// callsReader is for a bracket after a word. With a space between, some built-in names mean a stored function.
func (e *mysqlEffect) callsReader(spaced bool) bool {
	name := e.recent[0]
	isListOfColumns := e.recent[1] == "as" || (e.verb() == "with" && e.depth == 0 && slices.Contains([]string{"with", "recursive"}, e.recent[1]))
	return e.recent[1] != "." && (isListOfColumns || mysqlKeywords[name] || (mysqlReaders[name] && !spaced))
}

// noteName gathers the names in the part of a statement that says which tables it changes.
func (e *mysqlEffect) noteName(k kind, text string) {
	const maxNames = 64
	endings, changesTables := tablesEndAt[e.verb()]
	e.pastTables = e.pastTables || (e.depth == 0 && k != quotedName && slices.Contains(endings, text))
	isName := k == word || k == quotedName || (k == quotedText && e.verb() != "load") // it may be a name in double quotes
	if !changesTables || e.pastTables || !isName {
		return
	}
	name := strings.ToLower(text)
	if k == quotedText || len(e.names) >= maxNames || len(name) == MaxName {
		name = ""
	}
	if !slices.Contains(e.names, name) {
		e.names = append(e.names, name)
	}
}

func (e *mysqlEffect) command() MySQLCommand {
	c := MySQLCommand{Names: e.names}
	c.Kind, c.Write = e.classify()
	if mysqlVerbs[e.verb()] {
		c.Verb = strings.ToUpper(e.verb())
	}
	if name := strings.ToLower(e.recent[0]); c.Kind == MySQLSavepoint && e.lastKind != quotedText && !hasHigh(name) && len(name) < MaxName {
		c.Savepoint = name
	}
	if mayNotRun := e.firstComment != 0; e.isMixed || (mayNotRun && (c.Write || c.Kind != MySQLOrdinary)) {
		c.Kind, c.Write = MySQLUnknown, true
	}
	return c
}

func (e *mysqlEffect) classify() (_ MySQLKind, mayWrite bool) {
	switch verb, second := e.verb(), e.opening[1]; verb {
	case "select", "with", "values", "table", "show", "describe", "desc", "explain", "help", "use", "handler", "checksum", "prepare", "deallocate":
		return MySQLOrdinary, e.writes
	case "do":
		if !e.writes { // MariaDB hides its errors
			return MySQLOrdinary, false
		}
	case "insert", "replace", "update", "delete":
		return MySQLOrdinary, true
	case "load":
		if second == "data" || second == "xml" {
			return MySQLOrdinary, true
		}
	case "set":
		return e.classifySet()
	case "begin", "start":
		if second == "" || second == "transaction" || (second == "work" && e.tokens == 2) {
			return MySQLBegin, false
		}
	case "lock":
		return MySQLBegin, e.has("write")
	case "unlock":
		return MySQLDefinition, false
	case "commit":
		return MySQLCommit, false
	case "rollback":
		if e.has("to") {
			return MySQLSavepoint, false
		}
		return MySQLRollback, false
	case "savepoint", "release":
		return MySQLSavepoint, false
	case "kill":
		return MySQLImmediate, true
	case "create", "drop":
		if second == "temporary" || e.opening[3] == "temporary" && second == "or" {
			return MySQLImmediate, true
		}
	}
	if definitionVerbs[e.verb()] || (e.verb() == "analyze" && e.has("table", "tables") && !e.writes) {
		return MySQLDefinition, true
	}
	return MySQLUnknown, true
}

func (e *mysqlEffect) classifySet() (_ MySQLKind, mayWrite bool) {
	switch isGlobal := e.has("global", "persist", "persist_only"); {
	case e.opening[1] == "statement": // it runs another statement
		return MySQLUnknown, true
	case e.opening[1] == "password" || e.opening[1] == "default":
		return MySQLDefinition, true
	case e.writes || e.has("password"):
		return MySQLUnknown, true
	case e.has("autocommit"):
		return MySQLDefinition, isGlobal
	case isGlobal:
		return MySQLImmediate, true
	}
	return MySQLOrdinary, false
}

func (e *mysqlEffect) mayHaveBody() bool {
	return (e.verb() == "create" || e.verb() == "alter") && e.has("procedure", "function", "trigger", "event", "package")
}

// mayChangeMode errs toward yes, since a setting's name can be written in many ways.
func (e *mysqlEffect) mayChangeMode() bool { return e.verb() == "set" }

func (e *mysqlEffect) loadsLocal() bool {
	return e.verb() == "load" && (e.opening[2] == "local" || e.opening[3] == "local")
}
