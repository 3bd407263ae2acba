// Package kubernetes relays to a cluster's API server. The gate's own account may only impersonate, and each request runs as the grant's holder.
package kubernetes

import (
	"strings"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/proxy"
)

// Config is what a [[targets]] of kind "kubernetes" adds. It is a [relay.Provider].
type Config struct {
	Upstream    setting.URL      `toml:"upstream"`
	TokenFile   setting.Path     `toml:"token_file"`
	CAFile      setting.Path     `toml:"ca_file"`
	Kubeconfig  setting.Path     `toml:"kubeconfig"`
	PortForward bool             `toml:"port_forward"`
	Timeout     setting.Duration `toml:"timeout" default:"2m"`

	site relay.Site
}

// Validate is called by the decoder.
func (c *Config) Validate() error {
	var ps setting.Problems
	switch {
	case c.Kubeconfig != "" && (c.Upstream != "" || c.TokenFile != "" || c.CAFile != ""):
		ps.Add("kubeconfig", "replaces upstream, token_file and ca_file; leave those out")
	case c.Kubeconfig == "" && c.Upstream == "":
		ps.Add("upstream", "is required, with token_file; or else set kubeconfig")
	case c.Kubeconfig == "" && c.TokenFile == "":
		ps.Add("token_file", "is required with upstream")
	}
	return ps.Err()
}

// Warning implements [relay.Provider].
func (c *Config) Warning() string {
	if strings.HasPrefix(c.site.Origin, "http:") {
		return "it has no tls_cert, and kubectl sends no token without TLS"
	}
	for _, path := range []setting.Path{c.TokenFile, c.Kubeconfig} {
		if warning := relay.CredentialWarning(path); warning != "" {
			return warning
		}
	}
	return ""
}

// SetSite implements [relay.Provider].
func (c *Config) SetSite(site relay.Site) { c.site = site }

// RouteKey implements [relay.Sharer].
func (c *Config) RouteKey() string { return c.site.PublicHost }

// Reaches implements [relay.Provider].
func (c *Config) Reaches(string) string { return c.Upstream.Base() + string(c.Kubeconfig) }

// CheckFiles implements [relay.Provider].
func (c *Config) CheckFiles() error {
	_, err := c.readAccess()
	return err
}

// Describe implements [relay.Provider].
func (*Config) Describe(t *client.Target, origin string) {
	t.URL, t.Command, t.TakesToken = origin, "breakglass connect "+t.Name, "from BREAK_GLASS_TOKEN"
	t.Hint = "That opens a shell in which `kubectl` works. For another client, the server is `" + origin + "`, with the token as a bearer token."
}

// Open implements [relay.Provider].
func (c *Config) Open(env relay.Env) (relay.Protocol, error) {
	first, err := c.readAccess()
	k := &cluster{Config: c, name: env.Name, access: first}
	return proxy.New(env, k.serve), err
}
