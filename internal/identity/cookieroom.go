package identity

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"strings"
	"time"

	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/store/broker"
)

// An entry stays in the bucket for a week, and so does the marker that deleting it leaves. So a person's room is
// bounded by using entries again: their first cookies of a week each get a new one, and the rest go round a ring.
// The first kind is also all that the first release can read, during a rolling upgrade.
const (
	newEntriesPerWeek = 32
	ringSize          = 32
)

// A tally counts the cookies that a person has been given since a time.
type tally struct {
	Since time.Time `json:"since"`
	Count int       `json:"count"`
}

// newValue returns a cookie's value: a secret, after the name of its place in the ring if it has one.
func (c *Cookies) newValue(ctx context.Context, user string) (string, error) {
	if err := c.checkRoom(ctx); err != nil {
		return "", err
	}
	var earlier int
	if err := c.tallies.Change(ctx, "tally "+user, func(t *tally) bool {
		if time.Since(t.Since) >= broker.Retention {
			*t = tally{Since: time.Now()}
		}
		earlier = t.Count
		t.Count++
		return true
	}); err != nil {
		return "", err
	}
	secret := rand.Text() + rand.Text()
	if earlier < newEntriesPerWeek {
		return secret, nil
	}
	return digest(fmt.Sprintf("place %d of %s", earlier%ringSize, user)) + "." + secret, nil
}

// checkRoom refuses before the bucket is full, since NATS would make room by dropping someone else's entry.
func (c *Cookies) checkRoom(ctx context.Context) error {
	nearlyFull, err := c.bucket.NearlyFull(ctx)
	if nearlyFull {
		return refusal.New(refusal.Unavailable, "the store of sign-ins is full until older ones expire; a bearer token or an emergency key still works")
	}
	return err
}

func digest(s string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(s))) }

// reference names a cookie, and can be shown to others where its value cannot.
func reference(value string) string {
	if place, secret, inRing := strings.Cut(value, "."); inRing {
		return place + "." + digest(secret)
	}
	return digest(value)
}

func entryName(ref string) string {
	name, _, _ := strings.Cut(ref, ".")
	return name
}

// load returns a cookie's sign-in, unless it has ended or another has taken its place.
func (c *Cookies) load(ctx context.Context, ref string) (signIn, bool, error) {
	s, ok, err := c.bucket.Get(ctx, entryName(ref))
	if n := len(s.Who.Lineage); !ok || n == 0 || s.Who.Lineage[n-1] != ref {
		return signIn{}, false, err
	}
	return s, true, nil
}
