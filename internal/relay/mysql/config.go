// Package mysql relays the protocol of MySQL and MariaDB.
//
// It gives the server one command at a time, and the next only once that has been answered and the log has allowed
// the next. So nothing waits in the server's buffer when a grant ends. Each command is encoded anew from what the
// relay understood of it. Neither side is offered compression, local files, or any option that changes the framing.
//
// One goroutine does all of a connection's reading and writing. When the connection ends, another stops its work
// through the target's [control] connection, while the first reads on for the server's last word.
package mysql

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

// Config is what a [[targets]] of kind "mysql" adds. It is a [relay.Provider].
type Config struct {
	Upstream     string       `toml:"upstream,required"`
	PasswordFile setting.Path `toml:"password_file"`
	CAFile       setting.Path `toml:"ca_file"`

	user, password, host, address, database string
	site                                    relay.Site
	// version is what the upstream last called itself. The gate must greet a client before it may log in for it.
	version atomic.Pointer[string]
}

// Validate is called by the decoder.
func (c *Config) Validate() error {
	var ps setting.Problems
	u, err := url.Parse(c.Upstream)
	if err != nil || (u.Scheme != "mysql" && u.Scheme != "mariadb") || u.Hostname() == "" || u.User.Username() == "" || strings.Contains(u.Path+u.RawQuery+u.Fragment, "@") {
		// The parser's message may quote the password.
		ps.Add("upstream", `must be like "mysql://user:password@host:3306/database", with any @ : / ? # or %% in the password written as %%40 and so on`)
		return ps.Err()
	}
	if u.RawQuery != "" {
		ps.Add("upstream", "takes no options. TLS is verified unless the host is this machine, and ca_file names a private certificate authority")
	}
	c.user, c.host, c.database = u.User.Username(), u.Hostname(), strings.Trim(u.Path, "/")
	c.password, _ = u.User.Password()
	c.address = net.JoinHostPort(c.host, cmp.Or(u.Port(), "3306"))
	return ps.Err()
}

// SetSite implements [relay.Provider].
func (c *Config) SetSite(site relay.Site) { c.site = site }

// NeedsCertificate implements [relay.TLSOnly]. A client sends its password whole only inside TLS.
func (*Config) NeedsCertificate() {}

// Reaches implements [relay.Provider]. One connection can use any database that the account may.
func (c *Config) Reaches(string) string { return c.user + "@" + c.address }

// Redacted returns the upstream as the config's record has it.
func (c *Config) Redacted() string {
	return fmt.Sprintf("mysql://%s@%s/%s", c.user, c.address, c.database)
}

// Warning implements [relay.Provider].
func (c *Config) Warning() string { return relay.CredentialWarning(c.PasswordFile) }

// Describe implements [relay.Provider].
func (*Config) Describe(t *client.Target, _ string) {
	host, port, _ := net.SplitHostPort(t.Address) // the config was checked
	t.Command = fmt.Sprintf("mariadb --no-defaults --protocol tcp -h %s -P %s -u breakglass --ssl-verify-server-cert", host, port)
	t.TakesToken = "in MYSQL_PWD, or as a driver's password"
	t.Hint = "The `-p` prompt cuts a token short. With `mysql`, or a private certificate authority, put the token in `BREAK_GLASS_TOKEN` and run `breakglass connect " + t.Name + "`."
}

// Open implements [relay.Provider].
func (c *Config) Open(env relay.Env) (relay.Protocol, error) {
	t := &target{name: env.Name, upstream: c, conns: new(sync.Map)}
	t.control, t.engines = control{newOwnConnections(c, "control")}, engines{newOwnConnections(c, "engines")}
	if previous, ok := env.Previous.(*target); ok {
		t.conns = previous.conns // so that Ctrl-C still finds its connection
		c.version.CompareAndSwap(nil, previous.upstream.version.Load())
	}
	return t, nil
}

// CheckFiles implements [relay.Provider].
func (c *Config) CheckFiles() error {
	_, noPassword := sqlrecord.Password(c.site.Name, c.PasswordFile, c.password)
	_, noAuthority := c.tlsConfig()
	return cmp.Or(noPassword, noAuthority)
}

// tlsConfig returns nil for an upstream that is reached without TLS.
func (c *Config) tlsConfig() (*tls.Config, error) {
	if setting.Loopback(c.host) && c.CAFile == "" {
		return nil, nil
	}
	authorities, err := c.CAFile.Certificates()
	if err != nil {
		return nil, fmt.Errorf("ca_file: %w", err)
	}
	return &tls.Config{ServerName: c.host, RootCAs: authorities}, nil
}

// Check implements [relay.Provider].
func (c *Config) Check(ctx context.Context) (string, error) {
	s, err := c.logIn(ctx, ownLogin(c.database, "check"))
	if err != nil {
		return "", err
	}
	defer s.Close()
	return fmt.Sprintf("logged in to %s as %s", productOf(s.version), c.user), nil
}

func productOf(version string) string {
	product := "MySQL "
	if strings.Contains(version, "MariaDB") {
		product, version = "MariaDB ", strings.TrimPrefix(version, "5.5.5-")
	}
	number, _, _ := strings.Cut(version, "-")
	return product + text.Line(number, 40)
}

var keepsAConnection = regexp.MustCompile(`^GRANT .*\b(?:ALL PRIVILEGES|SUPER|CONNECTION[ _]ADMIN)\b.* ON \*\.\* `)

// Inspect implements [relay.Inspector].
func (c *Config) Inspect(ctx context.Context) ([]relay.Concern, error) {
	s, err := c.logIn(ctx, ownLogin("", "check"))
	if err != nil {
		return nil, err
	}
	defer s.Close()
	defer relay.CloseWhenDone(ctx, s)()
	grants, err := s.query("SHOW GRANTS")
	if err != nil || slices.ContainsFunc(grants, func(row []string) bool { return keepsAConnection.MatchString(row[0]) }) {
		return nil, explain(err)
	}
	return []relay.Concern{{
		Detail: "no connection is reserved for " + c.user + ", so a grant would not open this server while it is full",
		Remedy: "grant the account CONNECTION ADMIN, which MySQL calls CONNECTION_ADMIN; and give other accounts a MAX_USER_CONNECTIONS",
	}}, nil
}
