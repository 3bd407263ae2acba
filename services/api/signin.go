package api

import (
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/identity"
	"github.com/breakglass/breakglass/internal/identity/passwords"
	"github.com/breakglass/breakglass/internal/store/ledger"
)

func (a *api) login(c *call, in client.DirectoryLogin) (nothing, error) {
	directories := identity.Find[identity.Directory](a.Methods)
	if len(directories) == 0 {
		return nothing{}, refusal.New(refusal.Unauthenticated, "no directory is configured; sign in another way")
	}
	return a.setCookie(c, func() (grant.Identity, error) { return directories[0].Login(c.r, in.Username, in.Password) })
}

func (a *api) keepSignedIn(c *call, _ nothing) (nothing, error) {
	// A sign-in whose end is lost must not buy a new one, which would outlast the repair. An emergency key rests on no event.
	if isKey := c.signedIn.Fallback && len(c.signedIn.Lineage) == 0; !isKey && a.Ledger.Damaged() != nil {
		return nothing{}, a.Ledger.Damaged()
	}
	return a.setCookie(c, func() (grant.Identity, error) {
		if !a.Ledger.Person(c.who.User).SignInValid(c.began) {
			return grant.Identity{}, refusal.New(refusal.Unauthenticated, "your sign-in has ended; sign in again")
		}
		return c.signedIn, nil
	})
}

func (a *api) setCookie(c *call, check func() (grant.Identity, error)) (nothing, error) {
	cookie, err := a.SignIn.Cookies.Issue(c, check)
	if err == nil {
		http.SetCookie(c.w, cookie)
	}
	return nothing{}, err
}

func (a *api) logout(c *call, _ nothing) (nothing, error) {
	return nothing{}, a.SignIn.Cookies.End(c.w, c.r)
}

func (a *api) signInStatus(c *call, _ nothing) (status client.SignInStatus, err error) {
	if err := a.Ledger.Sync(c, events.KindPerson.All()); err != nil {
		return status, err
	}
	status.Methods = a.Methods.Status()
	for _, fallback := range identity.Find[identity.Fallback](a.Methods) {
		for _, who := range fallback.Accounts() {
			status.Accounts = append(status.Accounts, client.FallbackAccount{
				User: who.User, Method: who.Method,
				HasPasskey: len(a.Ledger.Person(who.User).Passkeys()) > 0, Eligible: len(a.Policy.ScopesFor(who)) > 0,
			})
		}
	}
	locks, err := a.SignIn.Lockouts.Current(c)
	// Unknown names are locked too, to look alike. They are noise here, and may be mistyped passwords.
	status.Lockouts = slices.DeleteFunc(locks, func(l client.Lockout) bool {
		return l.Method == passwords.Name && !a.Ledger.Person(l.Subject).Password.Set.Happened()
	})
	return status, err
}

// replacePassword appends an event that ends whatever password a person had, and then clears what is left of it.
func (a *api) replacePassword(c *call, user string, decide ledger.Decision) error {
	var before grant.Person
	if err := a.append(c, events.PersonSubject(user), func(st *grant.State, now time.Time) (events.Data, error) {
		before = st.Person(user)
		return decide(st, now)
	}); err != nil {
		return err
	}
	return passwords.Forget(context.WithoutCancel(c), a.SignIn, before)
}
