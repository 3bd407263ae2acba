package summary

import (
	"cmp"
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

// OneLine sums up the changes, for a list of many.
func OneLine(s client.Summary) string {
	var parts []string
	switch {
	case len(s.Changes) > 0:
		parts = append(parts, text.Line(Words(s.Changes[0]), 120))
	case len(s.Reads) > 0:
		parts = append(parts, "Only reads")
	}
	if len(s.Changes) > 1 {
		parts = append(parts, text.Plural(len(s.Changes)-1, "more object"))
	}
	return cmp.Or(strings.Join(parts, " · "), "Nothing was read or changed")
}
