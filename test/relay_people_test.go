package test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/harness"
)

func TestConnectFromIncidentToPrompt(t *testing.T) {
	r := newRelayed(t, harness.NewTarget(t, ""), options{Manual: true, Postgres: true})
	r.Serve(events.Roles()...)
	b, temporary := enrolledBrowser(t, r.World), t.TempDir()
	term := terminal{t: t, home: t.TempDir(), env: []string{harness.WithPostgresTools(t), "TMPDIR=" + temporary, "PGHOSTADDR=127.0.0.9", "PGSSLMODE=disable"}}
	approve := func(c *waiting) *waiting {
		b.Go("about:blank")
		b.Go(c.link)
		b.Click("main form > button")
		return c
	}
	connect := func(more ...string) []string {
		return append([]string{"connect", "Orders-DB", "--incident", "INC-7", "--reason", ask.Reason}, more...)
	}
	approve(term.begin("login", "--server", r.Origin)).result().Want(t, 0)
	term.run("targets").Want(t, 0, "orders-db  postgres  org")
	term.run("__complete", "connect", "").Want(t, 0, "orders-db")
	term.run("connect", "orders-db").Want(t, 2, "--reason and --incident")
	term.run("connect", "orders-db", "psql").Want(t, 2, "after --")
	term.run("connect", "other", "--incident", "x", "--reason", ask.Reason).Want(t, 1, "your targets are: orders-db")
	term.run(connect()...).Want(t, 1, "no access was requested", "PGSSLROOTCERT")
	equal(t, len(r.Messages(events.KindSession.All())), 0)

	term.env = append(term.env, "SSL_CERT_FILE="+r.Authority, "PGSSLROOTCERT="+map[bool]string{true: "system", false: r.Authority}[isLinux()])
	prompt := approve(term.begin(connect()...))
	fmt.Fprintln(prompt.in, `CREATE TABLE t AS SELECT '<b>\e' AS name; \conninfo`)
	fmt.Fprintln(prompt.in, "SELECT 1 AS \"\x1b[2J\";")
	eventually(t, prompt.out.Has("(1 row)"))
	contains(t, prompt.out.String(), "SSL connection")
	id := regexp.MustCompile(`session (\w{26})`).FindStringSubmatch(prompt.err.String())[1]
	for _, path := range append(must(filepath.Glob("/proc/[0-9]*/cmdline"))(t), must(filepath.Glob(temporary+"/*/*"))(t)...) {
		content, _ := os.ReadFile(path)
		lacks(t, string(content), "bg_"+id)
	}
	ops := r.User(bob, "security")
	must(ops.Revoke(t.Context(), id, "who is this?"))(t)
	eventually(t, prompt.err.Has(bob+" revoked the grant, and its connections are closed. Reason: who is this?"))
	fmt.Fprintln(prompt.in, "DROP TABLE t;")
	prompt.result().Want(t, 2)
	equal(t, valueOf(t, r.Direct(), "SELECT count(*) FROM t"), "1")
	equal(t, len(must(os.ReadDir(temporary))(t)), 0)
	lacks(t, term.run("play", id).Want(t, 0, `│ CREATE TABLE t AS SELECT '<b>\e'`, "→ SELECT 1", "ended: grant_revoked").Stdout, "\x1b")
	term.run("play", id, "nothing").Want(t, 1, "choose one of these")
	r.admin = r.User(alice)
	r.admin.AwaitUses(id, 3)
	term.run("show", id, "--target", "orders-db", "--writes").Want(t, 0, "1 matching use", "orders-db: CREATE TABLE t AS SELECT ? AS name;")

	approve(term.begin(connect("--", "pg_dump", "-t", "t")...)).result().Want(t, 0, "COPY public.t", "has ended")
	approve(term.begin(connect("--keep", "--", "sh", "-c", "exit 3")...)).result().Want(t, 3, "is kept")
	equal(t, len(must(ops.Active(t.Context()))(t)), 1)

	held := approve(term.begin(connect("--print")...))
	eventually(t, held.err.Has("Ctrl-C"))
	settings := regexp.MustCompile(`(?m)^(\w+) +`).ReplaceAllString(held.out.String(), "$1=")
	equal(t, valueOf(t, harness.Connect(t, settings), "SELECT 1"), "1")
	withToken := term
	withToken.env = slices.Concat(term.env, []string{"BREAK_GLASS_TOKEN=" + must(pgconn.ParseConfig(settings))(t).Password + "\n"})
	withToken.run("connect", "orders-db", "--", "psql", "-c", "TABLE t").Want(t, 0, "(1 row)")
	equal(t, len(must(ops.Active(t.Context()))(t)), 2)
	check(t, held.Process.Signal(syscall.SIGINT))
	held.result().Want(t, 0, "has ended")
	equal(t, len(must(ops.Active(t.Context()))(t)), 1)
}

