package test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/harness"
)

// An onCall is a person at a machine of their own, signed in there, with a database and a browser.
type onCall struct {
	relayed
	terminal
	browser *harness.Browser
	runtime string
}

// runtimeDir makes a folder for XDG_RUNTIME_DIR. The test's own has too long a path for a socket.
func runtimeDir(t testing.TB) string {
	dir := must(os.MkdirTemp("/tmp", "run-"))(t)
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

func startOnCall(t testing.TB, o options) *onCall {
	o.Manual = true
	i := &onCall{relayed: newRelayed(t, harness.NewTarget(t, ""), o), runtime: runtimeDir(t)}
	i.Serve(events.Roles()...)
	i.browser = enrolledBrowser(t, i.World)
	i.terminal = terminal{t: t, home: t.TempDir(), env: []string{harness.WithPostgresTools(t), "XDG_RUNTIME_DIR=" + i.runtime, "PGSSLROOTCERT=" + i.Authority, "SHELL=sh"}}
	i.approve(i.begin("login", "--server", i.Origin)).result().Want(t, 0)
	return i
}

func (i *onCall) touch(link string) {
	i.browser.Go("about:blank")
	i.browser.Go(link)
	i.browser.Click("main form > button")
}

func (i *onCall) approve(c *waiting) *waiting {
	i.touch(c.link)
	return c
}

// hold gets a grant with a `connect` that runs until it is interrupted.
func (i *onCall) hold(more ...string) (c *waiting, id string) {
	c = i.approve(i.begin(append([]string{"connect", "orders-db", "--print", "--incident", "INC-7", "--reason", ask.Reason}, more...)...))
	eventually(i.t, c.err.Has("press Ctrl-C when you are done"))
	return c, regexp.MustCompile(`ops about session (\w{26})`).FindStringSubmatch(c.err.String())[1]
}

func TestOneIncidentTakesTwoTouches(t *testing.T) {
	i := startOnCall(t, options{Policy: allowExtension})
	first := harness.Begin(t, harness.InTerminal(t, i.command("connect", "orders-db")))
	first.Shows("Incident")
	first.Type("INC-7", "What is broken")
	first.Type("too short", "needs at least 20")
	first.Type(ask.Reason, "paste it and press Enter")
	i.touch(regexp.MustCompile(`http://\S+`).FindString(first.String()))
	first.Shows("Opening orders-db")
	ops := i.User(bob, "security")
	id := must(ops.Active(t.Context()))(t)[0].SessionID

	second := harness.Begin(t, i.command("connect", "orders-db"))
	second.Type("BEGIN; CREATE TABLE t AS SELECT 1;", "SELECT 1")
	for _, path := range append(must(filepath.Glob("/proc/[0-9]*/cmdline"))(t), must(filepath.Glob(i.runtime+"/*/*"))(t)...) {
		content, _ := os.ReadFile(path)
		lacks(t, string(content), "bg_"+id)
	}
	first.Type(`\q`, "still held by 1 other command")
	first.Result().Want(t, 0)

	extend := i.begin("extend", "--by", "30m", "--reason", harness.MoreTime.Reason)
	i.browser.Go(extend.link)
	i.browser.Sees("Add time to session "+id, harness.MoreTime.Reason, "Token used from")
	i.browser.Inspect("approve-extension")
	i.approve(extend).result().Want(t, 0, "used from 127.0.0.1", "Extended until")
	i.run("extend", "--by", "4h", "--reason", harness.MoreTime.Reason).Want(t, 1, "only 150 more minutes")
	claim := i.begin("claim", id)
	contains(t, claim.err.String(), "closes every connection", "connection", "to orders-db")
	check(t, claim.Process.Signal(syscall.SIGINT))
	claim.result().Want(t, 1)

	second.Type("COMMIT;", "COMMIT")
	second.Type(`\q`)
	second.Result().Want(t, 0, "Joined session "+id, "has ended")
	ops.AwaitStatus(id, "revoked")
	equal(t, valueOf(t, i.Direct(), "TABLE t"), "1")
	equal(t, len(i.Postmark.Messages("🚨")), 2)
	equal(t, len(must(os.ReadDir(i.runtime))(t)), 0)
}

func TestJoiningSaysWhyNot(t *testing.T) {
	i := startOnCall(t, options{Policy: "[[policy.scopes]]\nname = \"org\"\n[[policy.scopes]]\nname = \"wiki\"", Sections: emergencyAccounts("")})
	join := func(more ...string) harness.Result {
		return i.run(append(append([]string{"connect", "orders-db"}, more...), "--", "psql", "-c", "SELECT 1")...)
	}
	join().Want(t, 2, "--reason and --incident are required")
	i.run("extend", "--reason", ask.Reason).Want(t, 1, "name the session")

	wiki := i.approve(i.begin("exec", "--scope", "wiki", "--incident", "INC-7", "--reason", ask.Reason, "--", "cat"))
	eventually(t, wiki.err.Has("Granted until"))
	eventually(t, func() error {
		return errIf(!strings.Contains(join().Stderr, "does not open orders-db"), "it is not offered yet")
	})
	i.run("extend", "--reason", ask.Reason).Want(t, 1, "policy.allow_extension")

	first, firstID := i.hold()
	join("--incident", "inc-7").Want(t, 0, "(1 row)", "still held by 1 other")
	join("--incident", "INC-8").Want(t, 2, "is for another incident")
	someoneElse := i.terminal
	someoneElse.env = append([]string{"BREAKGLASS_EMERGENCY_KEY=" + rootKey}, i.env...)
	someoneElse.run("connect", "orders-db").Want(t, 2, "not its grantee")

	second, secondID := i.hold("--ttl", "4m")
	contains(t, second.err.String(), "already holds session "+firstID)
	eventually(t, second.err.Has("It cannot be extended"))
	lacks(t, second.out.String(), "the grant ends")
	join().Want(t, 1, "holds 2 grants", firstID, secondID)
	join("--join", secondID).Want(t, 0, "Joined session "+secondID)
	check(t, second.Process.Kill())
	second.result()
	join().Want(t, 0, "Joined session "+firstID)

	i.approve(i.begin("claim", firstID)).result().Want(t, 0)
	join().Want(t, 2, "a claim has replaced its token")
	for holder, farewell := range map[*waiting]string{first: "is not revoked, because a claim", wiki: "has ended"} {
		check(t, holder.Process.Signal(syscall.SIGTERM))
		contains(t, holder.result().Stderr, farewell)
	}
	equal(t, must(i.User(alice).Session(t.Context(), firstID))(t).Status, "active")
	equal(t, len(must(os.ReadDir(i.runtime))(t)), 0)
}

func TestTokenInTheEnvironmentIsSharedToo(t *testing.T) {
	i := startOnCall(t, options{})
	status := func(id string) string { return must(i.User(alice).Session(t.Context(), id))(t).Status }
	connectWith := func(token string) *harness.Running {
		other := i.terminal
		other.env = append([]string{"BREAK_GLASS_TOKEN=" + token}, i.env...)
		psql := harness.Begin(t, other.command("connect", "orders-db"))
		psql.Type("SELECT 6 * 7;", "42")
		return psql
	}

	byHand := strings.TrimSpace(i.approve(i.begin("request", "--incident", "INC-7", "--reason", ask.Reason)).result().Want(t, 0).Stdout)
	psql := connectWith(byHand)
	i.run("connect", "orders-db", "--", "psql", "-c", "SELECT 1").Want(t, 0, "Joined session "+byHand[3:29])
	psql.Type(`\q`)
	psql.Result().Want(t, 0)
	equal(t, status(byHand[3:29]), "active")
	asking := harness.Begin(t, harness.InTerminal(t, i.command("connect", "orders-db")))
	asking.Shows("You already have session " + byHand[3:29])

	first, id := i.hold()
	psql = connectWith(regexp.MustCompile(`bg_\S+`).FindString(first.out.String()))
	check(t, first.Process.Signal(syscall.SIGTERM))
	contains(t, first.result().Stderr, "still held by 1 other")
	psql.Type("SELECT 7 * 8;", "56")
	psql.Type(`\q`)
	psql.Result().Want(t, 0, "has ended")
	equal(t, status(id), "revoked")
}

func TestExecOpensAShellInWhichConnectWorks(t *testing.T) {
	i := startOnCall(t, options{Policy: allowExtension})
	shell := i.approve(i.begin("exec", "--incident", "INC-7", "--reason", ask.Reason, "--ttl", "4m"))
	eventually(t, shell.err.Has("run this in another terminal: breakglass extend 0"))
	fmt.Fprintf(shell.in, "%s connect orders-db -- psql -Atc 'SELECT 6 * 7'; exit 3\n", harness.Binary(t))
	equal(t, shell.result().Want(t, 3, "has ended").Stdout, "42\n")
}

// A joining connect runs `true`, so that all of its time is its own.
func BenchmarkJoin(b *testing.B) {
	i := startOnCall(b, options{Postgres: true})
	holder, _ := i.hold()
	joined := medianOf(31, func() { i.run("connect", "orders-db", "--", "true").Want(b, 0, "Joined") })
	report(b, "join/psql-start", joined, medianOf(31, func() { harness.Finish(b, harness.PostgresTool(b, "psql", i.Upstream, "-c", "")).Want(b, 0) }))
	check(b, holder.Process.Signal(syscall.SIGINT))
	holder.result()
}
