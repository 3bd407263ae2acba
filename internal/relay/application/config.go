// Package application relays to a web application, and names the person to it in the X-Break-Glass-* headers.
package application

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/url"
	"strings"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/proxy"
)

// Config is what a [[targets]] of kind "http" adds. It is a [relay.Provider].
type Config struct {
	Upstream  string           `toml:"upstream,required"`
	CAFile    setting.Path     `toml:"ca_file"`
	ReadsPass bool             `toml:"reads_pass"`
	Timeout   setting.Duration `toml:"timeout" default:"2m"`
	// Headers are set on each request that has a grant.
	Headers map[string]string `toml:"headers"`

	upstream *url.URL
	site     relay.Site
	// ownHeaders has the loose name of each of Headers.
	ownHeaders map[string]bool
}

// SetSite implements [relay.Provider].
func (c *Config) SetSite(site relay.Site) { c.site = site }

// RouteKey implements [relay.Sharer].
func (c *Config) RouteKey() string { return c.site.PublicHost }

// Reaches implements [relay.Provider].
func (c *Config) Reaches(string) string { return c.upstream.String() }

// CheckFiles implements [relay.Provider].
func (c *Config) CheckFiles() error {
	_, err := c.secure()
	return err
}

// Validate is called by the decoder.
func (c *Config) Validate() error {
	var ps setting.Problems
	u, err := url.Parse(strings.TrimRight(c.Upstream, "/"))
	switch {
	case err != nil || u.Hostname() == "" || (u.Scheme != "http" && u.Scheme != "https"):
		ps.Add("upstream", `must be like "http://127.0.0.1:3000"`)
	case u.User != nil || u.Path != "" || u.RawQuery != "" || u.Fragment != "":
		ps.Add("upstream", "must have no user name, path or query: each request keeps its own path")
	case u.Scheme == "http" && c.CAFile != "":
		ps.Add("ca_file", "is only for an upstream with https")
	}
	c.upstream = u
	c.checkHeaders(&ps)
	return ps.Err()
}

// Warning implements [relay.Provider].
func (c *Config) Warning() string {
	if len(c.Headers) > 0 && c.upstream.Scheme == "http" && !setting.Loopback(c.upstream.Hostname()) {
		return "its headers are sent without TLS, so anyone on the network path can steal them; use an https upstream"
	}
	return ""
}

// Describe implements [relay.Provider].
func (*Config) Describe(t *client.Target, origin string) { t.URL, t.OpensInBrowser = origin, true }

// Open implements [relay.Provider].
func (c *Config) Open(env relay.Env) (relay.Protocol, error) {
	secure, err := c.secure()
	if err != nil {
		return nil, err
	}
	a := &application{Config: c, Web: env.Web, transports: proxy.NewTransports(c.site.Dialer, secure, time.Duration(c.Timeout))}
	a.scheme, a.publicHost, _ = strings.Cut(env.Web.Origin, "://")
	return proxy.New(env, a.serve), nil
}

func (c *Config) secure() (*tls.Config, error) {
	authorities, err := c.CAFile.Certificates()
	if err != nil {
		return nil, fmt.Errorf("ca_file: %w", err)
	}
	return &tls.Config{RootCAs: authorities}, nil
}

// Check implements [relay.Provider]. It only connects, since no request may reach the application without a record.
func (c *Config) Check(ctx context.Context) (string, error) {
	secure, err := c.secure()
	if err != nil {
		return "", err
	}
	conn, err := c.site.Dialer.DialContext(ctx, "tcp", addressOf(c.upstream))
	if err != nil {
		return "", proxy.Explain(err)
	}
	defer conn.Close()
	if c.upstream.Scheme != "https" {
		return c.upstream.Host + " accepts connections", nil
	}
	secure.ServerName = c.upstream.Hostname()
	secured := tls.Client(conn, secure)
	defer secured.Close()
	if err := secured.HandshakeContext(ctx); err != nil {
		return "", proxy.Explain(err)
	}
	return c.upstream.Host + " accepts connections, and its certificate is valid", nil
}

// addressOf returns the host with its port, which a URL may leave out.
func addressOf(u *url.URL) string {
	usual := "80"
	if u.Scheme == "https" {
		usual = "443"
	}
	return net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), usual))
}
