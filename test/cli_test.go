package test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/test/harness"
)

// A terminal runs commands in one home folder.
type terminal struct {
	t    testing.TB
	home string
	env  []string
}

func (term terminal) command(args ...string) *exec.Cmd {
	cmd := harness.Command(term.t, args...)
	cmd.Env = append(append(cmd.Env, "HOME="+term.home, "BROWSER=true"), term.env...)
	return cmd
}

func (term terminal) run(args ...string) harness.Result {
	return harness.Finish(term.t, term.command(args...))
}

// A waiting command has printed a link.
type waiting struct {
	*exec.Cmd
	link     string
	in       io.Writer
	out, err harness.Logs
}

func (term terminal) begin(args ...string) *waiting {
	w := &waiting{Cmd: term.command(args...)}
	w.in, w.Stdout, w.Stderr = must(w.StdinPipe())(term.t), &w.out, &w.err
	check(term.t, w.Start())
	eventually(term.t, func() error {
		w.link = strings.TrimSpace(regexp.MustCompile(`http://\S+\n`).FindString(w.err.String()))
		return errIf(w.link == "", "no link in %q", w.err.String())
	})
	return w
}

func (w *waiting) result() harness.Result {
	_ = w.Wait()
	return harness.Result{Stdout: w.out.String(), Stderr: w.err.String(), Exit: w.ProcessState.ExitCode()}
}

func TestCommandLineWithABrowser(t *testing.T) {
	w := startAlone(t, options{Postgres: true})
	b, term := enrolledBrowser(t, w), terminal{t: t, home: t.TempDir()}
	follow := func(c *waiting) *waiting {
		b.Go("about:blank")
		b.Go(c.link)
		b.Click("main form > button")
		return c
	}
	term.run("list", "--server", w.Origin).Want(t, 1, "breakglass login")
	follow(term.begin("login", "--server", w.Origin)).result().Want(t, 0, "as "+alice)
	credentials := filepath.Join(term.home, ".config", "breakglass", "credentials.json")
	equal(t, must(os.Stat(credentials))(t).Mode().Perm(), 0o600)
	b.As("", "") // from here the browser only holds the passkey

	const reason = "the pager <b>says</b> \x1b[2Jthe database is down"
	release := make(chan struct{})
	w.Postmark.Fail(standin.Hold(release))
	request := term.begin("request", "--incident", "INC-7", "--reason", reason, "--ttl", "1h30m")
	stray := regexp.MustCompile(`port=(\d+)`).FindStringSubmatch(request.link)[1]
	equal(t, must(harness.Try("GET", "http://127.0.0.1:"+stray+"/?state=guess&result=a.b.c.d", nil, ""))(t).Status, 403)
	b.Go(request.link)
	b.Sees("the pager <b>says</b>", "INC-7", "90")
	b.Inspect("approve")
	b.Click("#approve button")
	b.Sees("Go back to your terminal")
	eventually(t, request.err.Has("slack accepted the alert"))
	close(release)
	token := strings.TrimSuffix(request.result().Want(t, 0, "waiting for postmark", "UTC").Stdout, "\n")
	check(t, w.Use(token).Err())
	id := token[3:29]

	claim := follow(term.begin("claim", id, "--no-browser"))
	fmt.Fprintf(claim.in, "%.40s\n\n  %[1]s \r\n", b.Text("#result-value"))
	check(t, w.Use(strings.TrimSpace(claim.result().Want(t, 0, "Paste it again").Stdout)).Err())

	w.User(alice).AwaitUses(id, 2)
	for _, args := range [][]string{{"show", w.Origin + "/sessions/" + id}, {"show", token}, {"list", "--since", "1h"}, {"list", "--active"}, {"list", "--json"}} {
		lacks(t, term.run(args...).Want(t, 0, id, "INC-7").Stdout, "\x1b")
	}
	term.run("show", id).Want(t, 0, "for 1 h 30 min", "Token claimed", "2 uses", "POST admin.example.com/users/7")
	term.run("__complete", "revoke", "").Want(t, 0, id)
	term.run("revoke", id).Want(t, 2, "reason")
	var s client.Session
	check(t, json.Unmarshal([]byte(term.run("revoke", id, "--reason", "done", "--json").Want(t, 0).Stdout), &s))
	equal(t, []string{s.Status, s.Reason}, []string{"revoked", reason})
	term.run("review", id, "--notes", "fine").Want(t, 1, "forbidden")

	run := []string{"exec", "--incident", "INC-7", "--reason", ask.Reason, "--"}
	term.run(append(run, "no-such-program")...).Want(t, 2, "not found")
	used := follow(term.begin(append(run, "sh", "-c", `echo "$BREAK_GLASS_TOKEN"; exit 7`)...)).result().Want(t, 7, "has ended").Stdout
	wantProblem(t, w.Use(used[:len(used)-1]).Err(), 403, "grant_revoked")

	long := follow(term.begin(append(run, "sh", "-c", `trap 'kill $!; exit 42' TERM; sleep 60 & echo "$BREAK_GLASS_TOKEN"; wait`)...))
	eventually(t, long.out.Has("\n"))
	check(t, w.Use(strings.TrimSpace(long.out.String())).Err())
	check(t, long.Process.Signal(syscall.SIGTERM))
	wantProblem(t, w.Use(strings.TrimSpace(long.result().Want(t, 42).Stdout)).Err(), 403, "grant_revoked")

	w.Postmark.Fail(standin.Hold(nil))
	impatient := follow(term.begin("request", "--incident", "INC-7", "--reason", ask.Reason))
	eventually(t, impatient.err.Has("slack accepted"))
	check(t, impatient.Process.Signal(syscall.SIGINT))
	impatient.result().Want(t, 1, "interrupted", "has ended")
	equal(t, len(must(w.User(alice).Active(t.Context()))(t)), 0)

	hungUp := follow(term.begin(append(run, "echo", "it ran")...))
	eventually(t, hungUp.err.Has("slack accepted"))
	check(t, hungUp.Process.Signal(syscall.SIGHUP))
	equal(t, hungUp.result().Want(t, 1, "has ended").Stdout, "")

	saved := read(t, credentials)
	term.run("logout").Want(t, 0, "Signed out")
	check(t, os.WriteFile(credentials, []byte(saved), 0o600))
	term.run("list").Want(t, 1, "sign-in has ended")
}

