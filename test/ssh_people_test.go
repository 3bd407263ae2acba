package test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/events"
	cast "github.com/breakglass/breakglass/internal/base/terminal"
	"github.com/breakglass/breakglass/internal/cli"
	"github.com/breakglass/breakglass/test/harness"
)

// terminalText returns the output in one terminal's recording.
func terminalText(t testing.TB, recorded string) string {
	_, all, err := cast.Read(strings.NewReader(recorded))
	check(t, err)
	var output strings.Builder
	for e, err := range all {
		if check(t, err); e.Kind == cast.Output {
			output.WriteString(e.Data)
		}
	}
	return output.String()
}

func TestConnectFromIncidentToShell(t *testing.T) {
	f := newFleet(t, harness.Accounts(t)[0], options{Manual: true, Postgres: true}, "")
	f.Serve(events.Roles()...)
	b, temporary := enrolledBrowser(t, f.World), filepath.Join(t.TempDir(), "it's here")
	check(t, os.Mkdir(temporary, 0o700))
	term := terminal{t: t, home: t.TempDir(), env: []string{"TMPDIR=" + temporary, "LANG=C.UTF-8"}}
	approve := func(c *waiting) *waiting {
		b.Go("about:blank")
		b.Go(c.link)
		b.Click("main form > button")
		return c
	}
	reasons := []string{"--incident", "INC-7", "--reason", ask.Reason}
	approve(term.begin("login", "--server", f.Origin)).result().Want(t, 0)
	term.run(append([]string{"connect", "fleet"}, reasons...)...).Want(t, 1, "name a login and a host")
	term.run(append([]string{"connect", "fleet", "nobody@127.0.0.1+" + fmt.Sprint(f.host.Port)}, reasons...)...).Want(t, 1, "no access was requested", "not among this target's logins")
	term.run(append([]string{"connect", "fleet", "root@127.0.0.1:22"}, reasons...)...).Want(t, 1, "no access was requested", "port 22, is not among")
	equal(t, len(f.Messages(events.KindSession.All())), 0)

	shell := approve(term.begin(append([]string{"connect", "fleet", strings.Replace(f.host.User(), "+", ":", 1)}, reasons...)...))
	fmt.Fprintln(shell.in, `printf 'in\033]52;c;eA==\a\033[6n side\n'`)
	eventually(t, shell.out.Has(" side"))
	id := regexp.MustCompile(`session (\w{26})`).FindStringSubmatch(shell.err.String())[1]
	for _, path := range append(must(filepath.Glob("/proc/[0-9]*/cmdline"))(t), must(filepath.Glob(temporary+"/*/*"))(t)...) {
		content, _ := os.ReadFile(path)
		lacks(t, string(content), "bg_"+id)
	}
	must(f.User(bob, "security").Revoke(t.Context(), id, "who is this?"))(t)
	shell.result().Want(t, 255, "revoked by "+bob+": who is this?", bob+" revoked the grant, and its connections are closed")
	lacks(t, term.run("play", id).Want(t, 0, "stdin  │ printf").Stdout, "\x1b")

	f.Access = f.Admin("third@example.com").Granted()
	term.env = append(term.env, "BREAK_GLASS_TOKEN="+f.Token)
	port, host, local := fmt.Sprint(f.host.Port), f.host.Login+"@127.0.0.1", harness.File(t, "mended")
	for _, command := range [][]string{
		{"scp", "-P", port, local, host + ":" + f.host.Path("by-scp")},
		{"rsync", local, host + "+" + port + ":" + f.host.Path("by-rsync")},
		{"sh", "-c", "ssh -p " + port + " -l " + f.host.Login + " 127.0.0.1 'cat >" + f.host.Path("by-sh") + "' <" + local},
		append([]string{"ansible"}, ansibleArguments(f, "-i", "127.0.0.1:"+port+",", "-u", f.host.Login)...),
	} {
		term.run(append([]string{"connect", "fleet", "--"}, command...)...).Want(t, 0)
		equal(t, read(t, f.host.Path("by-"+command[0])), "mended")
	}
	term.run("connect", "fleet", f.host.User(), "--", "exit", "7").Want(t, 7)
	// Neither another way to the host nor a shared connection takes the gate's place, and a command's output has nothing added.
	bypass := []string{"-o", "ProxyCommand=false", "-o", "ProxyJump=127.0.0.1:" + port, "-o", "ControlMaster=auto", "-o", "ControlPersist=5", "-o", "ControlPath=" + term.home + "/shared"}
	said := term.run(slices.Concat([]string{"connect", "fleet", "--", harness.Program(t, "ssh"), "-tt"}, bypass, []string{f.host.User(), "echo only"})...).Want(t, 0, "is recorded. The grant ends")
	equal(t, []any{said.Stdout, exists(term.home + "/shared")}, []any{"only\r\n", false})
	equal(t, []bool{exists(term.home + "/.ssh"), len(must(os.ReadDir(temporary))(t)) > 0}, []bool{false, false})
}

