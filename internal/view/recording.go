package view

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/text"
)

// Remark says in words what a line of a recording does, unless it is a statement. It holds the user's words as they are.
func Remark(line client.RecordedLine) string {
	switch line.Type {
	case client.LineConnect:
		words := "connected to " + line.Database
		for _, s := range line.Settings {
			words += ", " + s.Name + "=" + s.Value
		}
		return words
	case client.LineCut:
		return "CUT: only the first " + text.Size(line.Bytes) + " of " + line.Stream + " is kept"
	case client.LineTransaction:
		return text.Plural(len(line.RequestIDs), "earlier write") + ": " + Transaction(line.TransactionOutcome)
	case client.LineEnd:
		return "ended: " + line.Result
	case client.LineMissing:
		return "MISSING: " + text.Plural(int(line.Bytes), "byte") + " here have aged out, were dropped, or were changed. `breakglass verify` on the host says which"
	}
	words := line.Result
	if line.Type == client.LineResult && line.TransactionOutcome != "" {
		words += ", " + Transaction(line.TransactionOutcome)
	}
	words = withCut(words, line.ResultStatus)
	for _, c := range line.Copied {
		words += fmt.Sprintf("; %s: %s, with the SHA-256 %s", c.Direction, text.Plural(int(c.Bytes), "byte"), c.SHA256)
	}
	return words
}

// Text returns a line's text, or what can be read of bytes that were none.
func Text(line client.RecordedLine) string {
	return cmp.Or(line.Text, strings.ToValidUTF8(string(line.Raw), "\uFFFD"))
}

// Parameter writes a statement's value as SQL would.
func Parameter(p client.Parameter) string {
	switch {
	case p.Null:
		return "NULL"
	case p.Text == "" && len(p.Raw) > 0:
		return `'\x` + hex.EncodeToString(p.Raw) + "'"
	}
	return "'" + strings.ReplaceAll(p.Text, "'", "''") + "'"
}
