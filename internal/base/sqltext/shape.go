package sqltext

import (
	"bytes"
	"slices"
	"strings"
)

// MaxShape is how many bytes of a shape are kept, before the words that say that it is cut.
const MaxShape = 4 << 10

// A shape is built token by token. Long lists fold as it grows, so that they do not push out what follows.
type shape struct {
	text []byte
	// opened holds where each open bracket stands.
	opened []int
	// afterQuote is where the first quoted text ends.
	afterQuote int
	// whyCut is set once nothing more is added, and writesCut lists the verbs of the writes that ended after that.
	whyCut    string
	writesCut []string
}

// addToken adds a token of sql, and returns it as the shape has it.
func (s *shape) addToken(sql string, t, previous token) (kind, string) {
	// In 'O'Brien', 'x' the quotes pair up wrongly, and what is meant as a value reads as a name.
	const misquoted = "a quote seems to be out of place"
	text, kind := sql[t.from:t.to], t.kind
	switch {
	case s.afterQuote > 0 && (t.open || isApostrophe(sql, t, previous)):
		s.cutBack(misquoted)
	case previous.kind == quotedText && t.kind == word && !t.spaced && !mayFollowAValue[nameOf(text)]:
		s.cut(misquoted)
	}
	if kind == quotedText || kind == number || t.open {
		text, kind = "?", quotedText
	}
	s.add(text, t.spaced)
	if t.kind == quotedText && s.afterQuote == 0 {
		s.afterQuote = len(s.text)
	}
	return kind, text
}

// isApostrophe reports whether a quoted text begins right after a word that is no keyword or type, as in "the cats' toy".
func isApostrophe(sql string, t, previous token) bool {
	if t.kind != quotedText || t.spaced || previous.kind != word {
		return false
	}
	name := nameOf(sql[previous.from:previous.to])
	return !mayFollowAValue[name] && !readers[name] && !verbs[name]
}

func (s *shape) add(token string, spaced bool) {
	if s.whyCut != "" {
		return
	}
	if len(s.text) > 0 && token != "," && (spaced || s.endsWith(",")) {
		s.text = append(s.text, ' ')
	}
	if len(s.text)+len(token) > MaxShape {
		s.cut("it is too long for the log")
		return
	}
	s.text = append(s.text, token...)
	switch {
	case token == "?":
		s.fold(len(s.text)-1, 4)
	case token == "(":
		s.opened = append(s.opened, len(s.text)-1)
	case token == ")" && len(s.opened) > 0:
		last := len(s.opened) - 1
		s.fold(s.opened[last], 1)
		s.opened = s.opened[:last]
	}
}

// fold writes "item, ..." for a list that has just grown past so many of the same item. The newest begins at from.
func (s *shape) fold(from, kept int) {
	item := s.text[from:]
	before, inList := bytes.CutSuffix(s.text[:from], []byte(", "))
	if !inList {
		return
	}
	if folded, ok := bytes.CutSuffix(before, []byte(", ...")); ok && bytes.HasSuffix(folded, item) {
		s.text = before
		return
	}
	for range kept - 1 {
		rest, repeats := bytes.CutSuffix(before, item)
		before, inList = bytes.CutSuffix(rest, []byte(", "))
		if !repeats || !inList {
			return
		}
	}
	if bytes.HasSuffix(before, item) {
		s.text = append(before, ", ..."...) //nolint:gocritic // before is the start of s.text
	}
}

func (s *shape) endsWith(suffix string) bool { return bytes.HasSuffix(s.text, []byte(suffix)) }

func (s *shape) cut(why string) {
	if s.whyCut == "" {
		s.whyCut = why
	}
}

// cutBack keeps only what came up to the first quoted text.
func (s *shape) cutBack(why string) {
	s.text, s.whyCut = s.text[:min(s.afterQuote, len(s.text))], why
}

func (s *shape) noteWrite(verb string) {
	const maxListed = 12
	if s.whyCut != "" && len(s.writesCut) < maxListed && !slices.Contains(s.writesCut, verb) {
		s.writesCut = append(s.writesCut, verb)
	}
}

func (s *shape) String() string {
	if s.whyCut == "" {
		return string(s.text)
	}
	note := "[cut: " + s.whyCut
	if len(s.writesCut) > 0 {
		note += "; what may write: " + strings.Join(s.writesCut, ", ")
	}
	return strings.TrimLeft(strings.TrimRight(string(s.text), " ")+" "+note+"]", " ")
}
