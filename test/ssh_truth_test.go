package test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"

	"github.com/breakglass/breakglass/internal/cli"
	"github.com/breakglass/breakglass/test/harness"
)

// A typist works in an 80-column terminal, and waits for each echo as a person does.
type typist struct {
	t       *testing.T
	session *ssh.Session
	keys    io.Writer
	screen  *harness.Logs
}

const prompt = "P> "

func (f fleet) typist(t *testing.T, shell string) typist {
	session := must(f.host.Dial(f.Token).NewSession())(t)
	p := typist{t, session, must(session.StdinPipe())(t), new(harness.Logs)}
	session.Stdout = p.screen
	command := fmt.Sprintf("cd %s && HOME=$PWD LANG=C.UTF-8 PS1='%s' exec %s", f.host.Home.Dir, prompt, shell)
	check(t, errors.Join(session.RequestPty("xterm-256color", 24, 80, nil), session.Start(command)))
	eventually(t, p.screen.Has(strings.TrimSpace(prompt)))
	return p
}

func (p typist) press(keys ...string) {
	p.t.Helper()
	for _, key := range keys {
		before := len(p.screen.String())
		must(io.WriteString(p.keys, key))(p.t)
		eventually(p.t, func() error {
			return errIf(len(p.screen.String()) == before, "%q had no echo after %q", key, p.screen.Tail(300))
		})
	}
}

// enter types a line, and waits until the next is being edited.
func (p typist) enter(keys ...string) {
	p.t.Helper()
	p.press(keys...)
	before := len(p.screen.String())
	p.press("\r")
	eventually(p.t, func() error {
		_, rest, _ := strings.Cut(p.screen.String()[before:], "\x1b[?2004l")
		return errIf(!strings.Contains(rest, "\x1b[?2004h") || !strings.Contains(rest, strings.TrimSpace(prompt)), "no prompt follows in %q", p.screen.Tail(300))
	})
}

func (f fleet) transcript(t *testing.T) (lines []string) {
	f.admin.Recorded(f.SessionID)
	var played strings.Builder
	check(t, (&cli.Remote{Client: f.admin.Client}).Play(t.Context(), &played, f.SessionID, "", false))
	for line := range strings.Lines(played.String()) {
		if _, text, isOutput := strings.Cut(line, "│ "); isOutput {
			lines = append(lines, strings.TrimSuffix(text, "\n"))
		}
	}
	return lines
}

func TestTranscriptMatchesTheShellsOwnHistory(t *testing.T) {
	t.Parallel()
	const backspace, home, end, left, up, search = "\x7f", "\x01", "\x05", "\x02", "\x10", "\x12"
	for name, shell := range map[string]struct{ command, saveHistory string }{
		"bash": {"bash --norc", "fc -ln 1 > history"},
		"zsh":  {"zsh -f -o emacs", "fc -ln 1 > history"},
		"fish": {`fish -C 'function fish_prompt; printf "` + prompt + `"; end; set fish_greeting'`, "history --reverse > history"},
	} {
		t.Run(name, func(t *testing.T) {
			f := startFleet(t, options{})
			p, long := f.typist(t, shell.command), strings.Repeat("/a-long-path", 15)
			p.enter("rm -f 数据库", backspace, "表")
			p.enter("true /var/x", home, "t", "i", "m", "e", " ")
			p.enter("true first-needle")
			p.enter("true "+long, home, "true; ", end, backspace, "X")
			p.enter(up, strings.Repeat(left, 110), backspace, backspace, "XYZ")
			p.enter("true "+strings.Repeat("数", 45), strings.Repeat(left, 20), "a", backspace, "b")
			p.enter("true "+strings.Repeat("x", 72), "y", backspace, backspace, "z")
			if name == "fish" { // its search opens a pager, in which Enter picks a line
				p.press(search, "needle")
				eventually(t, p.screen.Has("►"))
				p.enter("\r", end, backspace, "E")
			} else {
				p.enter(search, "nee", "dle", end, backspace, "E")
			}
			p.enter(shell.saveHistory)
			p.press("exit\r")
			check(t, p.session.Wait())

			var entered, history []string
			for _, line := range f.transcript(t) {
				if command, isCommand := strings.CutPrefix(line, prompt); isCommand && command != shell.saveHistory && command != "exit" {
					entered = append(entered, command)
				}
			}
			for line := range strings.Lines(read(t, f.host.Path("history"))) {
				if line = strings.TrimSpace(line); line != shell.saveHistory {
					history = append(history, line)
				}
			}
			if !slices.Equal(entered, history) || len(history) != 8 {
				t.Errorf("the transcript has\n%s\nand the history has\n%s", strings.Join(entered, "\n"), strings.Join(history, "\n"))
			}
		})
	}
}

