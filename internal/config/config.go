// Package config is the shape of breakglass.toml, and what each role needs of it.
package config

import (
	"fmt"
	"net"
	"net/url"
	"reflect"
	"slices"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/identity"
	"github.com/breakglass/breakglass/internal/identity/emergency"
	"github.com/breakglass/breakglass/internal/identity/ldap"
	"github.com/breakglass/breakglass/internal/identity/oidc"
	"github.com/breakglass/breakglass/internal/identity/passwords"
	"github.com/breakglass/breakglass/internal/identity/proxy"
	"github.com/breakglass/breakglass/internal/relay/ssh"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/internal/store/recording"
	"github.com/breakglass/breakglass/services/gate"
	"github.com/breakglass/breakglass/webauthn"
)

// Config is the whole file. docs/reference/config.md describes each key.
type Config struct {
	Server     Server           `toml:"server"`
	NATS       broker.Config    `toml:"nats"`
	Postgres   Postgres         `toml:"postgres"`
	Policy     Policy           `toml:"policy"`
	Alerts     Alerts           `toml:"alerts"`
	Gate       gate.Config      `toml:"gate"`
	Auth       Auth             `toml:"auth"`
	Targets    []Target         `toml:"targets"`
	Jumps      []ssh.Jump       `toml:"jumps"`
	Recordings recording.Config `toml:"recordings"`

	// path and roles are what it was loaded from, and for.
	path  string
	roles []events.Role
	// picked names the targets that this process serves. If it is nil, that is all of them.
	picked []string
	// targetIndexes has the place of each name in Targets.
	targetIndexes map[setting.Name]int
	// running is set during a reload. It has the settings that stay in force, and needRestart names those that the file changes.
	running     *Config
	needRestart []string
}

// Validate is called by the decoder.
func (c *Config) Validate() error {
	var ps setting.Problems
	if c.running != nil {
		c.keepRunningSettings()
	}
	if u, err := url.Parse(string(c.Server.PublicURL)); err == nil && c.Gate.CookieDomain != "" && !web.Under(u.Hostname(), c.Gate.CookieDomain) {
		ps.Add("gate.cookie_domain", "must include the host of server.public_url, or browsers will refuse the cookie")
	}
	c.checkTargets(&ps)
	c.checkRoutes(&ps)
	return ps.Err()
}

// Server is [server].
type Server struct {
	Listen         string           `toml:"listen" default:"127.0.0.1:8080"`
	GateListen     string           `toml:"gate_listen"`
	MetricsListen  string           `toml:"metrics_listen"`
	PublicURL      setting.URL      `toml:"public_url,required"`
	DataDir        setting.Path     `toml:"data_dir,required" default:"data"`
	KeysDir        setting.Path     `toml:"keys_dir,required" default:"keys"`
	TrustedProxies setting.Networks `toml:"trusted_proxies" default:"127.0.0.1/32,::1/128"`
	ProxyProtocol  setting.Networks `toml:"proxy_protocol"`
	RecordConfig   bool             `toml:"record_config"`
	TLSCert        setting.Path     `toml:"tls_cert"`
	TLSKey         setting.Path     `toml:"tls_key"`
}

// Validate is called by the decoder.
func (s *Server) Validate() error {
	var ps setting.Problems
	if _, _, err := net.SplitHostPort(s.Listen); err != nil {
		ps.Add("listen", `must be a host and port like "127.0.0.1:8080"`)
	}
	if _, _, err := net.SplitHostPort(s.GateListen); err != nil && s.GateListen != "" {
		ps.Add("gate_listen", `must be a host and port like "127.0.0.1:8081"`)
	}
	if _, _, err := net.SplitHostPort(s.MetricsListen); err != nil && s.MetricsListen != "" {
		ps.Add("metrics_listen", `must be a host and port like "127.0.0.1:9090"`)
	}
	if _, err := webauthn.NewRelyingParty(s.PublicURL.Base()); err != nil {
		ps.Add("public_url", "%v", err)
	}
	ps.Trusted("trusted_proxies", s.TrustedProxies)
	ps.Trusted("proxy_protocol", s.ProxyProtocol)
	if (s.TLSCert == "") != (s.TLSKey == "") {
		ps.Add("tls_key", "and tls_cert must be set together")
	}
	return ps.Err()
}

// Postgres is [postgres].
type Postgres struct {
	URL string `toml:"url"`
}

// Validate is called by the decoder.
func (p *Postgres) Validate() error {
	var ps setting.Problems
	if _, err := pgxpool.ParseConfig(p.URL); err != nil && p.URL != "" {
		// The parser's message may quote the password.
		ps.Add("url", `must be a connection string like "postgres://user:password@host/database"`)
	}
	return ps.Err()
}

