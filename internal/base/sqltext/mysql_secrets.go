package sqltext

import (
	"context"
	"strings"
)

const (
	errAmbiguousToMySQL UnclearPassword = "it may hold a password, and where its quotes or comments end depends on the server's settings; " +
		"send it by itself, in UTF-8, and with no backslash before a quote"
	errMisquotedToMySQL UnclearPassword = "it seems to hold a password that is not in quotes, or that has a quote out of place; " +
		"write it as 'text', with any quote in it doubled"
)

func mayHoldMySQLSecret(text string) bool {
	if mayHoldSecret(text) {
		return true
	}
	const part = "enti" // as in IDENTIFIED and authentication_string
	for i := range max(len(text)-len(part), 0) {
		if text[i]|0x20 == 'e' && text[i+1]|0x20 == 'n' && strings.EqualFold(text[i:i+len(part)], part) {
			rest := strings.ToLower(text[i:min(i+len("entication_s"), len(text))])
			if strings.HasPrefix(rest, "entified") || rest == "entication_s" {
				return true
			}
		}
	}
	return false
}

// A mysqlSearch finds the passwords among the tokens that it is given.
type mysqlSearch struct {
	secrets
	nesting int
	// expected is set from what announces a password until its value.
	expected bool
	// previous is the last word or symbol. isCredential is set after IDENTIFIED or SET PASSWORD, until the statement ends.
	previous     string
	isCredential bool
	// isReplicas is set while a replica's password is expected, which no column can stand for.
	isReplicas bool
	// followsValue is set if the last token was a password, and hadValue if any was.
	followsValue, hadValue bool
	// tokens counts those of the current statement.
	tokens, parameterCount int
}

var (
	credentialLeadIns = set(`by as using replace =`)
	mysqlLeadIns      = set(`= : > (`)
)

func (s *mysqlSearch) commentsIn(sql string) func(Span) {
	return func(comment Span) {
		text := sql[comment.From:comment.To]
		spans := inComments(text, s.nesting > 0)
		if at := identifiedInAComment.FindStringIndex(text); at != nil && s.nesting == 0 && (spans == nil || spans[0].From > at[1]) {
			spans = []Span{{at[1], at[1] + len(strings.TrimSuffix(text[at[1]:], "*/"))}}
		}
		for _, secret := range spans {
			s.spans = append(s.spans, Span{comment.From + secret.From, comment.From + secret.To})
		}
	}
}

func (s *mysqlSearch) examine(ctx context.Context, l *mysqlLexer, t token) error {
	var name string
	if t.kind == word || t.kind == symbol || (t.kind == quotedName && !t.open) {
		name = strings.ToLower(nameOf(l.text(t)))
	}
	if s.nesting == 0 && s.isMisquoted(t, name) {
		return errMisquotedToMySQL
	}
	s.followsValue = t.kind == quotedText && s.expected && (!t.open || s.nesting == 0)
	switch {
	case s.followsValue: // still expected, since the server joins the texts that stand side by side
		s.spans, s.hadValue = append(s.spans, Span{t.from, t.to}), true
		return nil
	case t.kind == parameter:
		s.parameterCount++
		if s.expected {
			s.parameters = append(s.parameters, s.parameterCount)
		}
	case t.kind == quotedText:
		if err := s.searchWithin(ctx, l, t); err != nil {
			return err
		}
		if key := l.text(t); s.nesting > 0 && len(key) <= MaxName { // as in JSON
			name = strings.ToLower(strings.Trim(key, `"'`))
		}
	}
	setsPassword := (s.previous == "password" && name == "for") || (s.tokens == 1 && s.previous == "set" && name == "password")
	identifies := s.previous == "identified" && (name == "by" || name == "via" || name == "with")
	s.isCredential, s.tokens = s.isCredential || identifies || setsPassword, s.tokens+1
	if name == ";" {
		s.isCredential, s.tokens = false, 0
	}
	s.expected = (s.expected && mysqlLeadIns[name]) || namesPassword(name) || name == "authentication_string" || (s.isCredential && credentialLeadIns[name])
	s.previous, s.isReplicas = name, name == "master_password" || name == "source_password" || (s.isReplicas && name == "=")
	return nil
}

func (s *mysqlSearch) isMisquoted(t token, name string) bool {
	isBare := (t.kind == word || t.kind == number || t.kind == quotedName) && name != "password" && name != "old_password" && name != "random"
	switch {
	case s.followsValue:
		return t.open || (t.kind == word && !t.spaced && !mayFollowAValue[name]) // as in 'it's'
	case s.expected && (s.isCredential || s.isReplicas) && !namesPassword(s.previous): // or else it is such as PASSWORD EXPIRE
		return isBare
	}
	return t.open && s.hadValue
}

// searchWithin looks into the value of a quoted text, which may be SQL to prepare, JSON or a connection string.
func (s *mysqlSearch) searchWithin(ctx context.Context, outer *mysqlLexer, t token) error {
	if !mayHoldMySQLSecret(outer.text(t)) {
		return nil
	}
	if s.nesting >= maxNesting {
		return errAmbiguousToMySQL
	}
	var value []byte
	outer.eachByte(t, func(_ Span, b byte) { value = append(value, b) })
	inner := mysqlSearch{nesting: s.nesting + 1, secrets: secrets{spans: inConnectionString(string(value))}}
	if inner.spans == nil {
		l := &mysqlLexer{lexer: lexer{sql: string(value)}, mode: outer.mode}
		l.sawComment = inner.commentsIn(l.sql)
		for t := l.next(); t.kind != end && ctx.Err() == nil; t = l.next() {
			if err := inner.examine(ctx, l, t); err != nil {
				return err
			}
		}
	}
	outer.eachByte(t, s.addWithin(inner.spans))
	return context.Cause(ctx)
}
