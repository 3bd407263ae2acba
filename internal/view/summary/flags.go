package summary

import (
	"slices"
	"strings"

	"github.com/breakglass/breakglass/client"
)

// A flag is a kind of thing that deserves a second look.
type flag struct{ code, title string }

var (
	newAccess      = flag{"new_access", "New or changed access"}
	secretsRead    = flag{"secrets_read", "Secrets read"}
	noWhere        = flag{"no_where", "No WHERE"}
	dropped        = flag{"dropped", "Dropped or emptied"}
	largeExport    = flag{"large_export", "Large export"}
	redacted       = flag{"redacted", "Removed from the recording"}
	notStopped     = flag{"not_stopped", "Could not be stopped"}
	usedAfterEnd   = flag{"used_after_end", "Used after the end"}
	revokedByOther = flag{"revoked_by_other", "Cut off"}

	// flags is the order in which a summary lists them.
	flags = []flag{notStopped, newAccess, secretsRead, dropped, noWhere, largeExport, redacted, usedAfterEnd, revokedByOther}
)

// The amounts from which the reads of one object are a large export.
const largeRows, largeBytes = 100_000, 100 << 20

func (b *Builder) flagged(f flag) *section {
	if b.flags == nil {
		b.flags = map[flag]*section{}
	}
	if b.flags[f] == nil {
		b.flags[f] = new(section)
	}
	return b.flags[f]
}

func (b *Builder) linesOf(f flag) []client.SummaryLine {
	lines := b.flagged(f).lines()
	if f == largeExport {
		for _, l := range b.reads.inOrder() {
			if l.amountOf(rows) >= largeRows || l.amountOf(bytes) >= largeBytes {
				lines = append(lines, l.shown())
			}
		}
	}
	for i := range lines {
		lines[i].Flag, lines[i].Effect = f.code, ""
	}
	return lines
}

// Title returns the heading of a flag, or "" for a line that is none.
func Title(l client.SummaryLine) string {
	if i := slices.IndexFunc(flags, func(f flag) bool { return f.code == l.Flag }); i >= 0 {
		return flags[i].title
	}
	return l.Flag
}

// Titles lists the kinds of flag among some lines.
func Titles(flagged []client.SummaryLine) string {
	var titles []string
	for _, l := range flagged {
		titles = append(titles, Title(l))
	}
	return strings.Join(slices.Compact(titles), " · ")
}
