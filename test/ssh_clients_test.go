package test

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/user"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"golang.org/x/crypto/ssh"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/harness"
)

// A fleet is a world with one host behind its gate, and a grant for it.
type fleet struct {
	worldWithGrant
	host *harness.Fleet
}

func newFleet(t testing.TB, account *user.User, o options, sshdConfig string) fleet {
	host, manual := harness.NewFleet(t, account), o.Manual
	o.Sections, o.Manual = o.Sections+"\n"+host.Settings(), true
	f := fleet{worldWithGrant: worldWithGrant{World: harness.Start(t, o)}, host: host}
	host.SetUp(f.World, sshdConfig)
	if !manual {
		f.Main = f.Serve(events.Roles()...)
		f.grant()
	}
	return f
}

func startFleet(t *testing.T, o options) fleet {
	t.Parallel()
	return newFleet(t, harness.Accounts(t)[0], o, "")
}

func forEachAccount(t *testing.T, o options, test func(t *testing.T, f fleet)) {
	t.Parallel()
	for _, account := range harness.Accounts(t) {
		t.Run(account.Username, func(t *testing.T) {
			t.Parallel()
			test(t, newFleet(t, account, o, "AcceptEnv *\nX11Forwarding yes"))
		})
	}
}

func (f fleet) remote() string { return f.host.User() + "@gate" }

func (f fleet) run(program, input string, args ...string) harness.Result {
	f.T.Helper()
	cmd := f.host.Tool(f.Token, program, args...)
	cmd.Stdin = strings.NewReader(input)
	return harness.Finish(f.T, cmd)
}

func (f fleet) begin(args ...string) *harness.Running {
	return harness.Begin(f.T, f.host.Tool(f.Token, "ssh", args...))
}

// shell returns once its prompt takes commands.
func (f fleet) shell() *harness.Running {
	shell := f.begin("-tt", f.remote())
	shell.Type("echo re''ady", "ready")
	return shell
}

func noise(size int) string {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return string(b)
}

func TestCommandsRunAsTheyDoDirectly(t *testing.T) {
	forEachAccount(t, options{Postgres: true}, func(t *testing.T, f fleet) {
		equal(t, f.run("ssh", "", f.remote(), "KEY=private-value id -un; echo private-error >&2; exit 3"), harness.Result{Stdout: f.host.Login + "\n", Stderr: "private-error\n", Exit: 3})
		contains(t, f.host.Log(), "ID breakglass:"+f.SessionID+":"+alice)
		contains(t, f.run("ssh", "echo pi''ped; exit 4", "-T", f.remote()).Want(t, 4).Stdout, "piped\n") // after the host's message of the day
		f.run("ssh", "", f.remote(), "kill -USR1 $$").Want(t, 255)

		// The answer comes only after the input has ended, and its last bytes just before the exit status.
		content := noise(3 << 20)
		equal(t, f.run("ssh", content, f.remote(), "cat >~/held; cat ~/held").Want(t, 0).Stdout == content, true)
		split := `printf '\344\270'; read next; printf '\255\377.'`
		equal(t, f.run("ssh", "\n", f.remote(), split).Want(t, 0).Stdout, "中\xff.")
		contains(t, f.run("ssh", "\n", "-tt", f.remote(), "stty -echo; "+split).Want(t, 0).Stdout, "中\xff.")

		f.AwaitRelayed("id [and more] → exit 3", "SHELL → exit 4", "kill → signal USR1", "CONNECT → ended: the client left")
		contains(t, f.admin.Recorded(f.SessionID), "KEY=private-value", "private-error", "echo pi''ped", `"stream":"stdin","bytes":1048576`, "中\\ufffd.",
			fmt.Sprintf(`"direction":"stdout","bytes":%d,"sha256":"%x"`, len(content), sha256.Sum256([]byte(content))))
		f.revoke()
		contains(t, f.Await(f.Slack, "Revoked by").Text, "1 shell (1 failed), 5 commands (2 failed), 6 connections to fleet")
		eventually(t, f.TablesEqualLog)
		f.Host("verify").Want(t, 0, "tables agree", "whose digests match the log")
		lacks(t, f.Host("export").Stdout+f.Logs.String(), "private-", f.Token)
	})
}

