package setting

import (
	"fmt"
	"regexp"
	"strings"
	"time"
)

// A Problem is what is wrong with one key.
type Problem struct {
	Key, Text string
	// Unknown means that no setting has this key.
	Unknown bool
}

var listIndex = regexp.MustCompile(`\[\d+\]`)

// Under reports whether p concerns key, or something inside it. In key, [] stands for every item of a list.
func (p Problem) Under(key string) bool {
	own := p.Key
	if strings.Contains(key, "[]") {
		own = listIndex.ReplaceAllString(own, "[]")
	}
	rest, ok := strings.CutPrefix(own, key)
	return ok && (rest == "" || rest[0] == '.' || rest[0] == '[')
}

// Problems is an error that lists them all.
type Problems []Problem

// Add notes a problem with a key, named from the section that is checking it.
func (ps *Problems) Add(key, format string, args ...any) {
	*ps = append(*ps, Problem{Key: key, Text: fmt.Sprintf(format, args...)})
}

// Within notes a problem unless n lies between low and high.
func (ps *Problems) Within(key string, n, low, high int) {
	if n < low || n > high {
		ps.Add(key, "must be from %d to %d, not %d", low, high, n)
	}
}

// AtMost notes a problem if d is longer than limit.
func (ps *Problems) AtMost(key string, d Duration, limit time.Duration) {
	if time.Duration(d) > limit {
		ps.Add(key, "may be at most %vh", limit.Hours())
	}
}

// Trusted notes a problem if the peers that may name a client's address include every client.
func (ps *Problems) Trusted(key string, peers Networks) {
	if peers.Everyone() {
		ps.Add(key, "must not include every address, because any client could then fake its own address")
	}
}

// Err returns ps, or nil if there are none.
func (ps Problems) Err() error {
	if len(ps) == 0 {
		return nil
	}
	return ps
}

func (ps Problems) Error() string {
	lines := make([]string, len(ps))
	for i, p := range ps {
		lines[i] = "  " + p.Key + " " + p.Text
	}
	return strings.Join(lines, "\n")
}
