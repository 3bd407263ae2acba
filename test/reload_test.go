package test

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/harness"
)

// targetAt returns a [[targets]] on loopback, with no TLS.
func targetAt(port int, name, kind, upstream string, more ...string) string {
	return fmt.Sprintf("\n[[targets]]\nname = %q\nkind = %q\nscope = \"org\"\nlisten = \"127.0.0.1:%d\"\nupstream = %q\n%s\n", name, kind, port, upstream, strings.Join(more, "\n"))
}

func databaseAt(port int, database, token string) string {
	return fmt.Sprintf("postgres://anyone:%s@127.0.0.1:%d/?sslmode=disable&dbname=%s", token, port, database)
}

func tryDatabase(t testing.TB, url string) error {
	conn, err := pgx.Connect(t.Context(), url)
	if err == nil {
		conn.Close(t.Context())
	}
	return err
}

// namedServer answers each request with its name, and any Authorization or X-Webauth-User that it got.
func namedServer(t testing.TB, name string) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, name, r.Header["Authorization"], r.Header["X-Webauth-User"], r.Header["X_webauth_user"])
	}))
	t.Cleanup(server.Close)
	return server.URL
}

func askHost(t testing.TB, port int, host, method string, header ...string) harness.Reply {
	t.Helper()
	return must(harness.TryHost(method, fmt.Sprintf("http://127.0.0.1:%d/", port), host, header...))(t)
}

func offeredNames(t testing.TB, p *harness.Person) (names []string) {
	for _, target := range must(p.Targets(t.Context()))(t) {
		names = append(names, target.Name)
	}
	return names
}

func TestReloadChangesTargetsAndKeepsOpenWork(t *testing.T) {
	w := start(t, options{Manual: true, Policy: "[[policy.scopes]]\nname = \"org\"\n[[policy.scopes]]\nname = \"payments\""})
	service := w.Spawn(events.Roles()...)
	admin := w.Admin(alice)
	access := admin.Granted()
	shared, own, first, second := harness.Port(t), harness.Port(t), harness.Database(t), harness.Database(t)
	orders, billing := targetAt(shared, "orders", "postgres", first), targetAt(shared, "billing", "postgres", second)
	open := func(port int, name string) *pgx.Conn { return harness.Connect(t, databaseAt(port, name, access.Token)) }
	wantEnded := func(conn *pgx.Conn) {
		t.Helper()
		wantPgError(t, errOf(conn.PgConn().ReceiveMessage(t.Context())), "57P01", "settings no longer allow")
	}

	contains(t, w.Reload(service, orders), "reloaded the targets")
	working := open(shared, "orders")
	check(t, sql(working, "BEGIN; CREATE TABLE t AS SELECT 1"))
	w.Reload(service, orders+billing+targetAt(own, "stock", "postgres", second))
	equal(t, offeredNames(t, admin), []string{"orders", "billing", "stock"})

	for _, change := range []string{"", strings.Replace(billing, second, first, 1), strings.Replace(billing, `"org"`, `"payments"`, 1)} {
		w.Reload(service, orders+billing)
		conn := open(shared, "billing")
		w.Reload(service, orders+change)
		wantEnded(conn)
	}
	check(t, errIf(errOf(net.Dial("tcp", fmt.Sprint("127.0.0.1:", own))) == nil, "a removed target's port is open"))
	w.Reload(service, orders)
	wantPgError(t, tryDatabase(t, databaseAt(shared, "billing", access.Token)), "28000", `no target "billing"`)

	taken := must(net.Listen("tcp", fmt.Sprint("127.0.0.1:", harness.Port(t))))(t)
	defer taken.Close()
	added := targetAt(own, "stock", "postgres", second)
	for bad, want := range map[string]string{
		"[[targets]": "line ",
		added + targetAt(shared, "web", "http", "http://127.0.0.1:1"):                 "only targets of one kind",
		added + targetAt(taken.Addr().(*net.TCPAddr).Port, "late", "postgres", first): "address already in use",
	} {
		contains(t, w.Reload(service, orders+bad), "nothing has changed", want)
		w.AwaitMetrics(w.URL, "config_reload_failed 1")
		equal(t, offeredNames(t, admin), []string{"orders"})
		check(t, errIf(errOf(net.Dial("tcp", fmt.Sprint("127.0.0.1:", own))) == nil, "a refused reload has left a port open"))
	}

	// A new address and new settings for its own target do not end it either.
	moved := targetAt(own, "orders", "postgres", first+"&application_name=x", `description = "Orders, primary"`)
	contains(t, w.Reload(service, "[gate]\nrecord_query = true\n"+moved), "only after a restart", `["gate.record_query"]`, "reloaded the targets")
	w.AwaitMetrics(w.URL, "config_reload_failed 0", "config_needs_restart 1", `target_up{target="orders"} 1`)
	check(t, sql(working, "COMMIT"))
	equal(t, valueOf(t, open(own, "orders"), "TABLE t"), "1")
	w.AwaitRelayed("CONNECT → ended: the target was removed, or its settings no longer allow this connection")
}

