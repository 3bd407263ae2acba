// Package broker gets a process to NATS, embedded or outside, and to a stream that is safe to trust.
package broker

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/mod/semver"
	"golang.org/x/sync/singleflight"

	"github.com/breakglass/breakglass/internal/base/disk"
	"github.com/breakglass/breakglass/internal/base/setting"
)

// Config is [nats].
type Config struct {
	URL         string       `toml:"url"`
	Replicas    int          `toml:"replicas" default:"1"`
	MaxLogSize  setting.Size `toml:"max_log_size"`
	User        string       `toml:"user"`
	Password    string       `toml:"password"`
	Token       string       `toml:"token"`
	Credentials setting.Path `toml:"credentials"`
	TLSCA       setting.Path `toml:"tls_ca"`
	TLSCert     setting.Path `toml:"tls_cert"`
	TLSKey      setting.Path `toml:"tls_key"`
	// These log in to the system account, for [HandOverLeaderships].
	SystemUser        string       `toml:"system_user"`
	SystemPassword    string       `toml:"system_password"`
	SystemCredentials setting.Path `toml:"system_credentials"`
}

// HasSystemUser reports whether [HandOverLeaderships] is turned on.
func (c Config) HasSystemUser() bool { return c.SystemUser != "" || c.SystemCredentials != "" }

func (c Config) asSystemUser(url string) Config {
	c.URL, c.User, c.Password, c.Token, c.Credentials = url, c.SystemUser, c.SystemPassword, "", c.SystemCredentials
	return c
}

// Validate is called by the decoder.
func (c *Config) Validate() error {
	var ps setting.Problems
	ps.Within("replicas", c.Replicas, 1, 5)
	if c.URL == "" && c.Replicas > 1 {
		ps.Add("replicas", "must be 1 for the embedded server; set nats.url to use a cluster")
	}
	if (c.TLSCert == "") != (c.TLSKey == "") {
		ps.Add("tls_key", "and tls_cert must be set together")
	}
	if c.HasSystemUser() && c.URL == "" {
		ps.Add("url", "is required with a system user, because the embedded server is not a cluster")
	}
	if c.SystemPassword != "" && c.SystemUser == "" {
		ps.Add("system_user", "is required with system_password")
	}
	return ps.Err()
}

// A Conn is a connection to NATS that comes back by itself.
type Conn struct {
	JS       jetstream.JetStream
	replicas int
	embedded *Embedded
	// maxLogSize is 0 if none is stated. dataDir is set if the store is on this host.
	maxLogSize uint64
	dataDir    string
	lease      atomic.Pointer[lease]
	// staleLeader says until when the node may answer as a leader that has been replaced.
	staleLeader atomic.Pointer[lease]
	renewals    singleflight.Group
	// isRestoring is set by [Conn.BeginRestore].
	isRestoring atomic.Bool
	// announceElection is set by [Conn.WaitOutElections].
	announceElection func(message string)
}

// Connect reaches the NATS that c names, or starts the embedded one in dataDir.
// It does not wait for an outside server to be up.
func Connect(c Config, dataDir string, logger *slog.Logger) (*Conn, error) {
	if c.URL != "" {
		return dial(c, logger, nats.RetryOnFailedConnect(true))
	}
	embedded, err := Embed(dataDir, 0, logger)
	if err != nil {
		return nil, err
	}
	conn, err := dial(embedded.Config, logger, nats.InProcessServer(embedded.server))
	if err != nil {
		embedded.Close()
		return nil, err
	}
	conn.embedded, conn.dataDir, conn.maxLogSize = embedded, dataDir, uint64(c.MaxLogSize)
	return conn, nil
}

