package console

import (
	"strings"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/view"
)

// A target is one that the visitor may open.
type target struct {
	client.Target
	// ReturnTo is where in an application the browser was.
	ReturnTo string
}

func (v *visit) targets() (targets []target) {
	found, _ := v.api.Targets(v.r.Context()) // a page is of use without them
	for _, t := range found {
		targets = append(targets, target{Target: t})
		if t.OpensInBrowser {
			v.Applications = append(v.Applications, t.URL)
		}
	}
	return targets
}

// Words are what a search finds it by.
func (t target) Words() string { return text.Searchable(view.TargetWords(t.Target)) }

// A span is a part of a hint.
type span struct {
	Text   string
	IsCode bool
}

// withCode splits a hint at its backticks.
func withCode(hint string) (spans []span) {
	for i, part := range strings.Split(hint, "`") {
		spans = append(spans, span{part, i%2 == 1})
	}
	return spans
}
