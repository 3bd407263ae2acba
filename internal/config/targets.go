package config

import (
	"cmp"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/application"
	"github.com/breakglass/breakglass/internal/relay/kubernetes"
	"github.com/breakglass/breakglass/internal/relay/mysql"
	"github.com/breakglass/breakglass/internal/relay/postgres"
	"github.com/breakglass/breakglass/internal/relay/ssh"
	"github.com/breakglass/breakglass/webauthn"
)

// Target is one [[targets]]. Each field that is a [relay.Provider] is a kind, with the keys that it adds.
type Target struct {
	relay.Config
	Postgres   *postgres.Config    `kind:"postgres"`
	MySQL      *mysql.Config       `kind:"mysql"`
	SSH        *ssh.Config         `kind:"ssh"`
	Kubernetes *kubernetes.Config  `kind:"kubernetes"`
	HTTP       *application.Config `kind:"http"`
}

// Validate is called by the decoder.
func (t *Target) Validate() error {
	var (
		ps    setting.Problems
		kinds []string
	)
	t.Check(&ps)
	for field := range reflect.TypeFor[Target]().Fields() {
		kinds = append(kinds, strings.Fields(field.Tag.Get("kind"))...)
	}
	if !slices.Contains(kinds, string(t.Kind)) {
		ps.Add("kind", "must be %s", strings.Join(kinds[:len(kinds)-1], ", ")+" or "+kinds[len(kinds)-1])
	}
	if !scopeName.MatchString(string(t.Scope)) {
		ps.Add("scope", "must be up to 64 letters, digits and the characters _ . : -")
	}
	return ps.Err()
}

// Provider returns the settings of t's kind.
func (t *Target) Provider() relay.Provider { return sections[relay.Provider](t)[0] }

// KeyHolder returns nil unless t's kind has keys of its own.
func (t *Target) KeyHolder() relay.KeyHolder { return kindAs[relay.KeyHolder](t) }

// Fleet returns nil unless t's kind has many destinations.
func (t *Target) Fleet() relay.Fleet { return kindAs[relay.Fleet](t) }

// kindAs returns the settings of t's kind as the interface I, or nil if they do not implement it.
func kindAs[I comparable](t *Target) I { return cmp.Or(sections[I](t)...) }

// Inspector returns nil unless t's kind can look for trouble on its upstream.
func (t *Target) Inspector() relay.Inspector { return kindAs[relay.Inspector](t) }

func (c *Config) checkTargets(ps *setting.Problems) {
	var scopes []grant.Scope
	if len(c.Policy.Eligible) > 0 { // a gate's own file may have no policy
		scopes = c.Rules().Scopes
	}
	jumps := c.checkJumps(ps)
	c.targetIndexes = map[setting.Name]int{}
	for i := range c.Targets {
		t, key := &c.Targets[i], fmt.Sprintf("targets[%d].", i)
		if _, repeats := c.targetIndexes[t.Name]; repeats {
			ps.Add(key+"name", "repeats %q", t.Name)
		}
		c.targetIndexes[t.Name] = i
		keyed := t.KeyHolder()
		if keyed == nil && t.TLSCert == "" && t.TLSKey == "" {
			t.TLSCert, t.TLSKey = c.Server.TLSCert, c.Server.TLSKey
		}
		switch {
		case keyed != nil || t.TLSCert != "":
		case kindAs[relay.TLSOnly](t) != nil:
			ps.Add(key+"tls_cert", "is required, here or in [server], even on loopback: this kind's clients send the token only inside TLS")
		case !t.OnLoopback():
			ps.Add(key+"tls_cert", "is required, here or in [server], unless listen is on loopback: clients send the token in the clear without it")
		}
		if scopes != nil && !slices.ContainsFunc(scopes, func(s grant.Scope) bool { return s.Opens(string(t.Scope)) }) {
			ps.Add(key+"scope", "is opened by none of the policy's scopes, which are %s", strings.Join(grant.ScopeNames(scopes), ", "))
		}
		if t.Via != "" && jumps[t.Via] == nil {
			ps.Add(key+"via", "names %q, and there is no [[jumps]] with that name", t.Via)
		}
		if provider := kindAs[relay.Provider](t); provider != nil {
			origin, _ := t.Origin(c.Server.PublicURL)
			provider.SetSite(relay.Site{
				Name: string(t.Name), KeysDir: string(c.Server.KeysDir), Origin: origin, PublicHost: t.PublicHost(c.Server.PublicURL),
				Roles: rolesFor(t, scopes), Dialer: relay.Dialer{Via: jumps[t.Via]},
			})
		}
	}
}

