package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/text"
)

// hostAlias is the name under which ssh looks up the gate's key.
const hostAlias = "breakglass-gate"

// sshScript stands in for ssh. It asks ssh itself which login and host are meant, and sends that to the gate as the user.
// For each option the first value counts, so no later argument can undo these: a jump host would be given the token, and a shared connection might not be the gate's.
const sshScript = `#!/bin/sh
meant=$(%[1]s -F /dev/null -G "$@" 2>/dev/null) || exec %[1]s "$@"
user=$(printf '%%s\n' "$meant" | awk '$1 == "user" {u = $2} $1 == "hostname" {h = $2} $1 == "port" {p = $2} END {print u "@" h (index(h, "+") ? "" : "+" p)}')
[ "$user" != @+ ] || exec %[1]s "$@"
SSH_ASKPASS=%[2]s SSH_ASKPASS_REQUIRE=force exec %[1]s -F /dev/null -l "$user" -p %[4]s -o HostName=%[3]s \
	-o HostKeyAlias=` + hostAlias + ` -o UserKnownHostsFile=%[5]s -o GlobalKnownHostsFile=/dev/null -o StrictHostKeyChecking=yes -o UpdateHostKeys=no -o CheckHostIP=no \
	-o ProxyCommand=none -o ControlPath=none -o 'SendEnv=LANG LC_ALL LC_COLLATE LC_CTYPE LC_MESSAGES LC_NUMERIC LC_TIME' \
	-o PreferredAuthentications=password -o PasswordAuthentication=yes -o BatchMode=no -o NumberOfPasswordPrompts=1 "$@"
`

// askpassScript answers only the gate's prompt. printf is the shell's own, so the token is in no process's arguments.
const askpassScript = `#!/bin/sh
case $1 in
*@` + hostAlias + `?s?password:*) printf '%s\n' "$` + TokenVariable + `" ;;
?*) exit 1 ;;
esac
`

type sshWay struct {
	dir, host, port, hostKey string
	// destination is LOGIN@HOST, or empty where a command names its own.
	destination string
}

func findSSH(ctx context.Context, t client.Target, c Connection, dir string) (way, error) {
	if c.Destination == "" && c.Command == nil && !c.Print {
		return nil, fmt.Errorf("name a login and a host, as in: breakglass connect %s root@web-1", t.Name)
	}
	if login, host, _ := strings.Cut(c.Destination, "@"); c.Destination != "" && (login == "" || host == "" || login[0] == '-') {
		return nil, errors.New("write the host as LOGIN@HOST or LOGIN@HOST:PORT")
	}
	if t.Unlisted != "" {
		return nil, errors.New(text.Line(t.Unlisted, 1000))
	}
	if err := verifyHostKey(ctx, t); err != nil {
		return nil, err
	}
	w := sshWay{dir: dir, hostKey: t.HostKey, destination: c.Destination}
	w.host, w.port, _ = net.SplitHostPort(t.Address) // it has been dialled
	return w, w.writeScripts()
}

func verifyHostKey(ctx context.Context, t client.Target) error {
	want, _, _, _, err := ssh.ParseAuthorizedKey([]byte(t.HostKey))
	if err != nil || strings.Contains(t.HostKey, "\n") {
		return errors.New("the server did not send its host key")
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", t.Address)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	errVerified := errors.New("verified")
	_, _, _, err = ssh.NewClientConn(conn, t.Address, &ssh.ClientConfig{HostKeyCallback: func(name string, remote net.Addr, key ssh.PublicKey) error {
		return cmp.Or(ssh.FixedHostKey(want)(name, remote, key), errVerified) // and no further
	}})
	if errors.Is(err, errVerified) {
		return nil
	}
	return err
}

func quoted(s string) string { return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'" }

// writeScripts leaves out those whose real program this machine lacks.
func (w sshWay) writeScripts() error {
	in := func(name string) string { return filepath.Join(w.dir, name) }
	files := map[string]string{"known_hosts": hostAlias + " " + w.hostKey + "\n", "askpass": askpassScript}
	if program, err := exec.LookPath("ssh"); err == nil {
		files["ssh"] = fmt.Sprintf(sshScript, quoted(program), quoted(in("askpass")), quoted(w.host), quoted(w.port), quoted(`"`+in("known_hosts")+`"`))
	}
	for _, name := range []string{"scp", "sftp"} { // they do not look for ssh on the PATH
		if program, err := exec.LookPath(name); err == nil {
			files[name] = fmt.Sprintf("#!/bin/sh\nexec %s -S %s \"$@\"\n", quoted(program), quoted(in("ssh")))
		}
	}
	for name, content := range files {
		if err := os.WriteFile(in(name), []byte(content), 0o700); err != nil {
			return err
		}
	}
	if err := exec.Command(in("askpass")).Run(); err != nil {
		return fmt.Errorf("%w; set TMPDIR to a folder in which programs may run", err)
	}
	return nil
}

// command runs what follows a destination on that host, and without one on this machine.
func (w sshWay) command(given []string) []string {
	if w.destination != "" {
		at := strings.LastIndexByte(w.destination, '@') + 1
		host, port := text.SplitPort(w.destination[at:])
		given = append([]string{"ssh", "-p", cmp.Or(port, "22"), "--", w.destination[:at] + host}, given...)
	}
	if len(given) == 0 {
		return nil
	}
	if script, err := exec.LookPath(filepath.Join(w.dir, filepath.Base(given[0]))); err == nil {
		return append([]string{script}, given[1:]...)
	}
	return given
}

func (w sshWay) opensTerminal(usual bool) bool { return usual && w.destination != "" }

func (w sshWay) environment(base []string, _ string) []string {
	return append(base, "PATH="+w.dir+string(os.PathListSeparator)+os.Getenv("PATH"))
}

func (w sshWay) settings(token string) [][]string {
	return [][]string{{"host", w.host}, {"port", w.port}, {"user", cmp.Or(w.destination, "LOGIN@HOST")}, {"password", token}, {"host key", w.hostKey}}
}
