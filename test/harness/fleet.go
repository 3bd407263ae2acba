package harness

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"

	"github.com/breakglass/breakglass/internal/dev/localssh"
)

// A Fleet is a real sshd, and the settings that put it behind a gate as the target "fleet".
type Fleet struct {
	*localssh.Server
	t testing.TB
	// GatePort is the target's, and KnownHosts its file of the hosts' keys.
	GatePort   int
	KnownHosts string

	gateKey          ssh.PublicKey
	options, askpass string
}

// Accounts returns those that this process can run an sshd for: its own, and for root an ordinary one too.
func Accounts(t testing.TB) []*user.User {
	own := Must(user.Current())(t)
	if own.Uid != "0" {
		return []*user.User{own}
	}
	return []*user.User{own, Must(user.Lookup("postgres"))(t)}
}

// NewFleet makes a host that is not started.
func NewFleet(t testing.TB, account *user.User) *Fleet {
	server := Must(localssh.New(account))(t)
	t.Cleanup(server.Close)
	server.Port = Port(t)
	return &Fleet{Server: server, t: t, GatePort: Port(t), KnownHosts: File(t, server.KnownHost())}
}

// Settings is for [Options.Sections].
func (f *Fleet) Settings() string {
	return fmt.Sprintf(`[[targets]]
name = "fleet"
kind = "ssh"
scope = "org"
listen = "127.0.0.1:%d"
address = "127.0.0.1:%[1]d"
hosts = ["127.0.0.1:%d", "localhost:%[2]d"]
logins = [%q, "absent"]
known_hosts = %q
`, f.GatePort, f.Port, f.Login, f.KnownHosts)
}

// SetUp makes the target's keys as an operator does, and starts the host. more is added to its sshd_config.
func (f *Fleet) SetUp(w *World, more string) {
	w.Host("keygen").Want(f.t, 0, "TrustedUserCAKeys /etc/ssh/ssh-fleet-ca.pub")
	f.Trust(string(w.KeysDir()), more)
}

// Trust starts the host, for a gate with the keys in this folder.
func (f *Fleet) Trust(keysDir, more string) {
	Check(f.t, f.Start(f.t.Context(), string(Must(os.ReadFile(filepath.Join(keysDir, "ssh-fleet-ca.pub")))(f.t)), more))
	f.KnowGate(keysDir)
}

// KnowGate sets the clients up for a gate with the keys in this folder.
func (f *Fleet) KnowGate(keysDir string) {
	read := func(name string) []byte { return Must(os.ReadFile(filepath.Join(keysDir, name)))(f.t) }
	var err error
	f.gateKey, _, _, _, err = ssh.ParseAuthorizedKey(read("ssh-fleet-host.pub"))
	Check(f.t, err)
	f.options = File(f.t, fmt.Sprintf("HostName 127.0.0.1\nPort %d\nUserKnownHostsFile %s\nHostKeyAlias gate\nStrictHostKeyChecking yes\nNumberOfPasswordPrompts 1\nIdentityAgent none\n",
		f.GatePort, File(f.t, "gate "+string(read("ssh-fleet-host.pub")))))
	f.askpass = filepath.Join(f.t.TempDir(), "askpass")
	// A file that this process writes can be busy, in a child that another test is starting.
	Finish(f.t, CommandOf(f.t, "install", File(f.t, "#!/bin/sh\necho \"$TOKEN\"\n"), f.askpass)).Want(f.t, 0)
}

// GateFingerprint is that of the key by which clients know the gate.
func (f *Fleet) GateFingerprint() string { return ssh.FingerprintSHA256(f.gateKey) }

// User names the host to the gate.
func (f *Fleet) User() string { return fmt.Sprintf("%s@127.0.0.1+%d", f.Login, f.Port) }

// Tool returns a stock client, which reaches the gate by the name "gate" and is given the token when it asks for a password.
func (f *Fleet) Tool(token, program string, args ...string) *exec.Cmd {
	switch program {
	case "rsync":
		args = append([]string{"-e", "ssh -F " + f.options}, args...)
	case "ansible":
		args = append([]string{"--ssh-common-args", "-F " + f.options}, args...)
	default:
		args = append([]string{"-F", f.options}, args...)
	}
	cmd := CommandOf(f.t, program, args...)
	cmd.Env = append(cmd.Env, "TOKEN="+token, "TERM=xterm", "LANG=C.UTF-8")
	if program != "ansible" { // it types the password through sshpass
		cmd.Env = append(cmd.Env, "SSH_ASKPASS="+f.askpass, "SSH_ASKPASS_REQUIRE=force")
	}
	return cmd
}

// Dial connects with Go's client, for what ssh cannot be made to do.
func (f *Fleet) Dial(token string) *ssh.Client {
	conn := Must(f.TryDial(f.GatePort, token))(f.t)
	f.t.Cleanup(func() { conn.Close() })
	return conn
}

// TryDial is [Fleet.Dial] for a gate that may refuse.
func (f *Fleet) TryDial(port int, token string) (*ssh.Client, error) {
	return ssh.Dial("tcp", fmt.Sprint("127.0.0.1:", port), &ssh.ClientConfig{
		User: f.User(), Auth: []ssh.AuthMethod{ssh.Password(token)}, HostKeyCallback: ssh.FixedHostKey(f.gateKey),
	})
}

// Path names a file in the account's home.
func (f *Fleet) Path(name string) string { return filepath.Join(f.Home.Dir, name) }

// A Running command takes input, and collects both of its outputs.
type Running struct {
	Logs
	t   testing.TB
	cmd *exec.Cmd
	In  io.WriteCloser
}

// Begin starts cmd.
func Begin(t testing.TB, cmd *exec.Cmd) *Running {
	r := &Running{t: t, cmd: cmd, In: Must(cmd.StdinPipe())(t)}
	cmd.Stdout, cmd.Stderr = r, r
	Check(t, cmd.Start())
	return r
}

// Type sends a line, and waits until the output has each of the words.
func (r *Running) Type(line string, words ...string) {
	r.t.Helper()
	_, _ = io.WriteString(r.In, line+"\n") // it may have ended, which the test then finds
	r.Shows(words...)
}

// Shows waits until the output has each of the words.
func (r *Running) Shows(words ...string) {
	r.t.Helper()
	for _, word := range words {
		Eventually(r.t, func() error {
			if !strings.Contains(r.String(), word) {
				return fmt.Errorf("%q is not in %q", word, r.Tail(1000))
			}
			return nil
		})
	}
}

// Result waits for the end.
func (r *Running) Result() Result {
	_ = r.cmd.Wait() // the exit code says it
	return Result{Stdout: r.String(), Exit: r.cmd.ProcessState.ExitCode()}
}

// Kill ends it as kill -9 does.
func (r *Running) Kill() {
	Check(r.t, r.cmd.Process.Kill())
	r.Result()
}
