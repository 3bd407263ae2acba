package checkpoint

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
)

// A Witness is what messages that ops has kept say about the log.
type Witness struct {
	// Heads has the smallest first.
	Heads        []Head
	Sessions     []string
	Fingerprints []string
}

// These match text with its spaces and punctuation taken out. Every part of a note but the size has a fixed length,
// so it can be put together again without its line ends.
var (
	pastedNote        = regexp.MustCompile(`(breakglass/[0-9A-Z]{26})(\d+?)([A-Za-z0-9+/]{43}=)-*(projector-[0-9a-f]{16})([A-Za-z0-9+/]{91}=)`)
	pastedSession     = regexp.MustCompile(`(?:Session|Renews|/sessions/)(0[0-9A-HJKMNP-TV-Z]{25})`)
	pastedFingerprint = regexp.MustCompile(`(keys-[0-9a-f]{32})`)
)

// Read opens messages from Slack or a mailbox, however they were pasted, quoted, wrapped or saved.
func Read(r io.Reader, keys *events.Keyring) (w Witness, err error) {
	const limit = 8 << 20
	content, err := io.ReadAll(io.LimitReader(text.Decode(r), limit+1))
	if err != nil {
		return w, err
	}
	if len(content) > limit {
		return w, errors.New("it is larger than 8 MiB")
	}
	bare := strings.Map(func(r rune) rune {
		if r <= unicode.MaxASCII && (unicode.IsLetter(r) || unicode.IsDigit(r) || strings.ContainsRune("+/=-", r)) {
			return r
		}
		return -1
	}, text.OfMessage(string(content)))
	for _, m := range pastedNote.FindAllStringSubmatch(bare, -1) {
		head, err := Open(fmt.Sprintf("%s\n%s\n%s\n\n— %s %s\n", m[1], m[2], m[3], m[4], m[5]), keys)
		if err != nil {
			return w, err
		}
		if !slices.Contains(w.Heads, head) {
			w.Heads = append(w.Heads, head)
		}
	}
	if w.Heads == nil {
		return w, errors.New(`it holds no whole checkpoint; use a message with a "Log checkpoint" block, which test alerts lack, and copy all of that block`)
	}
	slices.SortFunc(w.Heads, func(a, b Head) int { return cmp.Compare(a.Size, b.Size) })
	w.Sessions, w.Fingerprints = distinct(pastedSession, bare), distinct(pastedFingerprint, bare)
	return w, nil
}

func distinct(pattern *regexp.Regexp, s string) (found []string) {
	for _, m := range pattern.FindAllStringSubmatch(s, -1) {
		found = append(found, m[1])
	}
	slices.Sort(found)
	return slices.Compact(found)
}
