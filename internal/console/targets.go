package console

import (
	"strings"

	"github.com/breakglass/breakglass/client"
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
	}
	return targets
}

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
