// Package proxy believes the headers of a trusted proxy that has signed someone in.
package proxy

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/identity"
)

// Config is [auth.proxy].
type Config struct {
	From            setting.Networks `toml:"from,required"`
	UserHeader      string           `toml:"user_header,required" default:"X-Forwarded-User"`
	GroupsHeader    string           `toml:"groups_header,required" default:"X-Forwarded-Groups"`
	GroupsSeparator setting.Verbatim `toml:"groups_separator,required" default:","`
	MFAHeader       string           `toml:"mfa_header" default:"X-Auth-MFA"`
	Secret          string           `toml:"secret"`
}

// Validate is called by the decoder.
func (c *Config) Validate() error {
	var ps setting.Problems
	if c.From.Everyone() && c.Secret == "" {
		ps.Add("from", "includes every address, so anyone could sign in under any name; narrow it, or set a secret")
	}
	return ps.Err()
}

// Open implements [identity.Provider].
func (c *Config) Open(_ context.Context, env *identity.Env) (identity.Method, error) {
	return method{c, env}, nil
}

type method struct {
	*Config
	env *identity.Env
}

func (method) Status() []client.SignInMethod {
	return []client.SignInMethod{{Name: "proxy", State: "up"}}
}

func (m method) Identify(r *http.Request) (grant.Identity, error) {
	users := r.Header.Values(m.UserHeader)
	switch {
	case len(users) == 0 || len(users) == 1 && users[0] == "" || !m.From.Contain(web.Peer(r)):
		return grant.Identity{}, identity.ErrNext
	case m.Secret != "" && !web.SameSecret(r.Header.Get("X-Proxy-Secret"), m.Secret):
		m.env.Warn(r, "auth.proxy.wrong_secret")
		return grant.Identity{}, identity.ErrNext
	case len(users) > 1:
		return grant.Identity{}, refusal.New(refusal.Unauthenticated, "%s came twice; the proxy must overwrite it, not add to it", m.UserHeader)
	}
	var groups []string
	for _, line := range r.Header.Values(m.GroupsHeader) {
		groups = append(groups, identity.SplitGroups(line, cmp.Or(string(m.GroupsSeparator), ","))...)
	}
	who, err := identity.Asserted("proxy", users[0], groups)
	if len(who.Groups) == 0 {
		who.Caveat = "you have no groups: the proxy named none in " + m.GroupsHeader + " (auth.proxy.groups_header)"
	}
	mfa := r.Header.Values(m.MFAHeader)
	who.MFA = len(mfa) == 1 && slices.Contains([]string{"true", "1", "yes"}, strings.ToLower(mfa[0]))
	return who, err
}
