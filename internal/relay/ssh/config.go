// Package ssh relays SSH. It ends the client's connection, and makes its own to the host, with a certificate that is
// good for a minute or with a key that the gate holds. It also logs in to jump hosts.
package ssh

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"regexp"
	"slices"

	gossh "golang.org/x/crypto/ssh"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/disk"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/relay"
)

// Config is what a [[targets]] of kind "ssh" adds.
type Config struct {
	Hosts      []Rule       `toml:"hosts,required"`
	Logins     []string     `toml:"logins,required"`
	KnownHosts setting.Path `toml:"known_hosts,required"`
	// IdentityFile is a private key that is used in place of a certificate.
	IdentityFile setting.Path `toml:"identity_file"`

	dialer relay.Dialer
	// keyPrefix is the path of its keys, less their endings.
	keyPrefix string
	// serving is set in a gate, whose check must use the very keys that its connections do.
	serving *target
}

var _ interface {
	relay.Provider
	relay.KeyHolder
	relay.Fleet
} = (*Config)(nil)

var loginName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.$@-]{0,63}$`)

// Validate is called by the decoder.
func (c *Config) Validate() error {
	var ps setting.Problems
	if i := slices.IndexFunc(c.Logins, func(login string) bool { return !loginName.MatchString(login) }); i >= 0 {
		ps.Add(fmt.Sprintf("logins[%d]", i), `must be one account's name, like "root"`)
	}
	return ps.Err()
}

// Warning implements [relay.Provider].
func (c *Config) Warning() string {
	for _, path := range []string{c.keyPrefix + authorityKey, c.keyPrefix + gateKey, string(c.IdentityFile)} {
		if disk.IsOpenToAll(path) {
			return path + " is open to every user; chmod 600 it"
		}
	}
	return ""
}

// Describe implements [relay.Provider].
func (*Config) Describe(t *client.Target, _ string) {
	host, port, _ := net.SplitHostPort(t.Address) // the config was checked
	t.Command, t.TakesToken = fmt.Sprintf("ssh -p %s LOGIN@HOST@%s", port, host), "as the password"
	t.Hint = "Fill in the login and the host."
	if key, _, _, _, err := gossh.ParseAuthorizedKey([]byte(t.HostKey)); err == nil {
		t.Hint += " The gate’s key must be `" + gossh.FingerprintSHA256(key) + "`."
	}
}

// Open implements [relay.Provider].
func (c *Config) Open(relay.Env) (_ relay.Protocol, err error) {
	c.serving, err = c.withKeys()
	return c.serving, err
}

func (c *Config) withKeys() (*target, error) {
	if c.serving != nil {
		return c.serving, nil
	}
	t := &target{Config: c}
	if c.IdentityFile == "" {
		authority, err := c.loadPair(authorityKey)
		if err != nil {
			return nil, err
		}
		t.authority = authority
	}
	hostKey, err := c.loadPair(gateKey)
	t.hostKey = hostKey
	return t, err
}

// Reaches implements [relay.Provider].
func (c *Config) Reaches(user string) string {
	if c.Unlisted(user) != nil {
		return ""
	}
	return user
}

// CheckFiles implements [relay.Provider].
func (c *Config) CheckFiles() error {
	_, unopened := c.withKeys()
	_, unread := readKnownHosts(c.KnownHosts)
	if err := cmp.Or(unopened, unread); err != nil || c.IdentityFile == "" {
		return err
	}
	_, err := readIdentity(c.IdentityFile)
	return err
}

// Check implements [relay.Provider]. It logs in to the first host that is listed by its whole name, if there is one, and runs nothing.
func (c *Config) Check(ctx context.Context) (string, error) {
	for _, rule := range c.Hosts {
		if rule.name != "" && !rule.isPattern() {
			return c.Try(ctx, fmt.Sprintf("%s@%s+%d", c.Logins[0], rule.name, rule.port))
		}
	}
	return "its keys and known_hosts can be read. No host is listed by its full name, so try one with `breakglass doctor --ssh LOGIN@HOST`", c.CheckFiles()
}

// Unlisted says why LOGIN@HOST is not among the target's, or returns nil.
func (c *Config) Unlisted(user string) error {
	_, err := c.destinationOf(user)
	return err
}

// Try logs in to LOGIN@HOST, and runs nothing.
func (c *Config) Try(ctx context.Context, user string) (string, error) {
	to, err := c.destinationOf(user)
	if err != nil {
		return "", err
	}
	t, err := c.withKeys()
	if err != nil {
		return "", err
	}
	host, err := t.dial(ctx, to, "breakglass:check", nil)
	if err != nil {
		return "", err
	}
	defer host.Close()
	return "logged in to " + to.String(), nil
}
