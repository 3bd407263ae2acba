package setting

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"golang.org/x/text/unicode/runenames"
)

// parse reads TOML as it may have been pasted from a web page or a word processor. An odd space between
// the words counts as a plain one; within quotes it stays. The parser would name one byte of such a character.
func parse(content string) (table, error) {
	maxMended := min(5000, 1+(64<<20)/(len(content)+1)) // each costs a parse
	lines := strings.Split(content, "\n")
	for range maxMended {
		var root table
		err := toml.Unmarshal([]byte(strings.Join(lines, "\n")), &root)
		syntax, ok := errors.AsType[*toml.DecodeError](err)
		if !ok {
			return root, err
		}
		line, column := syntax.Position()
		if line > len(lines) || column > len(lines[line-1]) {
			return nil, fmt.Errorf("line %d, column %d: %w", line, column, err)
		}
		before, rest := lines[line-1][:column-1], lines[line-1][column-1:]
		r, _ := utf8.DecodeRuneInString(rest)
		column = utf8.RuneCountInString(before) + 1
		switch {
		case len(rest) > 1 && r == '\\' && rest[1] >= utf8.RuneSelf:
			return nil, fmt.Errorf(`line %d, column %d: a backslash within double quotes must be written twice, or put the text in 'single quotes'`, line, column)
		case r < utf8.RuneSelf || r == utf8.RuneError:
			return nil, fmt.Errorf("line %d, column %d: %w", line, column, err)
		case !isOddSpace(r):
			return nil, fmt.Errorf(`line %d, column %d: %q (%U, %s) is allowed only inside plain quotes, "like these"`, line, column, r, r, strings.ToLower(runenames.Name(r)))
		}
		lines[line-1] = before + " " + strings.TrimLeftFunc(rest, isOddSpace)
	}
	return nil, errors.New("it has too many non-breaking or other odd spaces; replace them with plain ones")
}

func isOddSpace(r rune) bool { return unicode.Is(unicode.Zs, r) || r == '\u200B' || r == '\uFEFF' }