func TestShellIsToldAndRecordedButNotItsKeys(t *testing.T) {
	forEachAccount(t, options{}, func(t *testing.T, f fleet) {
		shell := f.begin("-tt", f.remote())
		shell.Type(`read -s -p 'Pass''word: ' secret; echo "${#secret} letters"`, "is recorded. The grant ends at "+f.ExpiresAt.UTC().Format("15:04:05 UTC"), "Password: ")
		shell.Type("hunter2", "7 letters")
		shell.Type("exit 5")
		shell.Result().Want(t, 5)
		recorded := f.admin.Recorded(f.SessionID)
		contains(t, recorded, "7 letters", `"m","exit 5"`)
		lacks(t, recorded, "hunter")

		// It wants a terminal of its own.
		played := f.run("ssh", "", "-tt", f.remote(), "asciinema play -s 100 "+must(f.host.Home.WriteFile("cast", recorded))(t)).Want(t, 0, "7 letters")
		lacks(t, played.Stdout, "Traceback")
	})
}

func TestChannelsShareAConnection(t *testing.T) {
	t.Parallel()
	accounts := harness.Accounts(t)
	f := newFleet(t, accounts[len(accounts)-1], options{}, "") // sshd passes no signal to root's commands
	conn := f.host.Dial(f.Token)
	screen, shown := must(conn.NewSession())(t), new(harness.Logs)
	keys := must(screen.StdinPipe())(t)
	screen.Stdout = shown
	check(t, errors.Join(screen.RequestPty("xterm", 0, 0, nil), screen.Shell(), screen.WindowChange(33, 111)))
	eventually(t, func() error {
		fmt.Fprintln(keys, "stty size")
		return shown.Has("33 111")()
	})

	var all sync.WaitGroup
	for i := range 8 {
		command := must(conn.NewSession())(t)
		all.Go(func() {
			if out, err := command.Output(fmt.Sprint("echo ", i)); string(out) != fmt.Sprintln(i) || err != nil {
				t.Errorf("got %q, %v", out, err)
			}
		})
	}
	all.Wait()

	early, requests, err := conn.OpenChannel("session", nil)
	check(t, err)
	go ssh.DiscardRequests(requests)
	check(t, errors.Join(errOf(io.WriteString(early, "before the command")), early.CloseWrite(), errOf(early.SendRequest("exec", true, ssh.Marshal(struct{ Command string }{"cat"})))))
	equal(t, string(must(io.ReadAll(early))(t)), "before the command")

	sleeper, said := must(conn.NewSession())(t), new(harness.Logs)
	sleeper.Stdout = said
	check(t, sleeper.Start("echo asleep; exec sleep 600"))
	eventually(t, said.Has("asleep"))
	check(t, sleeper.Signal(ssh.SIGINT))
	contains(t, fmt.Sprint(sleeper.Wait()), `signal "INT"`)

	fmt.Fprintln(keys, "exit")
	check(t, screen.Wait())
	contains(t, f.admin.Recorded(f.SessionID), `"width":80,"height":24`, `"r","111x33"`)
}

func TestFilesAreUsesAndTheirContentIsNotKept(t *testing.T) {
	forEachAccount(t, options{}, func(t *testing.T, f fleet) {
		content, here, there := "private-content"+noise(2<<20), t.TempDir(), f.host.Path("")
		check(t, os.WriteFile(here+"/up", []byte(content), 0o644))
		f.run("scp", "", here+"/up", f.remote()+":"+there+"/a b").Want(t, 0)
		f.run("sftp", strings.Join([]string{
			"cd " + there, "mkdir d", `rename "a b" d/c`, "chmod 600 d/c", "ln -s d/c link", "get link " + here + "/down", "ls d", "rm link", "-rm nothing", "cp d/c copy",
		}, "\n"), "-o", "BatchMode=no", "-b", "-", f.remote()).Want(t, 0)
		equal(t, read(t, here+"/down") == content, true)
		f.AwaitRelayed(strings.Split(strings.ReplaceAll(`write "~/a b" mode=0644 → ok, 2097167 bytes written
mkdir ~/d → ok
rename "~/a b" to ~/d/c → ok
set ~/d/c mode=0600 → ok
symlink to d/c at ~/link → ok
read ~/link → ok, 2097167 bytes read
list ~/d/ → ok
remove ~/link → ok
remove ~/nothing → ERROR no such file
copy ~/d/c to ~/copy → ok
start → exit 0`, "~", there), "\n")...)
		lacks(t, f.admin.Recorded(f.SessionID), "private-content", "cHJpdmF0ZS1jb250ZW50")

		f.run("rsync", "", "-r", here+"/", f.remote()+":"+there+"/synced").Want(t, 0)
		f.run("rsync", "", f.remote()+":"+there+"/synced/up", here+"/back").Want(t, 0)
		f.run("scp", "", "-O", f.remote()+":"+there+"/synced/down", here+"/old").Want(t, 0)
		equal(t, read(t, here+"/back") == content && read(t, here+"/old") == content, true)
		f.AwaitRelayed("rsync → exit 0", "scp → exit 0")
	})
}