func TestConsolePlaysATerminal(t *testing.T) {
	f := newFleet(t, harness.Accounts(t)[0], options{Postgres: true}, "")
	file := must(f.host.Home.WriteFile("app.conf", "# <b>settings</b> für 中文\nworkers = 4\n"))(t)
	shell := f.shell()
	shell.Type(`printf '\033]0;title\a\033]52;c;eA==\a\033[6n\033[31mr''ed\033[0m\n'`, "red")
	shell.Type("LANG=C.UTF-8 vim -u NONE -N -c 'syntax on' -c 'set number' "+file+"; top -n 2 -d 0.3; echo af''ter", "workers")
	shell.Type("jA0\x1b:redraw | echo 'ed' . 'ited' | sleep 300m", "edited")
	shell.Type(":wq", "%CPU", "after")
	shell.Type("exit")
	shell.Result().Want(t, 0)
	f.run("ssh", "<i>piped</i>", f.remote(), "cat; head -c 2000000 /dev/zero | tr '\\0' x").Want(t, 0)
	f.admin.Recorded(f.SessionID)
	f.admin.AwaitUses(f.SessionID, 4)

	b := harness.NewBrowser(t).As(bob, "security")
	b.Go(f.Origin + "/sessions/" + f.SessionID)
	b.Inspect("session-ssh")
	recordings := must(f.admin.Recordings(t.Context(), f.SessionID))(t)
	b.Click("#uses a[href*='" + recordings[0].ID + "']")
	b.Click("#play")
	b.Until(`document.querySelector(".screen").textContent.includes("logout") && document.querySelector("#play").textContent == "Play"`)
	seekTo := func(words string) {
		b.Eval(`[...document.querySelectorAll("#transcript li")].findLast((li) => li.textContent.includes("` + words + `")).querySelector("a").click()`)
	}
	seekTo("edited")
	b.Until(`/^ +1 # <b>settings<\/b> für 中文 +2 workers = 40 +~/.test(document.querySelector(".screen").textContent)`)
	b.Inspect("player-vim")
	seekTo("%CPU")
	b.Until(`/^top - .*load average.*PID USER/.test(document.querySelector(".screen").textContent)`)
	b.Inspect("player-top")
	b.Paste("[name=q]", "WORKERS")
	b.Click("#transcript button")
	b.Until(`location.search.includes("q=") && document.querySelectorAll("#transcript li").length > 0`)
	equal(t, b.Eval(`[...document.querySelectorAll("#transcript code")].map((line) => line.textContent.trim()).join("|")`), "2 workers = 4|2 workers = 40")

	b.Go(f.Origin + "/sessions/" + f.SessionID + "/recordings/" + recordings[1].ID)
	b.Sees("<i>piped</i>", "CUT: only the first 1 MiB of stdout is kept")

	bundle := filepath.Join(t.TempDir(), "bundle")
	f.Host("evidence", "--recordings", "--out", bundle).Want(t, 0)
	equal(t, len(must(filepath.Glob(bundle+"/*.cast"))(t)), 1)
	var played strings.Builder
	check(t, (&cli.Remote{Client: f.admin.Client}).Play(t.Context(), &played, f.SessionID, recordings[0].ID, true))
	contains(t, played.String(), "\x1b[31mred", "→ exit 0")
	lacks(t, played.String(), "\x1b]", "\x1b[6n", "\x1bP", "\a")
}

func TestAuthorityIsReplacedAsTheManualSays(t *testing.T) {
	f := newFleet(t, harness.Accounts(t)[0], options{Sections: "[gate]\ncheck_interval = \"20ms\""}, "")
	key := filepath.Join(string(f.KeysDir()), "ssh-fleet-ca")
	oldPublic := read(t, key+".pub")
	check(t, os.Remove(key))
	f.Host("keygen").Want(t, 1, "ssh-fleet-ca is missing")
	check(t, os.Remove(key+".pub"))
	f.Host("keygen").Want(t, 0)
	f.Host("doctor").Want(t, 1, "the host refused the gate's certificate")
	checks := strings.Count(f.host.Log(), "breakglass:check")
	eventually(t, func() error {
		return errIf(strings.Count(f.host.Log(), "breakglass:check") < checks+6, "the gate's checks do not log in")
	})
	f.run("ssh", "", f.remote(), "true").Want(t, 0)
	lacks(t, f.Logs.String(), "failed its check")

	check(t, errors.Join(os.WriteFile(key+".pub", []byte(oldPublic), 0o644), os.Chmod(key, 0o644)))
	f.Host("doctor").Want(t, 1, "belongs to another key", "is open to every user")

	check(t, errors.Join(os.Remove(key), os.Remove(key+".pub"), os.Remove(strings.TrimSuffix(key, "ca")+"host")))
	f.Host("keygen").Want(t, 0, "Only its public host key is here")
	equal(t, exists(key), false)
}
