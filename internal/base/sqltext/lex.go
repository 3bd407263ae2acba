package sqltext

import (
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"
)

type kind int

const (
	end kind = iota
	word
	quotedName
	quotedText
	number
	parameter
	symbol
)

type token struct {
	kind     kind
	from, to int
	// spaced means that white space or a comment came before it.
	spaced bool
	// open means that the text ended inside it, so that the server runs none of the text.
	open bool
	// unclear means that the server may end it elsewhere, by its version or the client's encoding.
	unclear bool
	// glued means that a name follows a number with no space. That is an error since version 15, and before that the name began anywhere.
	glued bool
}

// A lexer cuts SQL into tokens where Postgres's own does. It needs to agree only on where quotes and comments begin and end.
type lexer struct {
	Dialect
	sql string
	at  int
	// content, if set, is given each byte of a quoted text's value, with the part of the SQL that stands for it.
	content func(written Span, b byte)
}

func isSpace(b byte) bool      { return b == ' ' || (b >= '\t' && b <= '\r') }
func isDigit(b byte) bool      { return b >= '0' && b <= '9' }
func isHigh(b byte) bool       { return b >= 0x80 }
func startsWord(b byte) bool   { return (b|0x20 >= 'a' && b|0x20 <= 'z') || b == '_' || isHigh(b) }
func isTagByte(b byte) bool    { return startsWord(b) || isDigit(b) }
func isWordByte(b byte) bool   { return isTagByte(b) || b == '$' }
func isNotLineEnd(b byte) bool { return b != '\n' && b != '\r' }

func hasHigh(s string) bool { return strings.ContainsFunc(s, func(r rune) bool { return r >= 0x80 }) }

// peek returns 0 past the end.
func (l *lexer) peek(ahead int) byte {
	if l.at+ahead >= len(l.sql) {
		return 0
	}
	return l.sql[l.at+ahead]
}

func (l *lexer) sees(s string) bool { return strings.HasPrefix(l.sql[l.at:], s) }

func (l *lexer) skip(while func(byte) bool) {
	for l.at < len(l.sql) && while(l.sql[l.at]) {
		l.at++
	}
}

func (l *lexer) text(t token) string { return l.sql[t.from:t.to] }

func (l *lexer) next() (t token) {
	before := l.at
	t.open = !l.skipSpace()
	t.from, t.spaced = l.at, l.at > before
	switch b := l.peek(0); {
	case l.at == len(l.sql):
	case b == '\'':
		l.quoted(&t, 0, l.Backslashes)
	case b|0x20 == 'e' && l.peek(1) == '\'':
		l.quoted(&t, 1, true)
	case b|0x20 == 'n' && l.peek(1) == '\'':
		l.quoted(&t, 1, l.Backslashes)
	case (b|0x20 == 'b' || b|0x20 == 'x') && l.peek(1) == '\'':
		l.quoted(&t, 1, false)
	case b|0x20 == 'u' && l.peek(1) == '&' && l.peek(2) == '\'':
		l.quoted(&t, 2, false)
	case b|0x20 == 'u' && l.peek(1) == '&' && l.peek(2) == '"':
		l.at += 2
		l.quotedName(&t)
	case b == '"':
		l.quotedName(&t)
	case b == '$':
		l.dollar(&t)
	case isDigit(b) || (b == '.' && isDigit(l.peek(1))):
		l.number(&t)
	case startsWord(b):
		l.word(&t)
	default:
		t.kind = symbol
		l.at++
	}
	t.to = l.at
	return t
}

// skipSpace passes comments too, and reports whether the last one was closed.
func (l *lexer) skipSpace() bool {
	for depth := 0; ; {
		switch {
		case l.at == len(l.sql):
			return depth == 0
		case l.sees("/*"):
			depth++
			l.at += 2
		case depth > 0 && l.sees("*/"):
			depth--
			l.at += 2
		case depth > 0 || isSpace(l.peek(0)):
			l.at++
		case l.sees("--"):
			l.skip(isNotLineEnd)
		default:
			return true
		}
	}
}

func (l *lexer) word(t *token) {
	t.kind = word
	l.skip(isWordByte)
	// In encodings such as Shift JIS, the next byte may be the second half of a letter.
	if name, next := l.sql[t.from:l.at], l.peek(0); !l.PlainEncoding && hasHigh(name) {
		t.unclear = (isHigh(name[len(name)-1]) && next > '9') || next == '\'' || strings.Contains(name, "$")
	}
}

func (l *lexer) number(t *token) {
	t.kind = number
	digits := func(b byte) bool { return isDigit(b) || b == '_' }
	if l.peek(0) == '0' && strings.IndexByte("xob", l.peek(1)|0x20) >= 0 {
		l.at += 2
		l.skip(func(b byte) bool { return digits(b) || (b|0x20 >= 'a' && b|0x20 <= 'f') })
	} else {
		l.skip(func(b byte) bool { return digits(b) || b == '.' })
		signed := (l.peek(1) == '-' || l.peek(1) == '+') && isDigit(l.peek(2))
		if l.peek(0)|0x20 == 'e' && (isDigit(l.peek(1)) || signed) {
			l.at += 2
			l.skip(digits)
		}
	}
	t.glued = isWordByte(l.peek(0))
	if t.glued { // where the name begins matters to a quote only if one comes right after it
		ahead := lexer{sql: l.sql[l.at:min(len(l.sql), l.at+MaxName)]}
		ahead.skip(isTagByte)
		t.unclear = ahead.at == MaxName || strings.IndexByte("'$&", ahead.peek(0)) >= 0
	}
}