// Visit is [Connect] for a host command: it fails at once if NATS is down,
// and joins the embedded server of a running process instead of starting one.
func Visit(c Config, dataDir string, logger *slog.Logger) (*Conn, error) {
	if c.URL != "" {
		return dial(c, logger)
	}
	conn, err := Connect(c, dataDir, logger)
	if !errors.Is(err, disk.ErrLocked) {
		return conn, err
	}
	access, err := ReadAccess(dataDir)
	if err != nil {
		return nil, err
	}
	if conn, err = dial(access, logger); err != nil {
		return nil, err
	}
	conn.dataDir, conn.maxLogSize = dataDir, uint64(c.MaxLogSize)
	return conn, nil
}

func dial(c Config, logger *slog.Logger, options ...nats.Option) (*Conn, error) {
	options = append(options,
		nats.Name("breakglass"), nats.MaxReconnects(-1), nats.IgnoreAuthErrorAbort(),
		nats.ReconnectWait(250*time.Millisecond), nats.ReconnectJitter(100*time.Millisecond, 100*time.Millisecond),
		// Without this, an append that timed out while offline would land on reconnecting.
		nats.ReconnectBufSize(-1),
		// A frozen server keeps its socket open; only pings show that it is gone.
		nats.PingInterval(time.Second), nats.MaxPingsOutstanding(2), nats.Timeout(time.Second), nats.FlusherTimeout(time.Second),
		// A forbidden publish looks like a time-out to its caller; the cause comes only here.
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			logger.Error("NATS reported an error", "error", err)
		}),
		nats.NoCallbacksAfterClientClose(),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) { logger.Warn("disconnected from NATS", "error", err) }),
		nats.ReconnectHandler(func(*nats.Conn) { logger.Info("connected to NATS again") }),
		nats.UserInfo(c.User, c.Password), nats.Token(c.Token),
	)
	// With an inbox of its own, a user can be kept from reading the replies to others.
	if c.User != "" && !strings.ContainsAny(c.User, " *>") {
		options = append(options, nats.CustomInboxPrefix("_INBOX."+c.User))
	}
	if c.Credentials != "" {
		options = append(options, nats.UserCredentials(string(c.Credentials)))
	}
	var (
		roots nats.RootCAsHandler
		own   nats.TLSCertHandler
	)
	if c.TLSCA != "" {
		roots = c.TLSCA.Certificates
	}
	if c.TLSCert != "" {
		own = func() (tls.Certificate, error) { return setting.KeyPair(c.TLSCert, c.TLSKey) }
	}
	if roots != nil || own != nil {
		options = append(options, nats.ClientTLSConfig(own, roots))
	}
	nc, err := nats.Connect(c.URL, options...)
	if err != nil {
		return nil, fmt.Errorf("connect to NATS: %w", err)
	}
	js, err := jetstream.New(nc)
	if err != nil {
		nc.Close()
		return nil, err
	}
	return &Conn{JS: js, replicas: max(c.Replicas, 1), maxLogSize: uint64(c.MaxLogSize)}, nil
}

// Embeds reports whether this process runs the server.
func (c *Conn) Embeds() bool { return c.embedded != nil }

// Close ends the connection, and the embedded server if this process runs it.
func (c *Conn) Close() {
	c.JS.Conn().Close()
	if c.embedded != nil {
		c.embedded.Close()
	}
}

func (c *Conn) checkServer(ctx context.Context) error {
	const oldest = "v2.11.0"
	nc := c.JS.Conn()
	if !nc.IsConnected() {
		return errors.Join(errors.New("NATS cannot be reached"), nc.LastError(), ctx.Err())
	}
	if version := "v" + strings.TrimPrefix(nc.ConnectedServerVersion(), "v"); semver.IsValid(version) && semver.Compare(version, oldest) < 0 {
		return fmt.Errorf("%w: the server is %s; upgrade it to %s or later", ErrUnsafe, version, oldest)
	}
	if limit := nc.MaxPayload(); limit < 1<<20 {
		return fmt.Errorf("%w: its max_payload is %d bytes, and must be at least 1MB, which is NATS's default", ErrUnsafe, limit)
	}
	return nil
}