func TestLoginAsksAgainForACodeThatWasCutOff(t *testing.T) {
	w := start(t, options{})
	login := terminal{t, t.TempDir(), nil}.begin("login", "--no-browser", "--server", w.URL)
	challenge := regexp.MustCompile(`challenge=(\S+)`).FindStringSubmatch(login.link)[1]
	var answer struct{ Code string }
	check(t, json.Unmarshal([]byte(w.User(alice, "security").Send("POST", "/auth/cli/code", fmt.Sprintf(`{"challenge":%q}`, challenge)).Body), &answer))
	fmt.Fprintf(login.in, "%s\n%s\n%s\n%s\n", answer.Code[:80], answer.Code[:len(answer.Code)-1], answer.Code[4:], answer.Code)
	said := login.result().Want(t, 0, "Signed in").Stderr
	equal(t, strings.Count(said, "Paste it again"), 3)
	lacks(t, said, "no passkey")
}

func TestUnknownAuthorityIsFoundBeforeTheSignIn(t *testing.T) {
	t.Parallel()
	server := httptest.NewTLSServer(nil)
	defer server.Close()
	term := terminal{t, t.TempDir(), []string{"BREAKGLASS_SERVER=" + server.URL}}
	advice := "for a private certificate authority, give the path of its certificate in SSL_CERT_FILE"
	if !isLinux() {
		advice = "for a private certificate authority, add its certificate to the keychain"
	}
	for _, command := range [][]string{{"login", "--no-browser"}, {"login", "--username", alice}, {"list"}} {
		said := term.run(command...).Want(t, 1, "unknown authority; "+advice).Stderr
		lacks(t, said, "To sign in", "Password")
	}
}

func TestASignalEndsTheWaitForAPipedPassword(t *testing.T) {
	t.Parallel()
	input, typed, err := os.Pipe()
	check(t, err)
	defer input.Close()
	defer typed.Close()
	must(typed.WriteString("half a pass"))(t)
	cmd := harness.Command(t, "hash-password")
	cmd.Stdin = input
	check(t, cmd.Start())
	eventually(t, func() error {
		unread, err := unix.Poll([]unix.PollFd{{Fd: int32(input.Fd()), Events: unix.POLLIN}}, 0)
		return errIf(err != nil || unread > 0, "it has not begun to read")
	})
	check(t, cmd.Process.Signal(syscall.SIGTERM))
	defer time.AfterFunc(harness.Leeway, func() { _ = cmd.Process.Kill() }).Stop()
	_ = cmd.Wait()
	equal(t, cmd.ProcessState.ExitCode(), 1)
}