func (l *lexer) quotedName(t *token) {
	t.kind = quotedName
	for quote := l.peek(0); l.peek(0) == quote; {
		length := strings.IndexByte(l.sql[l.at+1:], quote)
		if length < 0 {
			l.at, t.open = len(l.sql), true
			return
		}
		l.at += length + 2
	}
}

func (l *lexer) dollar(t *token) {
	l.at++
	if isDigit(l.peek(0)) {
		t.kind = parameter
		l.skip(isDigit)
		return
	}
	l.skip(isTagByte)
	t.unclear = !l.PlainEncoding && hasHigh(l.sql[t.from:l.at])
	if !l.sees("$") {
		t.kind, l.at = symbol, t.from+1
		return
	}
	l.at++
	delimiter := l.sql[t.from:l.at]
	value, _, closed := strings.Cut(l.sql[l.at:], delimiter)
	for i := 0; l.content != nil && i < len(value); i++ {
		l.content(Span{l.at + i, l.at + i + 1}, value[i])
	}
	t.kind, t.open = quotedText, !closed
	l.at = min(l.at+len(value)+len(delimiter), len(l.sql))
}

// quoted reads a text in single quotes, which come after a prefix of this length.
func (l *lexer) quoted(t *token, prefix int, backslashes bool) {
	t.kind = quotedText
	for l.at += prefix + 1; l.at < len(l.sql); l.at++ {
		at, b := l.at, l.peek(0)
		escaped := backslashes && b == '\\' && l.at+1 < len(l.sql)
		if escaped {
			l.at++
			b = l.peek(0)
		}
		if b == '\'' && !l.PlainEncoding && mayFollowHalfALetter(l.sql[t.from:l.at]) {
			t.unclear = true
		}
		switch {
		case escaped || b != '\'':
		case l.peek(1) == '\'':
			l.at++
		case l.continues():
			continue
		default:
			l.at++
			return
		}
		switch {
		case l.content == nil:
		case escaped:
			l.unescape(at)
		default:
			l.content(Span{at, l.at + 1}, b)
		}
	}
	t.open = true
}

var numericEscape = regexp.MustCompile(`^(?:[0-7]{1,3}|x[0-9a-fA-F]{1,2}|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})`)

// unescape gives content the value of the escape whose backslash is at from, and moves to the escape's last byte.
func (l *lexer) unescape(from int) {
	b := l.peek(0)
	value := []byte{b}
	if i := strings.IndexByte("bfnrt", b); i >= 0 {
		value[0] = "\b\f\n\r\t"[i]
	} else if escape := numericEscape.FindString(l.sql[l.at:]); escape != "" {
		l.at += len(escape) - 1
		digits, base := escape[1:], 16
		if isDigit(b) {
			digits, base = escape, 8
		}
		n, _ := strconv.ParseUint(digits, base, 32) // the pattern has checked it
		value[0] = byte(n)
		if b|0x20 == 'u' {
			value = utf8.AppendRune(nil, rune(n))
		}
	}
	for _, b := range value {
		l.content(Span{from, l.at + 1}, b)
	}
}

// mayFollowHalfALetter reports whether the backslashes at the end of s may be more or fewer to the server:
// one can be the second byte of a letter, and Shift JIS 2004 has a letter that turns into one.
func mayFollowHalfALetter(s string) bool {
	rest := strings.TrimRight(s, `\`)
	return strings.HasSuffix(rest, "\x81_") || (len(rest) < len(s) && isHigh(rest[len(rest)-1]))
}

// continues moves from a closing quote to the next opening one, if only a line break parts them, which joins the two.
func (l *lexer) continues() bool {
	closing := l.at
	for l.at++; isSpace(l.peek(0)) || l.sees("--"); {
		if l.sees("--") {
			l.skip(isNotLineEnd)
		}
		l.skip(isSpace)
	}
	if l.sees("'") && strings.ContainsAny(l.sql[closing:l.at], "\n\r") {
		return true
	}
	l.at = closing
	return false
}

// divergence returns where the text begins to read differently if standard_conforming_strings is not as believed, or
// its length. The server tells of a change only afterwards. A reading under which nothing would run does not count.
func divergence(sql string, d Dialect) int {
	at := len(sql)
	if !strings.Contains(sql, `\`) {
		return at
	}
	believed, other := lexer{Dialect: d, sql: sql}, lexer{Dialect: d, sql: sql}
	other.Backslashes = !d.Backslashes
	var a, b token
	for {
		a, b = believed.next(), other.next()
		if a.kind == end {
			return len(sql)
		}
		if a.to != b.to || a.open != b.open {
			at = a.from
			break
		}
	}
	if believed.mayRun(a) && !other.mayRun(b) {
		return len(sql)
	}
	return at
}

// mayRun reports whether the text from t on may be one that the server can read to its end.
func (l *lexer) mayRun(t token) bool {
	for ; !t.unclear; t = l.next() {
		if t.open || t.kind == end {
			return !t.open
		}
	}
	return true
}
