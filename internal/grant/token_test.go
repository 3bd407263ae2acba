package grant_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/internal/grant"
)

func FuzzToken(f *testing.F) {
	token := grant.FormatToken(id, [grant.TokenSecretSize]byte{1})
	session := grant.Session{Tokens: []grant.Token{{Hash: grant.HashToken(token)}}}
	f.Add(token)
	f.Add(token[:40])
	f.Add("bg_" + strings.Repeat("*", 26) + token[29:])
	f.Fuzz(func(t *testing.T, given string) {
		// The id becomes part of a NATS subject.
		if named, ok := grant.TokenSession(given); ok && (len(named) != len(id) || strings.ContainsAny(named, ".*> \t\r\n")) {
			t.Fatalf("took %q for a session id", named)
		}
		if (session.TokenNumber(given) == 1) != (given == token) {
			t.Fatalf("mistook %q", given)
		}
		if kept := grant.WithoutTokens(given + token + given); strings.Contains(kept, token) {
			t.Fatalf("left the token in %q", kept)
		}
	})
}

func TestTokenIsCutFromAStreamHoweverItIsSplit(t *testing.T) {
	token := grant.FormatToken(id, [grant.TokenSecretSize]byte{1})
	stream := "export T=" + token + "\n" + token + token[:5] + " abc"
	for size := 1; size < len(stream); size++ {
		var (
			cutter grant.TokenRedactor
			got    string
		)
		for piece := range slices.Chunk([]byte(stream), size) {
			got += cutter.Next(string(piece))
		}
		if got != grant.WithoutTokens(stream) {
			t.Fatalf("in pieces of %d: got %q", size, got)
		}
	}
}
