package sqltext

import (
	"context"
	"encoding/json"
	"strconv"
	"strings"
)

// Only a string literal, a parameter, or a part of a literal or a comment is ever removed. So nothing that the server
// runs as code can be missing from the record. A password that is written in any other way has its statement refused.

// Removed stands where a password did.
const Removed = "[password removed]"

// An UnclearPassword means that a text cannot be recorded, since removing a password from it might remove more, or less.
type UnclearPassword string

func (e UnclearPassword) Error() string { return string(e) }

const (
	errAmbiguous UnclearPassword = "it may hold a password, and where its quotes end depends on the server's settings or the encoding; " +
		"write its texts in $$dollar quotes$$, and send it by itself"
	errMisquoted UnclearPassword = "it seems to hold a password that is not in single quotes, or that has a quote out of place; " +
		`write it as 'text', with any quote in it doubled. If you meant a column, write it as table."column"`
	errInProgram UnclearPassword = "its PROGRAM seems to hold a password, which cannot be told apart from the rest of that command"
)

// maxNesting bounds the work that texts within texts can cause.
const maxNesting = 8

// A Span is the bytes of a text from From up to To.
type Span struct{ From, To int }

type secrets struct {
	spans      []Span
	parameters []int
}

func (s secrets) without(text string) string {
	if len(s.spans) == 0 {
		return text
	}
	var b strings.Builder
	kept := 0
	for _, secret := range s.spans {
		b.WriteString(text[kept:secret.From] + Removed)
		kept = secret.To
	}
	return b.String() + text[kept:]
}

// ValueWithoutPassword takes the password out of a parameter that is a connection string.
func ValueWithoutPassword(value string) string {
	if !mayHoldSecret(value) {
		return value
	}
	return secrets{spans: inConnectionString(value)}.without(value)
}

// mayHoldSecret is a quick test for a name like "password", or for a URL with an @ in it.
func mayHoldSecret(text string) bool {
	inURL := false
	for i := range len(text) {
		switch b, rest := text[i], text[i:]; {
		case b|0x20 == 'p' && len(rest) >= 5 && strings.EqualFold(rest[:5], "passw"), b == '@' && inURL:
			return true
		case b == ':' && strings.HasPrefix(rest, "://"):
			inURL = true
		case isSpace(b):
			inURL = false
		}
	}
	return false
}

const roleOptionWords = `null superuser nosuperuser createdb nocreatedb createrole nocreaterole inherit noinherit login nologin
	replication noreplication bypassrls nobypassrls connection encrypted password valid in role admin user sysid to from set reset
	server uescape`

var (
	roleOptions = set(roleOptionWords)
	// mayFollowAValue are the keywords that SQL allows right after a closing quote. Any other word there shows a misplaced quote.
	mayFollowAValue = set(roleOptionWords + ` and or as where returning then else end when is not order group limit union collate`)
	afterAName      = set(`, = . ) ;`)
	// leadIns may come between a password's name and its value.
	leadIns = set(`= : > constant text varchar default`)
)

// within says where a text stands. The zero value is the message itself.
type within struct {
	nesting int
	// isData marks a quoted text other than the body of a function or a DO. isJSON marks one that is a JSON object or array.
	isData, isJSON bool
}

// findSecrets finds each value that follows a name like "password". It also looks in comments,
// and in the SQL or the connection string within a quoted text.
func findSecrets(ctx context.Context, sql string, d Dialect, place within) (found secrets, err error) {
	if !mayHoldSecret(sql) {
		return found, nil
	}
	if place.nesting > maxNesting {
		return found, errAmbiguous
	}
	s := search{lexer: lexer{Dialect: d, sql: sql}, within: place}
	for t := s.advance(); t.kind != end && err == nil; t = s.advance() {
		err = context.Cause(ctx)
		if err == nil {
			err = s.examine(ctx, t)
		}
	}
	// A quoted text need not be SQL at all.
	if (place.nesting == 0 || len(s.spans) > 0) && (s.unclear || divergence(sql, d) < len(sql)) {
		return found, errAmbiguous
	}
	return s.secrets, err
}

type search struct {
	lexer
	secrets
	within
	statement
	// expected is set from a name like "password" until its value, and nameIsQuoted if that name is in double quotes.
	expected, nameIsQuoted bool
	// hadValue is set once such a value has been removed.
	hadValue, unclear bool
}

// A statement is what a search has seen of the current statement.
type statement struct {
	// opening holds its first names and symbols, and previous and earlier its last ones, the newest first.
	opening  [4]string
	names    int
	previous string
	earlier  [2]string
	// hasSettings marks a role's options, an OPTIONS list and SET, where what follows "password" is never a column.
	hasSettings bool
	isCopy      bool
}

func (s *statement) add(name string) {
	s.hasSettings = s.hasSettings || isRoleStatement(s.previous, name) || (s.previous == "options" && name == "(") || (s.names == 0 && name == "set")
	s.isCopy = s.isCopy || name == "copy"
	s.previous, s.earlier = name, [2]string{s.previous, s.earlier[0]}
	if s.names < len(s.opening) {
		s.opening[s.names] = name
		s.names++
	}
}

// awaitsBody reports whether a quoted text at this place is the code of a function or a DO.
func (s *statement) awaitsBody() bool {
	return s.previous == "as" || s.previous == "do" || s.earlier == [2]string{"language", "do"}
}

func isRoleStatement(verb, object string) bool {
	return (verb == "create" || verb == "alter") && (object == "role" || object == "user" || object == "group")
}

