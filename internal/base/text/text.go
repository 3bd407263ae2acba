// Package text handles text as people really type and save it:
// counting it, comparing names, decoding files, and showing it harmlessly.
package text

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/rivo/uniseg"
	"golang.org/x/text/unicode/norm"
)

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// Tidy trims s and makes its line ends LF. It refuses what no store could keep as text.
func Tidy(s string) (string, error) {
	switch {
	case !utf8.ValidString(s):
		return "", errors.New("is not valid UTF-8")
	case strings.ContainsRune(s, 0):
		return "", errors.New("contains a NUL character")
	}
	return strings.TrimSpace(lineEnds.Replace(strings.TrimPrefix(s, "\uFEFF"))), nil
}

// Count returns how many characters a reader sees in s, once invisible ones are dropped
// and runs of white space folded, and how many different letters and digits are among them.
func Count(s string) (characters, distinct int) {
	seen := map[rune]bool{}
	gap := false
	for state := -1; s != ""; {
		var cluster string
		cluster, s, _, state = uniseg.FirstGraphemeClusterInString(s, state)
		if !strings.ContainsFunc(cluster, inked) {
			gap = gap || strings.ContainsFunc(cluster, unicode.IsSpace)
			continue
		}
		if gap && characters > 0 {
			characters++
		}
		characters, gap = characters+1, false
		for _, r := range norm.NFC.String(cluster) {
			if inked(r) && (unicode.IsLetter(r) || unicode.IsDigit(r)) {
				seen[unicode.ToLower(r)] = true
			}
		}
	}
	return characters, len(seen)
}

// Blank reports whether a reader sees nothing in s.
func Blank(s string) bool { return !strings.ContainsFunc(s, inked) }

// inked reports whether r puts something on the page by itself.
func inked(r rune) bool { return !unicode.IsSpace(r) && !invisible(r) && !unicode.Is(unicode.Mn, r) }

func invisible(r rune) bool {
	const brailleBlank = '\u2800'
	return r == brailleBlank ||
		unicode.In(r, unicode.Cc, unicode.Cf, unicode.Variation_Selector, unicode.Other_Default_Ignorable_Code_Point)
}

// OneLine reports whether s is free of line breaks of every kind.
func OneLine(s string) bool { return !strings.ContainsAny(s, "\n\r\v\f\u0085\u2028\u2029") }

// Visible spells out the characters that would steer a terminal or reorder a line,
// so that they show as text. Line feeds and tabs stay.
func Visible(s string) string {
	var b strings.Builder
	for _, r := range s {
		switch {
		case r == '\n' || r == '\t':
			b.WriteRune(r)
		case r < ' ':
			b.WriteRune('\u2400' + r) // its Unicode control picture
		case unicode.IsControl(r):
			b.WriteRune(utf8.RuneError)
		case r >= '\u202A' && r <= '\u202E', r >= '\u2066' && r <= '\u2069':
			fmt.Fprintf(&b, "[%U]", r)
		default:
			b.WriteRune(r)
		}
	}
	return b.String()
}

// Line returns s, made visible, on one line of at most limit code points.
func Line(s string, limit int) string {
	s = Visible(strings.Join(strings.Fields(s), " "))
	if runes := []rune(s); len(runes) > limit {
		return string(runes[:limit-1]) + "…"
	}
	return s
}

// Squeeze drops padding: in each stretch between two words, a punctuation mark
// counts once, however often it is repeated. Invisible characters do not end a stretch.
func Squeeze(s string) string {
	var marks []rune
	return strings.Map(func(r rune) rune {
		switch {
		case unicode.IsPunct(r) || r < utf8.RuneSelf && unicode.IsSymbol(r):
			if slices.Contains(marks, r) {
				return -1
			}
			marks = append(marks, r)
		case inked(r):
			marks = marks[:0]
		}
		return r
	}, s)
}

// Plural counts a noun that takes an s: "1 request", "2 requests".
func Plural(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

// List joins items as a sentence does: "a, b and c".
func List(items []string) string {
	if last := len(items) - 1; last > 0 {
		return strings.Join(items[:last], ", ") + " and " + items[last]
	}
	return strings.Join(items, "")
}

// Sentence gives s a capital and a full stop.
func Sentence(s string) string {
	if s == "" {
		return ""
	}
	first, size := utf8.DecodeRuneInString(s)
	return string(unicode.ToUpper(first)) + strings.TrimSuffix(s[size:], ".") + "."
}
