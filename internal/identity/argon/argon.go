// Package argon makes and checks Argon2id password hashes in PHC form, within a bound on memory.
package argon

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"fmt"
	"runtime"
	"strconv"
	"strings"

	"golang.org/x/crypto/argon2"
	"golang.org/x/sync/semaphore"

	"github.com/breakglass/breakglass/internal/base/refusal"
)

// The length of a password, in bytes.
const (
	MinPassword = 12
	MaxPassword = 256
)

// Memory is in KiB, as Argon2 counts it.
const (
	usualMemory = 64 << 10
	budget      = 2 * usualMemory
	maxMemory   = 256 << 10
	maxWaiting  = 24
)

var (
	memory  = semaphore.NewWeighted(budget)
	waiting = semaphore.NewWeighted(maxWaiting)
)

// A Hash is a salted password hash. It is written and read as text in PHC form.
type Hash struct {
	memory, passes uint32
	lanes          uint8
	salt, sum      []byte
}

// Decoy returns a hash that costs as much to check as a real one, and matches no password.
func Decoy() Hash {
	h := Hash{memory: usualMemory, passes: 3, lanes: 4, salt: make([]byte, 16), sum: make([]byte, 32)}
	rand.Read(h.salt)
	return h
}

// New hashes a password.
func New(ctx context.Context, password string) (h Hash, err error) {
	if err := CheckLength(password); err != nil {
		return h, err
	}
	h = Decoy()
	h.sum, err = h.derive(ctx, password)
	return h, err
}

// CheckLength refuses a password that may not be set.
func CheckLength(password string) error {
	if len(password) < MinPassword || len(password) > MaxPassword {
		return refusal.Field("password", "must be %d to %d bytes long, not %d", MinPassword, MaxPassword, len(password))
	}
	return nil
}

// Matches reports whether h was made from password. When too many checks are under way, it refuses as rate limited.
func (h Hash) Matches(ctx context.Context, password string) (bool, error) {
	sum, err := h.derive(ctx, password)
	return err == nil && subtle.ConstantTimeCompare(sum, h.sum) == 1, err
}

func (h Hash) derive(ctx context.Context, password string) ([]byte, error) {
	busy := refusal.New(refusal.RateLimited, "too many passwords are being checked at once; try again in a moment")
	if !waiting.TryAcquire(1) {
		return nil, busy
	}
	defer waiting.Release(1)
	weight := min(max(int64(h.memory), usualMemory), budget)
	if memory.Acquire(ctx, weight) != nil {
		return nil, busy
	}
	defer memory.Release(weight)
	// Collecting now lets the next hash use the same memory, where the heap would otherwise double.
	defer runtime.GC()
	return argon2.IDKey([]byte(password), h.salt, h.passes, h.memory, h.lanes, uint32(len(h.sum))), nil
}

func (h Hash) String() string {
	b64 := base64.RawStdEncoding.EncodeToString
	return fmt.Sprintf("$argon2id$v=19$m=%d,t=%d,p=%d$%s$%s", h.memory, h.passes, h.lanes, b64(h.salt), b64(h.sum))
}

// UnmarshalText also takes what other tools write: parameters in any order, padded base64, a prefix like {ARGON2}.
func (h *Hash) UnmarshalText(b []byte) error {
	parts := strings.Split(strings.TrimSpace(string(b)), "$")
	if len(parts) != 6 || parts[1] != "argon2id" || parts[2] != "v=19" {
		return errors.New("must be an Argon2id hash that starts with $argon2id$v=19$; make one with `breakglass hash-password`")
	}
	var m, t, p uint64
	for parameter := range strings.SplitSeq(parts[3], ",") {
		name, value, _ := strings.Cut(parameter, "=")
		target := map[string]*uint64{"m": &m, "t": &t, "p": &p}[name]
		if target == nil {
			return fmt.Errorf("has the unknown parameter %.8q", name)
		}
		*target, _ = strconv.ParseUint(value, 10, 32) // a bad number is out of range below
	}
	if p < 1 || p > 255 || t < 1 || t > 100 || m < 8*p || m > maxMemory {
		return errors.New("must have p from 1 to 255, t from 1 to 100, and m from 8×p to 262144")
	}
	salt, badSalt := base64.RawStdEncoding.DecodeString(strings.TrimRight(parts[4], "="))
	sum, badSum := base64.RawStdEncoding.DecodeString(strings.TrimRight(parts[5], "="))
	if badSalt != nil || badSum != nil || len(salt) < 8 || len(sum) < 16 {
		return errors.New("is cut short, or is not base64 after its parameters")
	}
	*h = Hash{uint32(m), uint32(t), uint8(p), salt, sum}
	return nil
}