func isLinux() bool { return errOf(os.Stat("/proc/self")) == nil }

func TestConsoleShowsWhatWasRun(t *testing.T) {
	r := newRelayed(t, harness.NewTarget(t, ""), options{Manual: true, Postgres: true, Policy: "[[policy.scopes]]\nname = \"wiki\"\n[[policy.scopes]]\nname = \"org\""})
	r.Serve(events.Roles()...)
	b := enrolledBrowser(t, r.World)
	b.Go(r.Origin + "/request")
	b.Until(`!document.querySelector("#opens").innerText.trim()`)
	b.Go(r.Origin + "/request?scope=org")
	b.Sees("It opens", "orders-db · postgres")
	b.Paste("[name=reason]", ask.Reason)
	b.Paste("[name=incident_ref]", "INC-7")
	b.Inspect("request-target")
	b.Click("#request > button")
	b.Sees("takes the token as the password")
	b.Inspect("token-target")
	token := b.Text("#token-value")
	r.SessionID, r.Token = token[3:29], token
	psql := harness.CommandOf(t, "sh", "-c", b.Text("#target-orders-db")+" -c 'TABLE pg_am'")
	psql.Env = append(psql.Env, harness.WithPostgresTools(t), "PGPASSWORD="+token)
	harness.Finish(t, psql).Want(t, 0, "btree")

	conn := r.open()
	check(t, sql(conn, "CREATE TABLE orders AS SELECT n AS id, 'stuck' AS status FROM generate_series(1, 3) n"))
	must(conn.Exec(t.Context(), "UPDATE orders\n   SET status = $1 -- <img src=x onerror=alert(1)>\n WHERE id > $2", "<b>paid</b>", 1))(t)
	wantPgError(t, sql(conn, `SELECT "<script>" FROM orders`), "42703")
	check(t, sql(conn, "SELECT '"+strings.Repeat("long ", 2000)+"the end'"))
	for range 200 {
		check(t, sql(conn, "SELECT 1"))
	}
	conn.Close(t.Context())
	eventually(t, func() error {
		found := must(r.User(alice).FindUses(t.Context(), r.SessionID, client.UseFilter{Query: "client left"}))(t)
		return errIf(len(found.Uses) < 2, "a connection has not ended")
	})

	b.As(bob, "security").Go(r.Origin + "/sessions/" + r.SessionID)
	contains(t, b.Text(".tally li"), "206 statements (2 writes, 1 failed)")
	contains(t, b.Text("#uses table"), "orders-db, connection", "UPDATE orders SET status = $1 WHERE id > $2", "UPDATE 2")
	b.Sees(`SELECT "<script>" FROM orders`, "ERROR 42703")
	b.Inspect("session-statements")
	b.Click("#uses a[href$='&statement=3']")
	b.Sees("<img src=x onerror=alert(1)>", "$1 = '<b>paid</b>'", "$2 = '1'", "UPDATE 2")
	lacks(t, b.Text("main"), "CREATE TABLE")
	b.Click("main a[href='?']")
	b.Sees("CREATE TABLE", "Show more", "Later lines")
	lacks(t, b.Text("main"), "the end")
	b.Inspect("recording")
	b.Click("a[href^='?from=']")
	b.Sees("ended: the client left")
	b.Go(b.Eval("location.origin + location.pathname") + "?statement=5")
	b.Sees("the end")

	page := r.User("responder", "incident-responders").Send("GET", "/sessions/"+r.SessionID, "").Body
	contains(t, page, "UPDATE orders SET status")
	lacks(t, page, ">full text<", "/recordings/", "paid")
}