func TestReloadEndsOnlyTheShellsThatItForbids(t *testing.T) {
	f := startFleet(t, options{})
	command := harness.Begin(t, f.host.Tool(f.Token, "ssh", "-o", "User="+f.host.User(), "gate", `echo "process $$."; cat`))
	pid := processOf(t, command)
	f.Reload(f.Main, strings.Replace(f.host.Settings(), `, "absent"`, "", 1))
	command.Type("still here", "still here")
	f.Reload(f.Main, strings.Replace(f.host.Settings(), `hosts = ["127.0.0.1:`, `hosts = ["127.0.0.2:`, 1))
	command.Result().Want(t, 255, "settings no longer allow")
	awaitGone(t, pid)
}

func TestConfigCheckContactsNothing(t *testing.T) {
	t.Parallel()
	upstream := must(net.Listen("tcp", "127.0.0.1:0"))(t)
	defer upstream.Close()
	contacted := make(chan bool, 1)
	go func() { contacted <- errOf(upstream.Accept()) == nil }()
	port, url := harness.Port(t), "postgres://rescue@"+upstream.Addr().String()+"/orders"
	checkWith := func(sections string, args ...string) harness.Result {
		return harness.Start(t, options{Manual: true, OwnNATS: true, Sections: sections}).Host(append([]string{"config", "check"}, args...)...)
	}
	orders, web := targetAt(port, "orders", "postgres", url), targetAt(port, "web", "http", "http://"+upstream.Addr().String())
	checkWith(orders+targetAt(port, "billing", "postgres", url)).Want(t, 0, "the files of 2 targets can be read")
	checkWith(orders+web).Want(t, 2, "targets[1].listen is taken by target orders, which is of kind postgres")
	checkWith(orders+web, "--targets", "web").Want(t, 0)
	checkWith(orders+targetAt(port, "billing", "postgres", url, `password_file = "absent.pw"`)).Want(t, 1, "target billing", "absent.pw", "the files of 1 target")
	upstream.Close()
	equal(t, <-contacted, false)
}

func TestKeptAliveConnectionFollowsAReload(t *testing.T) {
	port := harness.Port(t)
	w := start(t, options{Sections: targetAt(port, "app", "http", namedServer(t, "old"))})
	token := w.Admin(alice).Granted().Token
	contains(t, askHost(t, port, "localhost", "GET", client.TokenHeader, token).Body, "old")
	w.Reload(w.Main, targetAt(port, "app", "http", namedServer(t, "new")))
	contains(t, askHost(t, port, "localhost", "GET", client.TokenHeader, token).Body, "new")

	w.Reload(w.Main, targetAt(port, "prod", "http", namedServer(t, "replacement"), fmt.Sprintf(`address = "prod.localhost:%d"`, port)))
	lacks(t, askHost(t, port, "localhost", "DELETE", client.TokenHeader, token).Body, "replacement")
	contains(t, askHost(t, port, "prod.localhost", "GET", client.TokenHeader, token).Body, "replacement")
}
