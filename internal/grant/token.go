package grant

import (
	"crypto/sha256"
	"encoding/hex"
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