// Auth is [auth]. Each field that is an [identity.Provider] is a way to sign in, tried in this order.
type Auth struct {
	MFARequired       bool             `toml:"mfa_required"`
	MFARequiredGroups setting.Names    `toml:"mfa_required_groups"`
	SessionTTL        setting.Duration `toml:"session_ttl" default:"8h"`

	Emergency emergency.Config `toml:"emergency"`
	OIDC      *oidc.Config     `toml:"oidc"`
	Proxy     *proxy.Config    `toml:"proxy"`
	LDAP      *ldap.Config     `toml:"ldap"`
	Passwords passwords.Config `toml:"passwords"`
}

// Validate is called by the decoder.
func (a *Auth) Validate() error {
	var ps setting.Problems
	ps.AtMost("session_ttl", a.SessionTTL, broker.Retention)
	return ps.Err()
}

// UserHeader returns the header in which a proxy names the user.
func (a *Auth) UserHeader() string {
	if a.Proxy == nil {
		return "X-Forwarded-User"
	}
	return a.Proxy.UserHeader
}

// Methods returns the settings of each way to sign in that the file mentions.
func (a *Auth) Methods() []identity.Provider { return sections[identity.Provider](a) }

// sections returns the fields of a struct that are present and implement I.
func sections[I, S any](s *S) (found []I) {
	for _, field := range reflect.ValueOf(s).Elem().Fields() {
		if field.Kind() != reflect.Pointer {
			field = field.Addr()
		}
		if section, ok := reflect.TypeAssert[I](field); ok && !field.IsNil() {
			found = append(found, section)
		}
	}
	return found
}

// Needs returns the keys and sections that a process with these roles reads.
func Needs(roles ...events.Role) []string {
	byRole := map[events.Role][]string{
		events.API: {"server.public_url", "postgres", "policy", "alerts.timeout", "alerts.require", "alerts.webhook.counts", appToken, "alerts.slack.revokers", "auth", "gate.cookie_domain",
			"targets[].name", "targets[].kind", "targets[].scope", "targets[].listen", "targets[].address", "targets[].description"},
		events.Alerter:   {"server.public_url", "alerts"},
		events.Granter:   {approvers},
		events.Projector: {"postgres"},
		events.Gate:      {"server.public_url", "server.gate_listen", "gate", "targets", "jumps", "recordings"},
	}
	needs := []string{"nats", "server.listen", "server.metrics_listen", "server.data_dir", "server.keys_dir",
		"server.trusted_proxies", "server.proxy_protocol", "server.record_config",
		"server.tls_cert", "server.tls_key"}
	for _, role := range roles {
		needs = append(needs, byRole[role]...)
	}
	return needs
}

// An Error is a fault in the config or in what it names, as opposed to one at run time.
type Error struct{ error }

func (e Error) Unwrap() error { return e.error }

// Fault marks err as a fault in the set-up, which a restart will not mend.
func Fault(err error) error { return Error{err} }

// Load reads the file at path. It refuses an unknown key anywhere, and any other problem
// in the keys and sections that are needed: a process is not asked for another role's secrets.
func Load(path string, needs ...string) (*Config, error) {
	c, problems, err := read(path, nil)
	if err == nil {
		err = c.refuse(path, problems, needs)
	}
	if err != nil {
		return nil, err
	}
	return c, nil
}

func read(path string, running *Config) (*Config, setting.Problems, error) {
	c := &Config{path: path, running: running}
	problems, err := setting.Load(path, c)
	if err != nil {
		return nil, nil, Error{err}
	}
	// A granter of the first release did not read this key, so one that cannot must still start. It is warned.
	if slices.ContainsFunc(problems, func(p setting.Problem) bool { return p.Under("alerts.require") }) {
		c.Alerts.Given = false
	}
	return c, problems, nil
}

// Each of these brings other needs with it, once it is in use. Until then a process of the first release's config must still start.
const appToken, approvers = "alerts.slack.app_token", "policy.scopes[].approvers"

func (c *Config) refuse(path string, problems setting.Problems, needs []string) error {
	if slices.Contains(needs, appToken) && c.Alerts.Slack.HasButton() {
		needs = append(needs, "alerts.slack.api_url")
	}
	if slices.Contains(needs, approvers) && slices.ContainsFunc(c.Policy.Scopes, func(s Scope) bool { return s.Approvers != nil }) {
		needs = append(needs, "policy.scopes")
	}
	problems = slices.DeleteFunc(problems, func(p setting.Problem) bool {
		onlyTheAPIs := p.Key == appToken && !slices.Contains(needs, appToken)
		return !p.Unknown && (onlyTheAPIs || !slices.ContainsFunc(needs, p.Under))
	})
	if len(problems) > 0 {
		return Error{fmt.Errorf("%s:\n%w", path, problems)}
	}
	return nil
}
