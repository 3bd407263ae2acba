package grant_test

import (
	"crypto/sha256"
	"encoding/hex"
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

var (
	someToken  = grant.FormatToken(id, sha256.Sum256([]byte("some")))
	someSecret = someToken[30:]
	stars      = strings.Repeat("*", len(someSecret))
)

func redacted(stream string, size int) (got string) {
	var redactor grant.TokenRedactor
	for piece := range slices.Chunk([]byte(stream), size) {
		got += redactor.Next(string(piece))
	}
	return got
}

func TestTokenIsMaskedInAStreamHoweverItIsSplit(t *testing.T) {
	stream := "export T=" + someToken + "\n" + someToken + someToken[:5] + " abc " + someToken + "dd if=" + someToken[:33] + " dd"
	want := strings.Replace(strings.ReplaceAll(stream, someSecret, stars), someSecret[:3]+" dd", "*** dd", 1)
	for size := 1; size < len(stream); size++ {
		if got := redacted(stream, size); got != want {
			t.Fatalf("in pieces of %d: got %q", size, got)
		}
	}
}

func TestTokenIsMaskedWhereverALineWraps(t *testing.T) {
	for at := 1; at < len(someToken); at++ {
		head, tail := someToken[:at], someToken[at:]
		for _, wrap := range []string{" \r", "\r\n", tail[:1] + "\r", " \r\x1b[K" + tail[:1] + "\r", "\x1b[0m\x1b(B\x1b[2;1H"} {
			got := redacted(head+wrap+tail+"' end", 1)
			if masked := strings.Count(got, "*"); masked < len(someSecret) || !strings.HasSuffix(got, "' end") {
				t.Fatalf("wrapped at %d by %q: got %q", at, wrap, got)
			}
		}
	}
}

func TestAPartOfAKnownSecretIsMasked(t *testing.T) {
	var seen, told grant.TokenRedactor
	seen.Next(someToken)
	told.Learn(someToken)
	other := hex.EncodeToString(make([]byte, 32))
	for _, redactor := range []*grant.TokenRedactor{&seen, &told} {
		if got := redactor.Next("\r\x1b[Kx" + someSecret[20:50] + " " + other); got != "\r\x1b[Kx"+stars[20:50]+" "+other {
			t.Errorf("got %q", got)
		}
	}
}

func TestWhatFollowsAMaskedTokenIsReadAfresh(t *testing.T) {
	other := grant.FormatToken(id, sha256.Sum256([]byte("other")))
	for _, between := range []string{"\r\n", "\r", "\b", ""} {
		if got := redacted(someToken+between+other, 1); !strings.HasSuffix(got, stars) {
			t.Errorf("after %q: got %q", between, got)
		}
	}
	if got := redacted(someToken[:40]+other, 1); !strings.HasSuffix(got, stars) {
		t.Errorf("after a part of a token: got %q", got)
	}
	for _, digit := range "0123456789abcdef" {
		if line := string(digit) + "500 rows"; !strings.HasSuffix(redacted(someToken+"\r\n"+line, 1), line) {
			t.Errorf("the line %q is masked", line)
		}
	}
}
