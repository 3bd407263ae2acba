// Package postgres relays the Postgres protocol.
//
// It gives the server one statement at a time, and the next only once that has been answered and the log has
// allowed the next. So nothing waits in the server's buffer when a grant ends, and each answer is known for whose it is.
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
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/relay"
)

const dialTimeout = 10 * time.Second

// Config is what a [[targets]] of kind "postgres" adds. It is a [relay.Provider].
type Config struct {
	Upstream string `toml:"upstream,required"`

	parsed *pgconn.Config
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

func (c *Config) isLocal() bool {
	return setting.Loopback(c.parsed.Host) || strings.HasPrefix(c.parsed.Host, "/")
}

func (c *Config) defaultDatabase() string { return cmp.Or(c.parsed.Database, "postgres") }

// Warning implements [relay.Provider].
func (c *Config) Warning() string {
	secure := c.parsed.TLSConfig
	if c.isLocal() || (secure != nil && (!secure.InsecureSkipVerify || secure.VerifyPeerCertificate != nil)) {
		return ""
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

func (c *Config) connect(ctx context.Context, database string, settings map[string]string) (*pgconn.PgConn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	attempt := func(more map[string]string) (*pgconn.PgConn, error) {
		config := c.parsed.Copy()
		config.Database = database
		maps.Copy(config.RuntimeParams, settings)
		maps.Copy(config.RuntimeParams, more)
		return pgconn.ConnectConfig(ctx, config)
	}
	conn, err := attempt(livenessSettings)
	if refusesLivenessSettings(err) { // as a pooler does, and a server before version 14
		conn, err = attempt(nil)
	}
	return conn, explain(err)
}

func refusesLivenessSettings(err error) bool {
	refused, ok := errors.AsType[*pgconn.PgError](err)
	return ok && slices.ContainsFunc(slices.Collect(maps.Keys(livenessSettings)), func(name string) bool {
		return strings.Contains(refused.Message, `"`+name+`"`) || strings.HasSuffix(refused.Message, ": "+name)
	})
}

// Endings for the log. The error around each has the detail.
const (
	errUnreachable relay.EndReason = "the upstream cannot be reached"
	errRefused     relay.EndReason = "the upstream refused the gate"
)

func explain(err error) error {
	if err == nil {
		return nil
	}
	if refused, ok := errors.AsType[*pgconn.PgError](err); ok {
		return fmt.Errorf("%w: %s (SQLSTATE %s)", errRefused, refused.Message, refused.Code)
	}
	if failed, ok := errors.AsType[*pgconn.ConnectError](err); ok {
		err = failed.Unwrap()
	}
	first, _, _ := strings.Cut(err.Error(), "\n") // it has a line for each attempt
	return fmt.Errorf("%w: %s", errUnreachable, first)
}
