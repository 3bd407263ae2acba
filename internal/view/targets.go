package view

import (
	"strings"

	"github.com/breakglass/breakglass/client"
)

// TargetWords returns the text in which a search for a target looks.
func TargetWords(t client.Target) string {
	return strings.Join([]string{t.Name, t.Kind, t.Scope, t.Description}, " ")
}
