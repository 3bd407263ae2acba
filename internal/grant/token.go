package grant

import (
	"crypto/sha256"
	"encoding/hex"
	"regexp"
	"strings"

	"github.com/oklog/ulid/v2"
)

// TokenSecretSize is how many random bytes a token holds.
const TokenSecretSize = 32

// FormatToken returns the token for a session and a random secret.
func FormatToken(session string, secret [TokenSecretSize]byte) string {
	return "bg_" + session + "_" + hex.EncodeToString(secret[:])
}

// TokenSession returns the session that a token claims to be for, and whether it has a token's form.
func TokenSession(token string) (string, bool) {
	rest, ok := strings.CutPrefix(token, "bg_")
	id, secret, _ := strings.Cut(rest, "_")
	return id, ok && isSessionID(id) && len(secret) == 2*TokenSecretSize
}

// IsCutToken reports whether s is the start of a token, and lacks its end.
func IsCutToken(s string) bool {
	id, isWhole := TokenSession(s)
	return !isWhole && isSessionID(id) && strings.HasPrefix(s, "bg_") && len(s) < len(FormatToken(id, [TokenSecretSize]byte{}))
}

var tokenSecret = regexp.MustCompile(`(bg_[0-9A-Z]{26}_)[0-9a-f]+`)

// WithoutTokens cuts the secret out of any token in s, such as one in a pasted command line.
func WithoutTokens(s string) string {
	if !strings.Contains(s, "bg_") {
		return s
	}
	return tokenSecret.ReplaceAllString(s, "${1}…")
}

// HashToken returns the form in which a token appears in the log.
func HashToken(token string) string {
	sum := sha256.Sum256([]byte(token))
	return hex.EncodeToString(sum[:])
}

// SessionID returns the one spelling of a session id, and whether s is one.
func SessionID(s string) (string, bool) {
	s = strings.ToUpper(strings.TrimSpace(s))
	return s, isSessionID(s)
}

func isSessionID(s string) bool {
	_, err := ulid.ParseStrict(s)
	return err == nil && s == strings.ToUpper(s)
}
