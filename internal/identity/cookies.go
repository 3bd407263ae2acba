package identity

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/bucket"
)

// Cookies keeps people signed in. A cookie is a random secret; what it means is in a bucket
// that every copy of the api reads, so a logout ends it everywhere.
type Cookies struct {
	env     *Env
	bucket  *bucket.Sealed[signIn]
	tallies *bucket.Sealed[tally]
	methods Methods
}

type signIn struct {
	Who grant.Identity `json:"who"`
	// Seq and Era are where the log stood before the credential was checked.
	Seq uint64 `json:"seq"`
	Era string `json:"era,omitempty"`
}

// Cookie returns a cookie that only this host gets, and that no script reads. Over HTTPS its
// prefix also keeps a neighbouring host, such as a protected application, from setting it.
func (e *Env) Cookie(name, value string, life time.Duration) *http.Cookie {
	c := &http.Cookie{Name: name, Value: value, Path: "/", MaxAge: int(life / time.Second), HttpOnly: true, SameSite: http.SameSiteLaxMode}
	if c.Secure = strings.HasPrefix(e.Origin, "https:"); c.Secure {
		c.Name = "__Host-" + name
	}
	return c
}

// CookieValue returns what r holds for [Env.Cookie], or "".
func (e *Env) CookieValue(r *http.Request, name string) string {
	c, err := r.Cookie(e.Cookie(name, "", 0).Name)
	if err != nil {
		return ""
	}
	return c.Value
}

const (
	cookieName = "breakglass_session"
	maxLineage = 3
)

// Issue returns a cookie for the person whom check recognises. It never outlasts their Until.
func (c *Cookies) Issue(ctx context.Context, check func() (grant.Identity, error)) (*http.Cookie, error) {
	// Reading the position first means that a password rotated during the check ends this sign-in too.
	if err := c.env.Ledger.SyncAll(ctx); err != nil {
		return nil, err
	}
	began := c.env.Ledger.Position()
	who, err := check()
	if err != nil {
		return nil, err
	}
	if latest := time.Now().Add(c.env.SessionTTL); who.Until.IsZero() || who.Until.After(latest) {
		who.Until = latest
	}
	if len(who.Lineage) >= maxLineage {
		return nil, refusal.New(refusal.Forbidden, "this sign-in has already been passed on too many times; sign out and sign in again")
	}
	value, err := c.newValue(ctx, who.User)
	if err != nil {
		return nil, err
	}
	who.Lineage = append(who.Lineage, reference(value))
	if err := c.bucket.Put(ctx, entryName(reference(value)), signIn{who, began.Seq, began.Era}); err != nil {
		return nil, err
	}
	return c.env.Cookie(cookieName, value, time.Until(who.Until)), nil
}

// End signs out whoever holds r's cookie.
func (c *Cookies) End(w http.ResponseWriter, r *http.Request) error {
	ref := reference(c.env.CookieValue(r, cookieName))
	// Deleting writes a marker, which a stranger must not be able to do.
	if _, known, err := c.load(r.Context(), ref); err != nil {
		return err
	} else if known {
		if err := c.bucket.Delete(r.Context(), entryName(ref)); err != nil {
			return err
		}
	}
	http.SetCookie(w, c.env.Cookie(cookieName, "", -time.Second))
	return nil
}

// Identify implements [Method].
func (c *Cookies) Identify(r *http.Request) (grant.Identity, error) {
	value := c.env.CookieValue(r, cookieName)
	if value == "" {
		return grant.Identity{}, ErrNext
	}
	s, ok, err := c.load(r.Context(), reference(value))
	for i := 0; ok && i < len(s.Who.Lineage)-1; i++ {
		_, ok, err = c.load(r.Context(), s.Who.Lineage[i])
	}
	if ok {
		err = c.env.Ledger.Sync(r.Context(), events.PersonSubject(s.Who.User))
	}
	if err != nil {
		return grant.Identity{}, err
	}
	stillOn := slices.ContainsFunc(c.methods.Status(), func(m client.SignInMethod) bool { return m.Name == s.Who.Method }) &&
		!slices.ContainsFunc(Find[Guarantor](c.methods), func(g Guarantor) bool { return !g.Vouches(r, s.Who) })
	if !ok || !stillOn || !time.Now().Before(s.Who.Until) || !c.env.Ledger.Person(s.Who.User).SignInValid(grant.Position{Seq: s.Seq, Era: s.Era}) {
		return grant.Identity{}, errors.Join(ErrNext, refusal.New(refusal.Unauthenticated, "your sign-in has ended; sign in again"))
	}
	return s.Who, nil
}

// Status implements [Method]. A cookie is no way to sign in by itself.
func (*Cookies) Status() []client.SignInMethod { return nil }