func (c *Config) checkJumps(ps *setting.Problems) map[setting.Name]relay.Jump {
	jumps := map[setting.Name]relay.Jump{}
	for i := range c.Jumps {
		switch name := c.Jumps[i].Name; {
		case jumps[name] != nil:
			ps.Add(fmt.Sprintf("jumps[%d].name", i), "repeats %q", name)
		case name != "":
			jumps[name] = &c.Jumps[i]
		}
	}
	return jumps
}

// rolesFor returns the roles of the scopes that open a target.
func rolesFor(t *Target, scopes []grant.Scope) (roles []string) {
	for _, s := range scopes {
		if s.Opens(string(t.Scope)) {
			roles = append(roles, s.Roles...)
		}
	}
	slices.Sort(roles)
	return slices.Compact(roles)
}

// Web returns what a target that speaks HTTP takes from the rest of the config.
func (c *Config) Web(t *Target) relay.Web {
	site, _ := webauthn.NewRelyingParty(c.Server.PublicURL.Base()) // checked on loading, for the roles that need it
	origin, behindProxy := t.Origin(c.Server.PublicURL)
	w := relay.Web{
		Origin: origin, Console: site.Origin(), Scope: string(t.Scope), RecordQuery: c.Gate.RecordQuery,
		SocketsOnlyRead: slices.Contains(c.Gate.ReadOnlySockets, t.Scope), PreflightPasses: slices.Contains(c.Gate.CORSPreflight, t.Scope),
	}
	if behindProxy {
		w.Proxies = web.NewProxies(c.Server.TrustedProxies)
	}
	return w
}

// Offered returns the targets as the api lists them.
func (c *Config) Offered() (targets []client.Target, err error) {
	for _, t := range c.Targets {
		offered := client.Target{
			Name: string(t.Name), Kind: string(t.Kind), Scope: string(t.Scope), Address: t.PublicAddress(c.Server.PublicURL), Description: t.Description,
		}
		if keyed := t.KeyHolder(); keyed != nil {
			if offered.HostKey, err = keyed.HostKey(); err != nil {
				return nil, fmt.Errorf("target %s: %w", t.Name, err)
			}
		}
		origin, _ := t.Origin(c.Server.PublicURL)
		t.Provider().Describe(&offered, origin)
		targets = append(targets, offered)
	}
	return targets, nil
}

// Unlisted says why a target would refuse a destination, or returns "".
func (c *Config) Unlisted(target, destination string) string {
	i, found := c.targetIndexes[setting.Name(target)]
	if !found {
		return "the target has just been removed"
	}
	if fleet := c.Targets[i].Fleet(); fleet != nil {
		if why := fleet.Unlisted(destination); why != nil {
			return why.Error()
		}
	}
	return ""
}

// Served returns the targets that a gate with this config relays to.
func (c *Config) Served() []Target {
	return slices.DeleteFunc(slices.Clone(c.Targets), func(t Target) bool { return !c.serves(&t) })
}

func (c *Config) serves(t *Target) bool {
	return c.picked == nil || slices.Contains(c.picked, string(t.Name))
}

// JumpHost returns the account and the address of a target's jump host, or "" if it has none.
func (c *Config) JumpHost(t *Target) string {
	if i := slices.IndexFunc(c.Jumps, func(j ssh.Jump) bool { return j.Name == t.Via }); i >= 0 {
		return c.Jumps[i].Login + "@" + c.Jumps[i].Address
	}
	return ""
}

// UsedJumps returns the jump hosts of the targets that are served.
func (c *Config) UsedJumps() (jumps []*ssh.Jump) {
	used := map[setting.Name]bool{}
	for _, t := range c.Served() {
		used[t.Via] = true
	}
	for i := range c.Jumps {
		if used[c.Jumps[i].Name] {
			jumps = append(jumps, &c.Jumps[i])
		}
	}
	return jumps
}
