package sqltext

import (
	"slices"
	"strings"
)

// A MySQLMode is what is known of how a MySQL server reads a connection's text. The zero value knows nothing.
type MySQLMode struct {
	isKnown, noBackslashEscapes, ansiQuotes bool
	// Charset is the server's name for the client's character set.
	Charset string
}

// NewMySQLMode takes the values of sql_mode and character_set_client.
func NewMySQLMode(sqlMode, charset string) MySQLMode {
	modes := strings.Split(sqlMode, ",")
	return MySQLMode{true, slices.Contains(modes, "NO_BACKSLASH_ESCAPES"), slices.Contains(modes, "ANSI_QUOTES"), charset}
}

// IsNeededFor reports whether m is unknown, and the reading of sql may depend on it.
func (m MySQLMode) IsNeededFor(sql string) bool {
	return !m.isKnown && (strings.ContainsAny(sql, `\"`) || hasHigh(sql))
}

func (m MySQLMode) isUTF8() bool { return strings.HasPrefix(m.Charset, "utf8") }

// mayHideASCII reports whether a backslash or a backtick can be the second byte of a character.
func (m MySQLMode) mayHideASCII() bool {
	return !m.isKnown || slices.Contains([]string{"big5", "cp932", "gb18030", "gbk", "sjis"}, m.Charset)
}

// A mysqlLexer cuts SQL into tokens where MySQL's and MariaDB's own do. It reads an executable comment as code.
type mysqlLexer struct {
	lexer
	mode MySQLMode
	// inCode is set inside an executable comment, and mayBeSkipped if some servers take that for a plain one.
	inCode, mayBeSkipped bool
	// codeComments counts the executable comments so far.
	codeComments int
	// sawComment, if set, is given each plain comment.
	sawComment func(Span)
}

func (l *mysqlLexer) next() (t token) {
	before := l.at
	l.skipSpace(&t)
	t.from, t.spaced = l.at, l.at > before
	switch b := l.peek(0); {
	case l.at == len(l.sql):
	case b == '\'' || (b == '"' && !l.mode.ansiQuotes):
		l.quoted(&t)
	case b == '"' || b == '`':
		l.quotedName(&t)
		t.unclear = t.unclear || (b == '`' && l.mode.mayHideASCII() && followsHigh(l.sql[t.from:l.at], '`'))
	case b == '?':
		t.kind = parameter
		l.at++
	case l.sees(`\N`):
		t.kind = number
		l.at += 2
	case isDigit(b) || (b == '.' && isDigit(l.peek(1)) && !l.followsName()):
		l.number(&t)
	case isWordByte(b):
		l.word(&t)
	default:
		// In MariaDB's MSSQL mode, square brackets quote a name. A zero byte may end the text.
		t.kind, t.unclear = symbol, t.unclear || b == '[' || b == 0 || (b == ';' && l.mayBeSkipped)
		l.at++
	}
	t.to = l.at
	// A server that skips the comment ends it at the first */, and heeds no quotes.
	if text := l.sql[t.from:t.to]; l.mayBeSkipped && (strings.Contains(text, "*/") || strings.Contains(text, "/*")) {
		t.unclear = true
	}
	return t
}

func (l *mysqlLexer) followsName() bool {
	return l.at > 0 && (isWordByte(l.sql[l.at-1]) || l.sql[l.at-1] == '`')
}

// followsHigh reports whether b stands anywhere in s right after a byte that is not ASCII.
func followsHigh(s string, b byte) bool {
	for i := 1; i < len(s); i++ {
		if s[i] == b && isHigh(s[i-1]) {
			return true
		}
	}
	return false
}

func (l *mysqlLexer) skipSpace(t *token) {
	for l.at < len(l.sql) {
		from := l.at
		switch {
		case isSpace(l.peek(0)):
			l.at++
			continue
		case l.inCode && l.sees("*/"):
			l.at += 2
			l.inCode, l.mayBeSkipped = false, false
			t.unclear = t.unclear || l.sees("*") // after a semicolon the server has forgotten the comment, and sees a new one
			continue
		case l.sees("/*!") || l.sees("/*M!"):
			t.unclear = t.unclear || l.inCode
			l.enterCode()
			continue
		case l.sees("/*"):
			_, rest, isClosed := strings.Cut(l.sql[l.at+2:], "*/")
			l.at, t.open, t.unclear = len(l.sql)-len(rest), !isClosed, t.unclear || l.mayBeSkipped
		case l.sees("#") || (l.sees("--") && (l.peek(2) <= ' ' || l.peek(2) == 0x7f)):
			l.skip(func(b byte) bool { return b != '\n' && b != 0 })
			t.unclear = t.unclear || l.mayBeSkipped
		default:
			// Which other bytes count as a space after two dashes depends on the character set.
			t.unclear = t.unclear || (l.sees("--") && isHigh(l.peek(2)) && !l.mode.isUTF8())
			return
		}
		if l.sawComment != nil {
			l.sawComment(Span{from, l.at})
		}
	}
}

