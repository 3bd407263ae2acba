package config

import (
	"cmp"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/application"
	"github.com/breakglass/breakglass/internal/relay/kubernetes"
	"github.com/breakglass/breakglass/internal/relay/postgres"
	"github.com/breakglass/breakglass/internal/relay/ssh"
	"github.com/breakglass/breakglass/webauthn"
)

// Target is one [[targets]]. Each field that is a [relay.Provider] is a kind, with the keys that it adds.
type Target struct {
	relay.Config
	Postgres   *postgres.Config    `kind:"postgres"`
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

func (c *Config) checkTargets(ps *setting.Problems) {
	for i := range c.Targets {
		t, key := &c.Targets[i], fmt.Sprintf("targets[%d].", i)
		if c.targetIndex(string(t.Name)) < i {
			ps.Add(key+"name", "repeats %q", t.Name)
		}
		keyed := t.KeyHolder()
		if keyed == nil && t.TLSCert == "" && t.TLSKey == "" {
			t.TLSCert, t.TLSKey = c.Server.TLSCert, c.Server.TLSKey
		}
		if keyed == nil && t.TLSCert == "" && !t.OnLoopback() {
			ps.Add(key+"tls_cert", "is required, here or in [server], unless listen is on loopback: clients send the token in the clear without it")
		}
		// A gate's own file may have no policy.
		scopes := c.Rules().Scopes
		if len(c.Policy.Eligible) > 0 && !slices.ContainsFunc(scopes, func(s grant.Scope) bool { return s.Opens(string(t.Scope)) }) {
			ps.Add(key+"scope", "is opened by none of the policy's scopes, which are %s", strings.Join(grant.ScopeNames(scopes), ", "))
		}
		if user := kindAs[relay.SiteUser](t); user != nil {
			origin, _ := t.Origin(c.Server.PublicURL)
			user.SetSite(relay.Site{Name: string(t.Name), KeysDir: string(c.Server.KeysDir), Origin: origin, Roles: c.rolesFor(t)})
		}
	}
}

// rolesFor returns the roles of the scopes that open a target, or none if the file has no policy.
func (c *Config) rolesFor(t *Target) (roles []string) {
	for _, s := range c.Rules().Scopes {
		if len(c.Policy.Eligible) > 0 && s.Opens(string(t.Scope)) {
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

func (c *Config) targetIndex(name string) int {
	return slices.IndexFunc(c.Targets, func(t Target) bool { return string(t.Name) == name })
}

// Offered returns the targets as the api lists them.
func (c *Config) Offered() (targets []client.Target, err error) {
	for _, t := range c.Targets {
		offered := client.Target{Name: string(t.Name), Kind: string(t.Kind), Scope: string(t.Scope), Address: t.PublicAddress(c.Server.PublicURL)}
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
	if fleet := c.Targets[c.targetIndex(target)].Fleet(); fleet != nil {
		if why := fleet.Unlisted(destination); why != nil {
			return why.Error()
		}
	}
	return ""
}

// Served returns the targets that a gate with this config relays to.
func (c *Config) Served() []Target {
	return slices.DeleteFunc(slices.Clone(c.Targets), func(t Target) bool { return c.picked != nil && !slices.Contains(c.picked, string(t.Name)) })
}

// LoadFor is [Load] for a process with these roles. Its gate serves the targets that are picked, and needs no other's secrets; with nil, all of them.
func LoadFor(path string, roles []events.Role, picked []string) (*Config, error) {
	c, problems, err := read(path)
	if err != nil {
		return nil, err
	}
	needs := Needs(roles...)
	if picked != nil {
		needs, c.picked = slices.DeleteFunc(needs, func(need string) bool { return need == "targets" }), []string{}
	}
	for _, name := range picked {
		i := c.targetIndex(text.Fold(name))
		if i < 0 {
			return nil, Error{fmt.Errorf("--targets names %q, and %s has no such target", text.Line(name, 80), path)}
		}
		needs, c.picked = append(needs, fmt.Sprintf("targets[%d]", i)), append(c.picked, text.Fold(name))
	}
	return c, c.refuse(path, problems, needs)
}