func TestCommandLineWhenTheProviderIsDown(t *testing.T) {
	w := start(t, options{Postgres: true, Sections: emergencyAccounts("") + "[auth.passwords]\nenabled = true"})
	admin := w.User(alice, "platform-admins", "key-admins", "security").Enrolled()
	s := must(admin.Revoke(t.Context(), admin.Granted().SessionID, "done"))(t)
	eventually(t, w.TablesEqualLog)
	term := terminal{t, t.TempDir(), []string{"BREAKGLASS_SERVER=" + w.URL, "BREAKGLASS_EMERGENCY_KEY=" + rootKey + "\n", "TZ=Asia/Tokyo"}}
	tokyo := s.RequestedAt.In(time.FixedZone("JST", 9*3600))
	term.run("list", "--since", tokyo.Format("2006-01-02 15:04")).Want(t, 0, s.SessionID, tokyo.Format("2006-01-02 15:04:05 JST"))
	lacks(t, term.run("list", "--since", tokyo.Add(time.Minute).Format("2006-01-02 15:04")).Want(t, 0).Stdout, s.SessionID)
	term.run("list", "--since", "21/12/2026").Want(t, 2, "must be a time")
	term.run("request", "--incident", "x", "--reason", ask.Reason, "--ttl", "90s").Want(t, 2, "whole minutes")
	term.run("request", "--incident", "x", "--reason", "short").Want(t, 1, "at least 20")
	term.run("list", "--server", "http://breakglass.example.com").Want(t, 2, "https")

	must(admin.SetCredential(t.Context(), client.NewCredential{ActorID: bob, Password: password, Groups: []string{"security"}}))(t)
	term.env = nil
	cmd := term.command("login", "--server", w.URL, "--username", bob, "--break-glass-password")
	cmd.Stdin = strings.NewReader(password + "\n")
	lacks(t, harness.Finish(t, cmd).Want(t, 0, "as "+bob).Stderr, "no passkey") // a reviewer needs none
	term.run("review", s.SessionID, "--notes", "fine").Want(t, 0, "Reviewed")
}

func TestSomeoneElsesLinkDeliversNothing(t *testing.T) {
	w := start(t, options{})
	victim, sender := w.Admin(alice), w.Admin(bob)
	sender.Passkey = nil
	asked := wantProblem(t, errOf(sender.Start(t.Context(), ask)), 401, "step_up_required").StepUp
	_, ticket, _ := strings.Cut(asked.URL, "#ticket=")
	contains(t, w.With("").Send("POST", "/v1/step-up/describe", `{"ticket":"`+ticket+`"}`).Body, bob, ask.Reason)
	wantProblem(t, w.With("").Send("POST", "/v1/step-up/describe", `{"ticket":"`+ticket[:len(ticket)-8]+`"}`).Err(), 422, "invalid")

	r := ask
	r.StepUp = &client.StepUp{ID: asked.ID, Assertion: must(victim.Key.Get(t.Context(), asked.Options))(t)}
	wantProblem(t, errOf(sender.Start(t.Context(), r)), 401, "step_up_failed")
	equal(t, count[events.GrantRequested](w), 0)

	var made struct{ Code string }
	check(t, json.Unmarshal([]byte(victim.Send("POST", "/auth/cli/code", `{"challenge":"`+strings.Repeat("A", 43)+`"}`).Body), &made))
	wantProblem(t, errOf(w.With("").RedeemLogin(t.Context(), made.Code, "a guess")), 401, "unauthenticated")
}

func TestEmergencyCookieKeepsTheKeysLimits(t *testing.T) {
	w := start(t, options{Sections: emergencyAccounts("")})
	cookie, _, _ := strings.Cut(w.With("", "X-Emergency-Key", officeKey, "X-Forwarded-For", "198.51.100.7").Send("POST", "/auth/session", "").Header.Get("Set-Cookie"), ";")
	must(w.With("", "Cookie", cookie, "X-Forwarded-For", "198.51.100.7").Me(t.Context()))(t)
	wantProblem(t, errOf(w.With("", "Cookie", cookie, "X-Forwarded-For", "198.51.100.8").Me(t.Context())), 401, "unauthenticated")
}
