package harness

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/crypto/ssh/knownhosts"
)

// SSHKey has ssh-keygen make a key of a type, and returns its file. The public half is beside it.
func SSHKey(t testing.TB, kind string) string {
	path := filepath.Join(t.TempDir(), "key")
	Finish(t, CommandOf(t, "ssh-keygen", "-q", "-t", kind, "-N", "", "-f", path)).Want(t, 0)
	return path
}

// A Bastion is a real sshd that admits one key, as the jump host "dc2".
type Bastion struct {
	*Fleet
	Key string
	// Link is the gate's way to it. Unlike stopping sshd, cutting that ends the open logins too.
	Link *Link
}

// NewBastion starts one. more is added to its sshd_config.
func NewBastion(t testing.TB, more string) *Bastion {
	b := &Bastion{Fleet: NewFleet(t, Accounts(t)[0]), Key: SSHKey(t, "ed25519")}
	b.start(more)
	b.Link = NewLink(t, b.Address())
	b.KnownHosts = File(t, knownhosts.Line([]string{b.Link.Addr()}, b.HostKey))
	return b
}

// Restart ends its logins, and starts it with other settings.
func (b *Bastion) Restart(more string) {
	defer b.Link.Cut()()
	b.Stop()
	b.start(more)
}

func (b *Bastion) start(more string) {
	Check(b.t, b.Start(b.t.Context(), "", fmt.Sprintf("%s\nMatch User %s\nAuthorizedKeysFile %s.pub\n", more, b.Login, b.Key)))
}

// Settings is for [Options.Sections].
func (b *Bastion) Settings() string {
	return fmt.Sprintf("\n[[jumps]]\nname = \"dc2\"\naddress = %q\nlogin = %q\nidentity_file = %q\nknown_hosts = %q\n", b.Link.Addr(), b.Login, b.Key, b.KnownHosts)
}

// HAProxy runs the real one in TCP mode, and returns its address. options end its server line, as "send-proxy-v2" does.
// It connects from 127.0.0.1.
func HAProxy(t testing.TB, backend, options string) (address string) {
	home, address := Home(t), fmt.Sprint("127.0.0.1:", Port(t))
	const format = "global\n maxconn 200\ndefaults\n mode tcp\n timeout connect 10s\n timeout client 2m\n timeout server 2m\nlisten front\n bind %s\n server gate %s %s\n"
	Daemon(t, home, address, "haproxy", "-db", "-f", Must(home.WriteFile("haproxy.cfg", fmt.Sprintf(format, address, backend, options)))(t))
	return address
}

// StartDropbear runs the real Dropbear in place of sshd. That reads only the keys in an account's own home,
// so nss_wrapper gives the account the fleet's.
func (f *Fleet) StartDropbear(hostKey, banner string) {
	accounts := Must(f.Home.WriteFile("passwd", fmt.Sprintf("%s:x:%d:%d::%s:/bin/sh\n", f.Login, os.Getuid(), os.Getgid(), f.Home.Dir)))(f.t)
	Daemon(f.t, f.Home, f.Address(), "env", "LD_PRELOAD=libnss_wrapper.so", "NSS_WRAPPER_PASSWD="+accounts, "NSS_WRAPPER_GROUP=/etc/group",
		Program(f.t, "dropbear"), "-F", "-E", "-s", "-p", f.Address(), "-r", hostKey, "-b", banner, "-P", f.Path("pid"))
}
