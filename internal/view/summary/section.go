package summary

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/view"
)

// The limits of a section. maxLines is for each target. What exceeds one is counted under a more general name, and never dropped.
const maxLines, maxDeeds, usesPerLine = 100, 12, 5

// A fate is what became of a use.
type fate int

// The fates, in the order in which a line lists them.
const (
	lasted fate = iota
	unreported
	unsure
	rolledBack
	dryRun
	failed
)

var fateLabels = map[fate]string{unreported: "allowed, with no result on record: ", unsure: "outcome unknown: ", rolledBack: "rolled back: ", dryRun: "only as a dry run: ", failed: "failed: "}

// fateOf goes by a use's result alone.
func fateOf(u client.Use) fate {
	switch events.ResultStatus(u.ResultStatus) {
	case events.ResultOK:
		return lasted
	case events.ResultFailed:
		if u.MayWrite && view.IsServerError(u) { // a request that timed out has often been carried out
			return unsure
		}
		return failed
	case "":
		return unreported
	default:
		return unsure
	}
}

// A subject is what a line is about.
type subject struct{ target, host, object string }

func placeOf(u client.Use) subject { return subject{target: u.Target, host: u.Host} }

func objectOf(u client.Use, object string) subject {
	return subject{u.Target, u.Host, text.Line(object, 200)}
}

// A deed is something that was done to a subject. With a noun it reads "3 rows updated", and without one "dropped".
type deed struct {
	verb, noun string
	fate       fate
}

const (
	rows  = "row"
	bytes = "byte"
)

type total struct {
	deed
	amount int64
	// first is the earliest use behind it, since uses come in any order.
	first client.Use
}

func (t total) String() string {
	switch {
	case t.noun == bytes && t.amount == 0:
		return t.verb
	case t.noun == bytes && t.amount < 1<<10:
		return t.verb + ", " + text.Plural(int(t.amount), bytes)
	case t.noun == bytes:
		return t.verb + ", " + text.Size(uint64(t.amount))
	case t.noun != "":
		return strings.TrimSpace(text.Plural(int(t.amount), t.noun) + " " + t.verb)
	case t.amount > 1:
		return fmt.Sprintf("%s (%d times)", t.verb, t.amount)
	}
	return t.verb
}

type line struct {
	subject
	totals []total
	count  int
	uses   []client.Use
	// last is the use that was counted last, which may have several deeds.
	last client.Use
}

// A section is the lines under one heading.
type section struct {
	bySubject map[subject]*line
	// linesOf counts them by their target.
	linesOf map[string]int
	stated  []client.SummaryLine
}

const otherObjects = "further objects, too many to list"

// add counts a deed. amount is in the deed's noun, or else is how often it was done.
func (s *section) add(of subject, u client.Use, d deed, amount int64) {
	if s.bySubject == nil {
		s.bySubject, s.linesOf = map[subject]*line{}, map[string]int{}
	}
	if s.bySubject[of] == nil && s.linesOf[of.target] >= maxLines {
		of = subject{target: of.target, object: otherObjects}
	}
	l := s.bySubject[of]
	if l == nil {
		l = &line{subject: of}
		s.bySubject[of] = l
		s.linesOf[of.target]++
	}
	if l.count == 0 || inLogOrder(l.last, u) != 0 {
		l.count, l.last, l.uses = l.count+1, u, keepFirst(l.uses, u, usesPerLine)
	}
	l.addDeed(d, amount, u)
}

func (l *line) addDeed(d deed, amount int64, u client.Use) {
	find := func() int { return slices.IndexFunc(l.totals, func(t total) bool { return t.deed == d }) }
	if find() < 0 && len(l.totals) >= maxDeeds {
		d, amount = deed{noun: "other action", fate: d.fate}, 1
	}
	if find() < 0 {
		l.totals = append(l.totals, total{deed: d, first: u})
	}
	t := &l.totals[find()]
	t.amount += amount
	if inLogOrder(u, t.first) < 0 {
		t.first = u
	}
}

// state adds a line that no use is behind.
func (s *section) state(of subject, words string) {
	if len(s.stated) < maxLines {
		s.stated = append(s.stated, client.SummaryLine{Target: of.target, Text: words, Uses: []client.Use{}})
	}
}

func (s *section) inOrder() []*line {
	return slices.SortedFunc(maps.Values(s.bySubject), func(a, b *line) int {
		return cmp.Or(inLogOrder(a.uses[0], b.uses[0]), cmp.Compare(a.object, b.object))
	})
}

func (s *section) lines() []client.SummaryLine {
	lines := append([]client.SummaryLine{}, s.stated...)
	for _, l := range s.inOrder() {
		lines = append(lines, l.shown())
	}
	return lines
}

func (l *line) shown() client.SummaryLine {
	shown := client.SummaryLine{Target: l.target, Host: l.host, Object: l.object, Effect: l.effect(), UseCount: l.count, Uses: l.uses}
	var clauses []string
	totals := slices.SortedStableFunc(slices.Values(l.totals), func(a, b total) int { return inLogOrder(a.first, b.first) })
	for f := lasted; f <= failed; f++ {
		var deeds []string
		for _, t := range totals {
			if t.fate == f {
				deeds = append(deeds, t.String())
			}
		}
		if deeds != nil {
			clauses = append(clauses, fateLabels[f]+text.List(deeds))
		}
	}
	shown.Text = strings.Join(clauses, "; ")
	if l.object != "" {
		shown.Text = l.object + ": " + shown.Text
	}
	return shown
}

func (l *line) effect() string {
	effect := client.EffectNone
	for _, t := range l.totals {
		switch matchedNoRow := t.noun == rows && t.amount == 0 && t.first.MayWrite; {
		case matchedNoRow:
		case t.fate == lasted:
			return client.EffectLasted
		case t.fate < rolledBack:
			effect = client.EffectUnknown
		}
	}
	return effect
}

// amountOf adds up the deeds that count a noun.
func (l *line) amountOf(noun string) (sum int64) {
	for _, t := range l.totals {
		if t.noun == noun {
			sum += t.amount
		}
	}
	return sum
}
