// Package ldap signs people in against a directory, and, only while that directory
// does not answer, with one outage login from the config.
package ldap

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/identity"
)

const (
	name       = "ldap"
	outageName = grant.OutageMethod
	maxLogins  = 64
)

// Open implements [identity.Provider].
func (c *Config) Open(ctx context.Context, env *identity.Env) (identity.Method, error) {
	if c.URL == "" {
		if c.OutageLogin != nil {
			env.Logger.Warn("auth.ldap.outage_login is ignored, because auth.ldap names no directory that could be down")
		}
		return nil, nil
	}
	m := &method{directory: directory{Config: c, named: env.Groups}, env: env, logins: semaphore.NewWeighted(maxLogins), shares: identity.NewShares(maxLogins / 4)}
	m.address, _ = url.Parse(c.URL) // checked by Validate
	var err error
	if m.roots, err = c.TLSCA.Certificates(); err != nil {
		return nil, fmt.Errorf("auth.ldap.tls_ca: %w", err)
	}
	m.health = env.StartProbe(ctx, name, time.Duration(c.ProbeInterval), func(ctx context.Context) error {
		return setting.AdviseOnAuthority(m.probe(ctx), "auth.ldap.tls_ca")
	})
	return m, nil
}

type method struct {
	directory
	env    *identity.Env
	health *identity.Probe
	logins *semaphore.Weighted
	shares *identity.Shares
}

func (*method) Identify(*http.Request) (grant.Identity, error) {
	return grant.Identity{}, identity.ErrNext
}

func (m *method) Status() []client.SignInMethod {
	status := []client.SignInMethod{m.health.Status()}
	if m.OutageLogin != nil {
		outage := client.SignInMethod{Name: outageName, State: "standby", Fallback: true}
		if m.health.Down() {
			outage.State = "up"
		}
		status = append(status, outage)
	}
	return status
}

func (m *method) Accounts() []grant.Identity {
	if m.OutageLogin == nil {
		return nil
	}
	who := grant.Identity{User: string(m.OutageLogin.Username), Groups: m.OutageLogin.Roles.Strings(), Method: outageName}
	who.Proof = m.env.Proof(who, m.OutageLogin.PasswordHash.String())
	return []grant.Identity{who}
}

// Vouches ends the outage login's cookies when its name, password or roles change.
func (m *method) Vouches(_ *http.Request, who grant.Identity) bool {
	return who.Method != outageName || slices.ContainsFunc(m.Accounts(), func(account grant.Identity) bool { return account.Proof == who.Proof })
}

// Login implements [identity.Directory]. Only the probe declares an outage, so no login can fake one.
func (m *method) Login(r *http.Request, typed, password string) (grant.Identity, error) {
	if m.OutageLogin != nil && !m.health.Down() && text.Fold(typed) == string(m.OutageLogin.Username) {
		<-m.health.Refresh() // whoever tries it knows of an outage that the last probe may be too old for
	}
	if m.OutageLogin != nil && m.health.Down() {
		return m.outageLogin(r, typed, password)
	}
	leave, err := m.shares.Take(m.env.Proxies.Client(r))
	if err != nil {
		return grant.Identity{}, err
	}
	defer leave()
	if !m.logins.TryAcquire(1) {
		return grant.Identity{}, refusal.New(refusal.RateLimited, "too many logins are under way; try again in a moment")
	}
	defer m.logins.Release(1)
	wrong := refusal.New(refusal.Unauthenticated, "the name or the password is wrong")
	typed, err = identity.PersonName(typed)
	if err != nil {
		m.env.Warn(r, "auth.login.ldap.failed")
		return grant.Identity{}, wrong
	}
	user, groups, err := m.authenticate(r.Context(), typed, password)
	switch {
	case errors.Is(err, errWrongLogin):
		m.env.Warn(r, "auth.login.ldap.failed")
		return grant.Identity{}, wrong
	case errors.Is(err, identity.ErrOutage):
		m.health.Refresh()
		fallthrough
	case err != nil:
		return grant.Identity{}, refusal.Down("the directory (LDAP)", err)
	}
	// To a directory, spaces at the ends of a value mean nothing.
	who, err := identity.Asserted(name, strings.Trim(user, " "), groups)
	switch {
	case len(who.Groups) > 0:
	case m.GroupBase == "":
		who.Caveat = "you have no groups: your entry in the directory has no memberOf; set auth.ldap.group_base to search for them"
	default:
		who.Caveat = fmt.Sprintf("you have no groups: nothing under %s matches %s for you (auth.ldap.group_base and group_filter)", m.GroupBase, m.GroupFilter)
	}
	return who, err
}

func (m *method) outageLogin(r *http.Request, typed, password string) (grant.Identity, error) {
	const event = "auth.login.break-glass"
	// The hash is computed whatever the name, so that the time taken does not give the name away.
	matches, err := m.env.Matches(r, m.OutageLogin.PasswordHash, password)
	if err != nil {
		return grant.Identity{}, err
	}
	account := m.Accounts()[0]
	stands, err := m.env.Lockouts.Guess(r, outageName, event, matches && text.Fold(typed) == account.User)
	switch {
	case err != nil:
		return grant.Identity{}, err
	case !stands:
		m.env.Warn(r, event+".failed")
		return grant.Identity{}, refusal.New(refusal.Unauthenticated, "the directory is down, so only the outage login works, and this is not its name and password. "+
			"Do not try your own: each try counts toward locking this address out")
	}
	return m.env.Admit(r, account, event)
}
