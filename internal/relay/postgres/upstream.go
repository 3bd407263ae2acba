// Package postgres relays the Postgres protocol.
//
// Whatever can commit goes to the server by itself, once all that came before has been answered and the log has
// allowed it. So no commit waits in the server's buffer when a grant ends. The rest of a client's pipeline is sent ahead.
package postgres

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

// Config is what a [[targets]] of kind "postgres" adds. It is a [relay.Provider].
type Config struct {
	Upstream     string       `toml:"upstream,required"`
	PasswordFile setting.Path `toml:"password_file"`

	parsed *pgconn.Config
	site   relay.Site
}

// SetSite implements [relay.Provider].
func (c *Config) SetSite(site relay.Site) { c.site = site }

// RouteKey implements [relay.Sharer].
func (c *Config) RouteKey() string { return c.site.Name }

// Reaches implements [relay.Provider].
func (c *Config) Reaches(database string) string {
	if only := c.parsed.Database; only != "" && only != database {
		return ""
	}
	return fmt.Sprintf("%s@%s:%d", c.parsed.User, c.parsed.Host, c.parsed.Port)
}

// Validate is called by the decoder.
func (c *Config) Validate() (err error) {
	var ps setting.Problems
	if c.parsed, err = pgconn.ParseConfig(c.Upstream); err != nil {
		// The parser's message may quote the password.
		ps.Add("upstream", `must be like "postgres://user:password@host/database", with any @ : / ? # or %% in the password written as %%40 and so on, and any file that it names readable`)
		return ps.Err()
	}
	p := c.parsed
	p.MaxProtocolVersion = "3.0"
	if slices.ContainsFunc(p.Fallbacks, func(f *pgconn.FallbackConfig) bool { return f.Host != p.Host || f.Port != p.Port }) {
		ps.Add("upstream", "must name one host; make a target for each")
	}
	// The default, "prefer", would give the password to whoever is in between.
	if len(p.Fallbacks) > 0 && !c.isLocal() {
		secure := p.TLSConfig
		if secure == nil {
			secure = p.Fallbacks[0].TLSConfig
		}
		p.TLSConfig, p.Fallbacks = &tls.Config{ServerName: p.Host, RootCAs: secure.RootCAs, Certificates: secure.Certificates}, nil
	}
	return ps.Err()
}

// Redacted returns the upstream as the config's record has it: with no password, and with how far its TLS can be trusted.
func (c *Config) Redacted() string {
	p, security := c.parsed, "with TLS, unverified or optional"
	switch {
	case strings.ContainsAny(p.User+p.Host+p.Database, "= "): // a key with no value takes the next pair for its value
		return ""
	case p.TLSConfig == nil && len(p.Fallbacks) == 0:
		security = "without TLS"
	case c.isVerified():
		security = "with verified TLS"
	}
	return fmt.Sprintf("postgres://%s@%s/%s %s", p.User, net.JoinHostPort(p.Host, fmt.Sprint(p.Port)), p.Database, security)
}

func (c *Config) isVerified() bool {
	secure := c.parsed.TLSConfig
	return secure != nil && (!secure.InsecureSkipVerify || secure.VerifyPeerCertificate != nil)
}

func (c *Config) isLocal() bool {
	return setting.Loopback(c.parsed.Host) || strings.HasPrefix(c.parsed.Host, "/")
}

func (c *Config) defaultDatabase() string { return cmp.Or(c.parsed.Database, "postgres") }

// Warning implements [relay.Provider].
func (c *Config) Warning() string {
	if warning := relay.CredentialWarning(c.PasswordFile); warning != "" || c.isLocal() || c.isVerified() {
		return warning
	}
	return "its upstream's certificate is not verified, so anyone on the network path can steal the role's password; use sslmode=verify-full"
}

// Describe implements [relay.Provider].
func (*Config) Describe(t *client.Target, _ string) {
	host, port, _ := net.SplitHostPort(t.Address) // the config was checked
	secure := " sslmode=verify-full sslrootcert=system"
	if setting.Loopback(host) {
		secure = ""
	}
	t.Command, t.TakesToken = fmt.Sprintf("psql 'host=%s port=%s dbname=%s%s'", host, port, t.Name, secure), "as the password"
	t.Hint = "With a psql older than 16, or a private certificate authority, put the token in `BREAK_GLASS_TOKEN` and run `breakglass connect " + t.Name + "`."
}

