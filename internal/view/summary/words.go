package summary

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/view"
)

// Place names a line's target, with its host where that adds something.
func Place(l client.SummaryLine) string {
	if l.Target == "" {
		return l.Host
	}
	if len(l.Uses) > 0 && events.Class(l.Uses[0].Class) == events.ClassRequest || len(l.Uses) > 0 && l.Uses[0].Summary != "" {
		return l.Target // the host is the gate's own address
	}
	return view.Destination(events.Destination{Target: l.Target, Host: l.Host})
}

// Words returns a whole line, with its flag's title and its place.
func Words(l client.SummaryLine) string {
	words := l.Text
	if place := Place(l); place != "" {
		words = place + ": " + words
	}
	if l.Flag != "" {
		words = Title(l) + " – " + words
	}
	return words
}

// WithEffect returns the lines that have this effect.
func WithEffect(lines []client.SummaryLine, effect string) []client.SummaryLine {
	return slices.DeleteFunc(slices.Clone(lines), func(l client.SummaryLine) bool { return l.Effect != effect })
}

// Overview counts the objects of some changes by effect and target,
// as in "changed: 5 objects on orders-db and 1 on prod; no effect: 2 objects".
func Overview(changes []client.SummaryLine) string {
	var clauses []string
	if lines := WithEffect(changes, client.EffectLasted); len(lines) > 0 {
		clauses = append(clauses, "changed: "+countByTarget(lines))
	}
	if lines := WithEffect(changes, client.EffectUnknown); len(lines) > 0 {
		clauses = append(clauses, "may have changed: "+countByTarget(lines))
	}
	if lines := WithEffect(changes, client.EffectNone); len(lines) > 0 {
		clauses = append(clauses, "no effect: "+text.Plural(len(lines), "object"))
	}
	return strings.Join(clauses, "; ")
}

func countByTarget(lines []client.SummaryLine) string {
	const maxNamed = 6
	var targets, counted []string
	counts := map[string]int{}
	for _, l := range lines {
		target := cmp.Or(l.Target, l.Host, "an application")
		if !slices.Contains(targets, target) && len(targets) >= maxNamed {
			target = "other targets"
		}
		if counts[target] == 0 {
			targets = append(targets, target)
		}
		counts[target]++
	}
	for i, target := range targets {
		count := strconv.Itoa(counts[target])
		if i == 0 {
			count = text.Plural(counts[target], "object")
		}
		counted = append(counted, count+" on "+text.Line(target, 64))
	}
	return text.List(counted)
}

// OneLine sums up the changes, for a list of many.
func OneLine(s client.Summary) string {
	switch {
	case len(s.Changes) > 1:
		return fmt.Sprintf("%s · %d more (%s)", text.Line(Words(s.Changes[0]), 120), len(s.Changes)-1, Overview(s.Changes[1:]))
	case len(s.Changes) == 1:
		return text.Line(Words(s.Changes[0]), 120)
	case len(s.Reads) > 0:
		return "Only reads"
	}
	return "Nothing was read or changed"
}