func ansibleArguments(f fleet, more ...string) []string {
	return append(more, "all", "-m", "copy", "-a", "content=mended dest="+f.host.Path("by-ansible"),
		"-e", "ansible_python_interpreter=/usr/bin/python3 ansible_remote_tmp="+f.host.Path("tmp")+" ansible_control_path=none")
}

func TestAnsible(t *testing.T) {
	f := newFleet(t, harness.Accounts(t)[0], options{}, "")
	f.run("ansible", "", ansibleArguments(f, "-i", "gate,", "-u", f.host.User(), "--conn-pass-file", harness.File(t, f.Token))...).Want(t, 0, "CHANGED")
	equal(t, read(t, f.host.Path("by-ansible")), "mended")
}

func TestWhatCannotBeRecordedIsRefusedWithAReason(t *testing.T) {
	forEachAccount(t, options{}, func(t *testing.T, f fleet) {
		const reason = "are not forwarded, since what passes through them cannot be recorded"
		f.run("ssh", "", "-W", f.host.Address(), f.remote()).Want(t, 255, reason)
		f.run("ssh", "", "-o", "ExitOnForwardFailure=yes", "-R", fmt.Sprint(harness.Port(t), ":", f.host.Address()), f.remote(), "true").Want(t, 255, "forwarding failed")
		f.run("ssh", "", "-s", f.remote(), "netconf").Want(t, 255, "subsystem request failed")
		setEnv := "SetEnv=LD_PRELOAD=private LC_MINE=private LC_TIME=C"
		equal(t, f.run("ssh", "", "-o", setEnv, f.remote(), `echo "$LD_PRELOAD,$LC_MINE,$LC_TIME"`), harness.Result{Stdout: ",,C\n"})
		f.run("ssh", "", "-tt", "-o", setEnv, f.remote(), "true").Want(t, 0, "LD_PRELOAD is not passed on")

		conn := f.host.Dial(f.Token)
		contains(t, fmt.Sprint(errOf(conn.Dial("unix", f.host.Path("socket")))), reason)
		equal(t, errOf(conn.ListenUnix(f.host.Path("socket"))) != nil, true)
		session := must(conn.NewSession())(t)
		for _, request := range []string{"x11-req", "auth-agent-req@openssh.com"} {
			equal(t, must(session.SendRequest(request, true, nil))(t), false)
		}
		check(t, session.RequestPty("xterm", 24, 80, nil))
		contains(t, string(must(session.CombinedOutput(`echo "[$SSH_AUTH_SOCK$DISPLAY]"`))(t)), reason, "[]")
		for _, what := range []string{
			"direct-tcpip", "tcpip-forward", "subsystem netconf", "env LD_PRELOAD", "direct-streamlocal@openssh.com", "streamlocal-forward@openssh.com", "x11-req", "auth-agent-req@openssh.com",
		} {
			f.AwaitRelayed(what + " → forbidden")
		}
		lacks(t, f.Host("export").Stdout, "private")
	})
}

