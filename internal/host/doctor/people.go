package doctor

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/identity"
	"github.com/breakglass/breakglass/internal/store/keys"
	"github.com/breakglass/breakglass/internal/view"
	"github.com/breakglass/breakglass/webauthn"
)

func (d *doctor) signIn(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	// Nobody signs in here, so the methods need no buckets: only their probes run.
	env := &identity.Env{Ledger: d.ledger, Logger: slog.New(slog.DiscardHandler), Cookies: new(identity.Cookies)}
	var err error
	if env.Signer, err = keys.Dir(d.config.Server.KeysDir).Load(events.API); err != nil {
		return // reported with the keys
	}
	methods, err := env.Open(ctx, d.config.Auth.Methods())
	if err != nil {
		d.fail("sign-in", err, "correct [auth]")
		return
	}
	unknown := func(m client.SignInMethod) bool { return m.State == "unknown" }
	for slices.ContainsFunc(methods.Status(), unknown) && wait.For(ctx, 20*time.Millisecond) {
		continue
	}
	d.methods(methods.Status())
	if len(d.config.Policy.Revokers) == 0 {
		d.warn("revokers", "only "+strings.Join(d.config.Rules().RevokingGroups(), ", ")+" may revoke, but every alert asks ops to do so", "put ops' group in policy.revokers")
	}
	if len(d.config.Policy.Admins) == 0 {
		d.warn("admins", "nobody may open the Admin page, so nobody can remove a person whose account is stolen", "put a group in policy.admins")
	}
	if d.ledger != nil {
		d.passkeys(identity.Find[identity.Fallback](methods))
	}
}

func (d *doctor) methods(methods []client.SignInMethod) {
	for _, m := range methods {
		switch m.State {
		case "up":
			d.ok("sign-in", "people can sign in with %s", view.SignInMethod(m.Name))
		case "standby":
			d.ok("sign-in", "%s will work if the directory is down", view.SignInMethod(m.Name))
		default:
			d.fail("sign-in", fmt.Errorf("%s is %s: %s", m.Name, m.State, m.Detail), "check [auth."+m.Name+"], and that its provider is up")
		}
	}
	if len(methods) == 0 {
		d.fail("sign-in", errors.New("no sign-in method is turned on"), "add [auth.oidc], [auth.ldap], [auth.proxy] with its secret, or an emergency key")
	} else if !slices.ContainsFunc(methods, func(m client.SignInMethod) bool { return m.Fallback }) {
		d.warn("sign-in", "there is no fallback, so an outage of the usual sign-in locks everyone out", "turn on [auth.emergency] or [auth.passwords]")
	}
}

// passkeys knows of those who were eligible when the log last saw them, and of fallback accounts. No provider is asked for its members.
func (d *doctor) passkeys(fallbacks []identity.Fallback) {
	policy, ready := d.config.Rules(), 0
	site, _ := webauthn.NewRelyingParty(d.config.Server.PublicURL.Base()) // checked on loading
	known := map[string]bool{}
	for _, fallback := range fallbacks {
		for _, who := range fallback.Accounts() {
			if len(policy.ScopesFor(who)) > 0 {
				known[who.User] = true
			} else {
				d.warn("passkeys", "the fallback account "+who.User+" is in no eligible group", "add it to one, unless it is meant only to read, revoke or review")
			}
		}
	}
	for name, groups := range policy.People {
		if len(policy.ScopesFor(grant.Identity{Groups: groups})) > 0 {
			known[name] = true
		}
	}
	d.ledger.View(func(st *grant.State) {
		for _, p := range st.People() {
			if len(policy.ScopesFor(grant.Identity{Groups: p.Groups})) > 0 {
				known[p.Name] = true
			}
		}
	})
	for _, name := range slices.Sorted(maps.Keys(known)) {
		usable := slices.DeleteFunc(d.ledger.Person(name).Passkeys(), func(k grant.Passkey) bool { return k.RPID != site.ID() })
		if len(usable) == 0 {
			d.warn("passkeys", name+" has no passkey for "+site.ID()+", and could not get a grant", "run `breakglass invite "+name+"`")
			continue
		}
		ready++
	}
	if ready == 0 {
		d.fail("passkeys", errors.New("nobody who is known to be eligible has a passkey"), "run `breakglass invite USER` for each person who may request access")
		return
	}
	d.ok("passkeys", "%s can get a grant; an eligible person who has never enrolled cannot be seen from here", text.Plural(ready, "account"))
}