func TestATokenThatWrapsIsNotRecorded(t *testing.T) {
	f := startFleet(t, options{})
	other := f.admin.Granted().Token
	for _, shell := range []string{"bash --norc", "zsh -f -o emacs"} {
		p := f.typist(t, shell)
		for _, token := range []string{other, f.Token} {
			p.enter(slices.Concat([]string{": curl -H 'X-Break-Glass-Token: "}, strings.Split(token, ""), []string{"' https://admin.example.com"})...)
			p.enter("\x10", "\x01", "true; ")
		}
		p.press("exit\r")
		check(t, p.session.Wait())
	}
	shown := strings.Join(f.transcript(t), "\n")
	contains(t, shown, "Token: "+other[:30]+strings.Repeat("*", 64)+"' https")
	recorded := f.admin.Recorded(f.SessionID)
	for _, token := range []string{other, f.Token} {
		for at := 30; at+8 <= len(token); at++ {
			lacks(t, shown+recorded, token[at:at+8])
		}
	}
}

func TestExitStatusComesBeforeTheEndOfOutput(t *testing.T) {
	f := startFleet(t, options{})
	conn := f.host.Dial(f.Token)
	for range 20 {
		channel, requests, err := conn.OpenChannel("session", nil)
		check(t, err)
		check(t, errors.Join(errOf(channel.SendRequest("exec", true, ssh.Marshal(struct{ Command string }{"cat"}))), channel.CloseWrite()))
		must(io.ReadAll(channel))(t)
		equal(t, len(requests), 1)
		equal(t, (<-requests).Type, "exit-status")
	}
}

func TestRoutineRequestsOfPuTTYAndGitAreNoRefusals(t *testing.T) {
	f := startFleet(t, options{})
	plink := harness.CommandOf(t, "plink", "-batch", "-P", fmt.Sprint(f.host.GatePort), "-hostkey", f.host.GateFingerprint(), "-pwfile", harness.File(t, f.Token),
		"-l", f.host.User(), "127.0.0.1", "head -c 3000000 /dev/zero | tr '\\0' x")
	plink.Env = append(plink.Env, "HOME="+t.TempDir())
	equal(t, len(harness.Finish(t, plink).Want(t, 0).Stdout), 3000000)
	session := must(f.host.Dial(f.Token).NewSession())(t)
	for range 150 {
		equal(t, must(session.SendRequest("winadj@putty.projects.tartarus.org", true, nil))(t), false)
	}
	f.run("ssh", "", "-o", "SetEnv=GIT_PROTOCOL=version=2", f.remote(), "true").Want(t, 0)
	for _, u := range f.Relayed() {
		equal(t, string(u.Outcome), "allowed")
	}
	f.run("ssh", "", "-W", f.host.Address(), f.remote()).Want(t, 255)
	f.AwaitRelayed("direct-tcpip → forbidden")
}

func TestAReusedSFTPHandleNamesTheNewFile(t *testing.T) {
	f := startFleet(t, options{})
	first, second := must(f.host.Home.WriteFile("first", noise(8<<20)))(t), must(f.host.Home.WriteFile("second", ""))(t)
	session := must(f.host.Dial(f.Token).NewSession())(t)
	requests, answers := must(session.StdinPipe())(t), must(session.StdoutPipe())(t)
	check(t, session.RequestSubsystem("sftp"))
	const initialise, open, closeFile, readFile, setByHandle = 1, 3, 4, 5, 10
	id := uint32(2) // so that the first is 3, which in its place is the protocol's version
	packet := func(kind byte, fields any) []byte {
		id++
		body := append(binary.BigEndian.AppendUint32([]byte{kind}, id), ssh.Marshal(fields)...)
		return append(binary.BigEndian.AppendUint32(nil, uint32(len(body))), body...)
	}
	answer := func() []byte {
		var size uint32
		check(t, binary.Read(answers, binary.BigEndian, &size))
		body := make([]byte, size)
		must(io.ReadFull(answers, body))(t)
		return body
	}
	type opening struct {
		Path              string
		Flags, Attributes uint32
	}
	must(requests.Write(append(packet(initialise, struct {
		Extensions []byte `ssh:"rest"`
	}{}), packet(open, opening{first, 1, 0})...)))(t)
	answer()
	handle := string(answer()[9:])

	var pipeline []byte
	for i := range 200 {
		pipeline = append(pipeline, packet(readFile, struct {
			Handle string
			Offset uint64
			Length uint32
		}{handle, uint64(i) << 15, 1 << 15})...)
	}
	pipeline = slices.Concat(pipeline, packet(closeFile, struct{ Handle string }{handle}), packet(open, opening{second, 1, 0}), packet(setByHandle, opening{handle, 4, 0o604}))
	must(requests.Write(pipeline))(t)
	for range 203 {
		answer()
	}
	equal(t, must(os.Stat(second))(t).Mode().Perm(), 0o604)
	f.AwaitRelayed("set " + second + " mode=0604 → ok")
}
