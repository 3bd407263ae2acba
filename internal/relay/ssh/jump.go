package ssh

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"sync/atomic"

	gossh "golang.org/x/crypto/ssh"

	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/tunnel"
	"github.com/breakglass/breakglass/internal/relay"
)

// Jump is one [[jumps]]: an SSH server through which targets of any kind are reached. It is a [relay.Jump].
type Jump struct {
	Name         setting.Name `toml:"name,required"`
	Address      string       `toml:"address,required"`
	Login        string       `toml:"login,required"`
	IdentityFile setting.Path `toml:"identity_file,required"`
	KnownHosts   setting.Path `toml:"known_hosts,required"`

	to     destination
	tunnel *tunnel.Tunnel
	// hostKey is the one that the server showed at the last login.
	hostKey *atomic.Pointer[gossh.PublicKey]
}

// Validate is called by the decoder.
func (j *Jump) Validate() error {
	var ps setting.Problems
	var host Rule
	if host.UnmarshalText([]byte(j.Address)) != nil || host.name == "" || host.isPattern() {
		ps.Add("address", `must be a host, with any port, like "bastion.example.com:22"`)
	}
	if !loginName.MatchString(j.Login) {
		ps.Add("login", `must be one account's name, like "gate"`)
	}
	j.to, j.tunnel = destination{j.Login, host.name, host.port}, &tunnel.Tunnel{LogIn: j.logIn}
	j.hostKey = new(atomic.Pointer[gossh.PublicKey])
	return ps.Err()
}

// CheckFiles reads the files that the settings name, and contacts nothing.
func (j *Jump) CheckFiles() error {
	_, noKey := readIdentity(j.IdentityFile)
	_, noHosts := readKnownHosts(j.KnownHosts)
	return cmp.Or(noKey, noHosts)
}

// logIn has no caller's context, since all who are waiting share it.
func (j *Jump) logIn() (*gossh.Client, error) {
	l := &login{to: j.to, knownHosts: j.KnownHosts}
	if err := l.offerIdentity(j.IdentityFile); err != nil {
		return nil, err
	}
	client, err := l.run(context.Background())
	if err == nil {
		j.hostKey.Store(&l.hostKey)
	}
	return client, err
}

// isKeyRevoked looks again for each connection, since one login can last for months.
func (j *Jump) isKeyRevoked() bool {
	key := j.hostKey.Load()
	if key == nil {
		return false
	}
	known, err := readKnownHosts(j.KnownHosts)
	return err == nil && errors.Is(known.verify(known.entryFor(j.to), new(net.TCPAddr), *key), errRevokedKey)
}

// DialContext implements [relay.Jump].
func (j *Jump) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	if j.isKeyRevoked() {
		j.tunnel.LogOut()
	}
	conn, err := j.tunnel.DialContext(ctx, network, address)
	if err == nil {
		return conn, nil
	}
	cause := fmt.Sprint("cannot be used: ", err)
	switch refused, wasRefused := errors.AsType[*gossh.OpenChannelError](err); {
	case wasRefused && refused.Reason == gossh.Prohibited:
		cause = "does not allow forwarding to " + address + "; see AllowTcpForwarding and PermitOpen in its sshd_config"
	case wasRefused:
		cause = "cannot connect to " + address + ": " + text.Line(refused.Message, 200)
	case ctx.Err() != nil:
		cause = "did not connect to " + address + " in time"
	}
	return nil, relay.JumpError("the jump host " + string(j.Name) + " " + cause)
}