func TestEachFailureToGetInHasItsOwnWords(t *testing.T) {
	f := startFleet(t, options{})
	try := func(token, user string, words ...string) {
		t.Helper()
		harness.Finish(t, f.host.Tool(token, "ssh", "-l", user, "gate", "touch", f.host.Path("entered"))).Want(t, 255, words...)
	}
	before, login, port := len(f.Messages(events.KindGate.All())), f.host.Login, fmt.Sprint("+", f.host.Port)
	try("", f.host.User(), "breakglass connect")
	try(f.Token[:len(f.Token)-1], f.host.User(), "breakglass: ", "token")
	try("guess", "root@unlisted", "token")
	equal(t, len(f.Messages(events.KindGate.All())), before)

	try(f.Token, login, "as LOGIN@HOST")
	try(f.Token, login+"@localhost.example"+port, "is not among this target's hosts")
	try(f.Token, "other@127.0.0.1"+port, "is not among this target's logins")
	try(f.Token, "absent@127.0.0.1"+port, "refused the gate's certificate", "TrustedUserCAKeys")
	try(f.Token, login+"@localhost"+port, "the host's key is not known", ssh.FingerprintSHA256(f.host.HostKey))
	f.Host("doctor", "--ssh", f.host.User()).Want(t, 0, "logged in to "+f.host.User())
	f.Host("doctor", "--ssh", login+"@localhost"+port).Want(t, 1, "the host's key is not known")

	other := harness.NewFleet(t, harness.Accounts(t)[0])
	other.Port = f.host.Port
	check(t, os.WriteFile(f.host.KnownHosts, []byte(other.KnownHost()), 0o600))
	try(f.Token, f.host.User(), "the host's key has changed")
	f.host.Stop()
	try(f.Token, f.host.User(), "the host cannot be reached")
	f.revoke()
	try(f.Token, f.host.User(), "revoked by "+alice)
	f.AwaitRelayed("CONNECT → forbidden", "CONNECT → ended: the host's key has changed", "CONNECT → grant_revoked")
	equal(t, errors.Is(errOf(os.Stat(f.host.Path("entered"))), os.ErrNotExist), true)
}

// The host has several keys, and the file knows it by each way that OpenSSH's own tools write.
func TestKnownHostsInEachForm(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	keygen := func(args ...string) { harness.Finish(t, harness.CommandOf(t, "ssh-keygen", args...)).Want(t, 0) }
	for name, kind := range map[string]string{"rsa": "rsa", "ecdsa": "ecdsa", "authority": "ed25519"} {
		keygen("-q", "-N", "", "-t", kind, "-f", filepath.Join(dir, name))
	}
	keygen("-s", dir+"/authority", "-h", "-I", "host", "-n", "127.0.0.1", dir+"/ecdsa.pub")
	f := newFleet(t, harness.Accounts(t)[0], options{}, fmt.Sprintf("HostKey %s/rsa\nHostKey %[1]s/ecdsa\nHostCertificate %[1]s/ecdsa-cert.pub", dir))
	name := fmt.Sprintf("[127.0.0.1]:%d ", f.host.Port)
	hashed := harness.File(t, name+read(t, dir+"/ecdsa.pub"))
	keygen("-H", "-f", hashed)
	for content, exit := range map[string]int{
		name + read(t, dir+"/rsa.pub"): 0,
		read(t, hashed):                0,
		fmt.Sprintf("@cert-authority [127.0.0.*]:%d %s", f.host.Port, read(t, dir+"/authority.pub")): 0,
		"\ufeff# fleet\r\n\r\n" + strings.ReplaceAll(f.host.KnownHost(), "\n", "\r\n"):               0,
		"@cert-authority " + name + read(t, dir+"/rsa.pub"):                                          255,
		f.host.KnownHost() + "@revoked " + f.host.KnownHost():                                        255,
		"@cert-authority * " + read(t, dir+"/authority.pub"):                                         0,
		"WEB-1,127.0.0.1 " + read(t, dir+"/rsa.pub"):                                                 0,
		"not a key\n": 255,
	} {
		check(t, os.WriteFile(f.host.KnownHosts, []byte(content), 0o600))
		if got := f.run("ssh", "", f.remote(), "true"); got.Exit != exit {
			t.Errorf("%q: got %+v", content, got)
		}
	}
	check(t, os.WriteFile(f.host.KnownHosts, []byte("LocalHost "+read(t, dir+"/rsa.pub")+"@revoked "+f.host.KnownHost()+f.host.KnownHost()), 0o600))
	f.run("ssh", "", "-l", strings.Replace(f.host.User(), "127.0.0.1", "localhost", 1), "gate", "true").Want(t, 0)
	f.run("ssh", "", f.remote(), "true").Want(t, 255, "marks @revoked")
}