// Open implements [relay.Provider].
func (c *Config) Open(env relay.Env) (relay.Protocol, error) { return newTarget(c, env), nil }

// Check implements [relay.Provider].
func (c *Config) Check(ctx context.Context) (string, error) {
	conn, err := c.connect(ctx, c.defaultDatabase(), map[string]string{"application_name": "breakglass:check"})
	if err != nil {
		return "", err
	}
	defer conn.Close(ctx)
	version, _, _ := strings.Cut(conn.ParameterStatus("server_version"), " ")
	found := fmt.Sprintf("logged in to Postgres %s as %s", version, c.parsed.User)
	shown, err := conn.Exec(ctx, "SHOW client_connection_check_interval").ReadAll()
	if err != nil || len(shown[0].Rows) == 0 || string(shown[0].Rows[0][0]) == "0" {
		found += "; it does not accept client_connection_check_interval, so a statement keeps running if the gate dies"
	}
	return found, explain(ctx.Err())
}

// livenessSettings have the server stop a statement whose gate has died.
var livenessSettings = map[string]string{
	"client_connection_check_interval": "500", "tcp_keepalives_idle": "15", "tcp_keepalives_interval": "5", "tcp_keepalives_count": "3",
}

// CheckFiles implements [relay.Provider].
func (c *Config) CheckFiles() error {
	_, err := c.loginConfig()
	return err
}

// loginConfig returns the settings for one login.
func (c *Config) loginConfig() (config *pgconn.Config, err error) {
	config = c.parsed.Copy()
	config.DialFunc = c.site.Dialer.DialContext
	if c.site.Dialer.Via != nil { // only the jump host may know the name
		config.LookupFunc = func(_ context.Context, host string) ([]string, error) { return []string{host}, nil }
	}
	config.Password, err = sqlrecord.Password(c.site.Name, c.PasswordFile, config.Password)
	return config, err
}

func (c *Config) connect(ctx context.Context, database string, settings map[string]string) (*pgconn.PgConn, error) {
	ctx, cancel := context.WithTimeout(ctx, relay.DialTimeout)
	defer cancel()
	login, err := c.loginConfig()
	if err != nil {
		return nil, err
	}
	attempt := func(more map[string]string) (*pgconn.PgConn, error) {
		config := login.Copy()
		config.Database = database
		maps.Copy(config.RuntimeParams, settings)
		maps.Copy(config.RuntimeParams, more)
		return pgconn.ConnectConfig(ctx, config)
	}
	conn, err := attempt(livenessSettings)
	if refusesASetting(err) { // as a pooler does, and a server before version 14
		conn, err = attempt(nil)
	}
	return conn, explain(err)
}

// refusesASetting goes by the SQLSTATE, since each pooler has its own words.
func refusesASetting(err error) bool {
	const featureNotSupported, protocolViolation, undefinedObject, invalidParameterValue = "0A000", "08P01", "42704", "22023"
	refused, ok := errors.AsType[*pgconn.PgError](err)
	return ok && slices.Contains([]string{featureNotSupported, protocolViolation, undefinedObject, invalidParameterValue}, refused.Code)
}

func explain(err error) error {
	if err == nil || errors.Is(err, sqlrecord.ErrNoPassword) {
		return err
	}
	if jump, ok := errors.AsType[relay.JumpError](err); ok {
		return fmt.Errorf("%w: %w", sqlrecord.ErrUnreachable, jump)
	}
	if refused, ok := errors.AsType[*pgconn.PgError](err); ok {
		return fmt.Errorf("%w: %s (SQLSTATE %s)", sqlrecord.ErrRefused, refused.Message, refused.Code)
	}
	if failed, ok := errors.AsType[*pgconn.ConnectError](err); ok {
		err = failed.Unwrap()
	}
	first, _, _ := strings.Cut(err.Error(), "\n") // it has a line for each attempt
	return fmt.Errorf("%w: %s", sqlrecord.ErrUnreachable, first)
}