// enterCode passes the start of an executable comment, and any version in it.
func (l *mysqlLexer) enterCode() {
	const versionDigits, firstNotShared = 5, "50700" // MariaDB skips what is meant for MySQL 5.7 or later
	isMariaDBs := l.sees("/*M!")
	l.at += strings.IndexByte(l.sql[l.at:], '!') + 1
	digits := 0
	for digits <= versionDigits && isDigit(l.peek(digits)) {
		digits++
	}
	l.inCode, l.mayBeSkipped = true, isMariaDBs
	l.codeComments++
	if digits >= versionDigits {
		l.mayBeSkipped = isMariaDBs || digits > versionDigits || l.sql[l.at:l.at+digits] >= firstNotShared
		l.at += digits
	}
}

// word also takes a quoted text with a prefix, such as N'…', X'…' or _utf8mb4'…'.
func (l *mysqlLexer) word(t *token) {
	t.kind = word
	l.skip(isWordByte)
	name := l.sql[t.from:l.at]
	isPrefix := name[0] == '_' || (len(name) == 1 && strings.IndexByte("nxb", name[0]|0x20) >= 0)
	switch {
	case !l.mode.isUTF8() && hasHigh(name): // some of those bytes may be spaces, or the start of a character
		t.unclear = true
	case isPrefix && l.sees("'"):
		l.quoted(t)
	}
}

// number also takes a name that begins with a digit.
func (l *mysqlLexer) number(t *token) {
	t.kind = number
	l.skip(isDigit)
	whole := l.at
	if l.sees(".") {
		l.at++
		l.skip(isDigit)
	}
	isSigned := (l.peek(1) == '-' || l.peek(1) == '+') && isDigit(l.peek(2))
	if l.peek(0)|0x20 == 'e' && (isDigit(l.peek(1)) || isSigned) {
		l.at += 2
		l.skip(isDigit)
	}
	if l.at > whole || !isWordByte(l.peek(0)) {
		return
	}
	isBytes := l.sql[t.from:l.at] == "0" && (l.peek(0)|0x20 == 'x' || l.peek(0)|0x20 == 'b')
	l.word(t)
	if isBytes {
		t.kind = quotedText
	}
}

func (l *mysqlLexer) quoted(t *token) {
	t.kind = quotedText
	quote := l.peek(0)
	for l.at++; l.at < len(l.sql); l.at++ {
		from, b := l.at, l.peek(0)
		switch {
		case b == '\\' && !l.mode.noBackslashEscapes && l.at+1 < len(l.sql):
			l.at++
			b = l.peek(0)
			if i := strings.IndexByte("0bnrtZ", b); i >= 0 {
				b = "\x00\b\n\r\t\x1a"[i]
			}
			t.unclear = t.unclear || (b == quote && l.mayBeEscapedOtherwise(t.from))
		case b != quote:
		case l.peek(1) == quote:
			t.unclear = t.unclear || l.mayBeEscapedOtherwise(t.from)
			l.at++
		default:
			t.unclear = t.unclear || l.mayBeEscapedOtherwise(t.from)
			l.at++
			return
		}
		if l.content != nil {
			l.content(Span{from, l.at + 1}, b)
		}
	}
	t.open = true
}

// mayBeEscapedOtherwise reports whether the server may count the backslashes before the current quote differently.
func (l *mysqlLexer) mayBeEscapedOtherwise(textBegins int) bool {
	before := l.sql[textBegins:l.at]
	rest := strings.TrimRight(before, `\`)
	if len(rest) == len(before) || l.mode.noBackslashEscapes {
		return false
	}
	return !l.mode.isKnown || (l.mode.mayHideASCII() && isHigh(rest[len(rest)-1]))
}

// eachByte calls f for each byte of a quoted text's value.
func (l *mysqlLexer) eachByte(t token, f func(written Span, b byte)) {
	again := mysqlLexer{lexer: lexer{sql: l.sql, at: t.from, content: f}, mode: l.mode}
	again.next()
}