// advance looks into the comments that it passes.
func (s *search) advance() token {
	from := s.at
	t := s.next()
	s.unclear = s.unclear || t.unclear
	for _, secret := range inComments(s.sql[from:t.from], s.nesting > 0) {
		s.spans = append(s.spans, Span{from + secret.From, from + secret.To})
	}
	return t
}

func (s *search) nameOrSymbol(t token) string {
	switch {
	case t.kind == symbol:
		return s.text(t)
	case t.kind == word || (t.kind == quotedName && !t.open):
		return nameOf(s.text(t))
	}
	return ""
}

func (s *search) examine(ctx context.Context, t token) (err error) {
	name := s.nameOrSymbol(t)
	switch {
	case t.open && s.hadValue && s.nesting == 0: // as in 'the dogs' bone'
		err = errMisquoted
	case s.expected && t.kind == parameter:
		n, _ := strconv.Atoi(s.text(t)[1:]) // one that is too large stands for nothing
		s.parameters = append(s.parameters, n)
	case s.expected && s.isValue(t, name):
		err, name = s.remove(t), ""
	case t.kind == quotedText:
		err = s.searchWithin(ctx, t)
	}
	leadsIn := leadIns[name] || (name == "(" && s.previous == "=") || (name == "to" && !s.isCopy)
	s.expected = s.expected && leadsIn
	if namesPassword(name) {
		s.expected, s.nameIsQuoted = true, t.kind == quotedName
	}
	s.add(name)
	if t.kind == symbol && name == ";" {
		s.statement = statement{}
	}
	return err
}

func namesPassword(name string) bool {
	return strings.HasSuffix(name, "password") || strings.HasSuffix(name, "passwd")
}

// isValue also takes what lacks the right quotes. The server would refuse that, but people type it all the same.
func (s *search) isValue(t token, name string) bool {
	switch {
	case t.kind == quotedText:
		return (!t.open || s.nesting == 0) && !s.awaitsBody()
	case s.followsRolePassword():
		return !roleOptions[name] && !afterAName[name]
	case t.kind != quotedName || t.open:
		return false
	case s.isJSON:
		return true
	case s.hasSettings, !s.mayBeCode() && (s.previous == ":" || s.previous == "=" || s.previous == ">"):
	case s.previous != "=" || s.nameIsQuoted: // someone who quotes one name means a name by the other, too
		return false
	}
	// A name that is like "password", or is followed by more of a name or a call, is a column's or a function's.
	ahead := s.lexer
	after := s.text(ahead.next())
	return !strings.Contains(name, "passw") && after != "." && after != "("
}

// mayBeCode is also true of a quoted text that begins like a statement, since EXECUTE may run that.
func (s *search) mayBeCode() bool { return !s.isData || verbs[s.opening[0]] }

func (s *search) followsRolePassword() bool {
	return s.nesting == 0 && s.previous == "password" && s.names == len(s.opening) && isRoleStatement(s.opening[0], s.opening[1])
}

// remove takes out a password's value, if that is exactly one literal.
func (s *search) remove(t token) error {
	ahead := s.lexer
	next := ahead.next()
	after := s.nameOrSymbol(next)
	switch {
	case t.kind != quotedText && s.mayBeCode():
		return errMisquoted
	case s.followsRolePassword() && next.kind != end && !roleOptions[after] && !afterAName[after]:
		return errMisquoted
	case s.nesting == 0 && next.kind == word && !next.spaced && !mayFollowAValue[after]: // as in 'it's'
		return errMisquoted
	}
	s.spans, s.hadValue = append(s.spans, Span{t.from, t.to}), true
	return nil
}

// searchWithin looks into the value of a quoted text.
func (s *search) searchWithin(ctx context.Context, t token) error {
	written := s.text(t)
	if !mayHoldSecret(written) {
		return nil
	}
	var value []byte
	s.eachByte(t, func(_ Span, b byte) { value = append(value, b) })
	place := within{nesting: s.nesting + 1, isData: s.isData || !s.awaitsBody()}
	var spans []Span
	if place.isData {
		spans = inConnectionString(string(value))
		place.isJSON = strings.IndexAny(strings.TrimSpace(string(value)), "{[") == 0 && json.Valid(value)
	}
	if spans == nil {
		found, err := findSecrets(ctx, string(value), s.Dialect, place)
		if err != nil {
			return err
		}
		spans = found.spans
	}
	switch {
	case len(spans) == 0:
		return nil
	case written[0]|0x20 == 'u': // U&'…' can make an escape of any character
		return errAmbiguous
	case s.previous == "program":
		return errInProgram
	}
	s.eachByte(t, s.addWithin(spans))
	return nil
}

// addWithin returns a function that must be given each byte of a quoted text's value. It adds the parts of the SQL
// that stand for these spans of that value.
func (s *secrets) addWithin(spans []Span) func(written Span, b byte) {
	at := 0
	return func(written Span, _ byte) {
		if len(spans) > 0 && at == spans[0].From {
			s.spans = append(s.spans, written)
		}
		at++
		if len(spans) > 0 && at == spans[0].To {
			s.spans[len(s.spans)-1].To, spans = written.To, spans[1:]
		}
	}
}

// eachByte calls f for each byte of a quoted text's value.
func (l *lexer) eachByte(t token, f func(written Span, b byte)) {
	again := lexer{l.Dialect, l.sql, t.from, f}
	again.next()
}
