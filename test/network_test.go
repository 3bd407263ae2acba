package test

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"golang.org/x/crypto/ssh/knownhosts"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/harness"
)

func TestEveryKindGoesThroughAJumpHost(t *testing.T) {
	t.Parallel()
	const via = "via = \"dc2\"\n"
	bastion, host, cluster := harness.NewBastion(t, ""), harness.NewFleet(t, harness.Accounts(t)[0]), harness.NewCluster(t)
	database, web, upstream := harness.Port(t), harness.Port(t), harness.Database(t)
	sections := bastion.Settings() + host.Settings() + via + cluster.Gate.Settings("prod", "kubernetes", cluster.Account()+via) +
		targetAt(database, "orders", "postgres", upstream, via) + targetAt(web, "app", "http", namedServer(t, "app"), via)
	w := harness.Start(t, options{Manual: true, Sections: sections})
	host.SetUp(w, "")
	w.Main = w.Serve(events.Roles()...)
	admin := w.Admin(alice)
	access := admin.Granted()
	ssh := func(command string) *harness.Running {
		return harness.Begin(t, host.Tool(access.Token, "ssh", "-o", "User="+host.User(), "gate", command))
	}
	contains(t, askHost(t, web, "localhost", "POST", client.TokenHeader, access.Token).Body, "app")
	harness.Finish(t, cluster.Kubectl(access.Token, "exec", "web-1", "--", "echo", "from a pod")).Want(t, 0, "from a pod")
	pid := processOf(t, ssh(stubbornCommand))
	conn, direct := harness.Connect(t, databaseAt(database, "orders", access.Token)), harness.Connect(t, upstream)
	equal(t, valueOf(t, conn, "CREATE TABLE t (id int); SELECT repeat('x', 5000000)"), strings.Repeat("x", 5_000_000))
	equal(t, strings.Count(bastion.Log(), "Accepted publickey"), 1)
	w.Host("doctor").Want(t, 0)

	const sleeping = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'"
	write := func() *pgconn.MultiResultReader {
		defer harness.AwaitValue(t, direct, sleeping, "1")
		return conn.PgConn().Exec(t.Context(), "SET client_connection_check_interval = 0; INSERT INTO t SELECT 1 FROM pg_sleep(600)")
	}
	cancelled := write()
	harness.SendCancel(t, database, conn)
	wantPgError(t, cancelled.Close(), "57014")
	cut := write()
	must(admin.Revoke(t.Context(), access.SessionID, "done"))(t)
	wantPgError(t, cut.Close(), "28000", "revoked")
	harness.AwaitValue(t, direct, sleeping, "0")
	equal(t, valueOf(t, direct, "SELECT count(*) FROM t"), "0")
	awaitGone(t, pid)

	// The upstreams are still up, so only the jump host can be the cause.
	access = admin.Granted()
	wantRefusal := func(words string) {
		t.Helper()
		wantPgError(t, tryDatabase(t, databaseAt(database, "orders", access.Token)), "08006", "the jump host dc2", words)
		wantProblem(t, askHost(t, web, "localhost", "POST", client.TokenHeader, access.Token).Err(), 502, "bad_gateway", "the jump host dc2", words)
		harness.Finish(t, cluster.Kubectl(access.Token, "get", "--raw", "/api")).Want(t, 1, "the jump host dc2", words)
		ssh("true").Result().Want(t, 255, "the jump host dc2", words)
	}
	bastion.Restart("AllowTcpForwarding no")
	wantRefusal("does not allow forwarding")
	bastion.Restart("")
	check(t, tryDatabase(t, databaseAt(database, "orders", access.Token)))
	trusted := read(t, bastion.KnownHosts)
	check(t, os.WriteFile(bastion.KnownHosts, []byte(trusted+"\n@revoked "+trusted), 0o600))
	wantRefusal("@revoked")
	check(t, os.WriteFile(bastion.KnownHosts, []byte(trusted), 0o600))
	check(t, tryDatabase(t, databaseAt(database, "orders", access.Token)))
	mend := bastion.Link.Cut()
	wantRefusal("connection refused")
	mend()
	check(t, os.WriteFile(bastion.KnownHosts, []byte(knownhosts.Line([]string{bastion.Link.Addr()}, host.HostKey)), 0o600))
	wantRefusal("key has changed")
}

// Clients come from 127.0.0.7, which only Linux has without being told.
func dialFromElsewhere(ctx context.Context, network, address string) (net.Conn, error) {
	return (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(elsewhere())}}).DialContext(ctx, network, address)
}

func elsewhere() string { return map[bool]string{true: "127.0.0.7", false: "127.0.0.1"}[isLinux()] }

func TestBalancerNamesTheClient(t *testing.T) {
	for _, version := range []string{"send-proxy", "send-proxy-v2"} {
		t.Run(version, func(t *testing.T) {
			const balancers = `proxy_protocol = ["127.0.0.1"]`
			db, web := harness.NewTarget(t, ""), harness.Port(t)
			w := start(t, options{Manual: true, Server: balancers, Sections: "[auth.proxy]\nfrom = [\"127.0.0.0/8\"]\n" + db.Settings() + balancers +
				targetAt(web, "app", "http", namedServer(t, "app"), balancers)})
			w.Serve(events.Roles()...)
			behind := func(address string) string { return harness.HAProxy(t, address, version+" check inter 20ms") }
			own := strings.TrimPrefix(w.URL, "http://")
			w.URL = "http://" + behind(own)
			admin := w.Admin(alice)
			admin.HTTP = &http.Client{Transport: &http.Transport{DialContext: dialFromElsewhere, DisableKeepAlives: true}}
			access := admin.Granted()
			w.Await(w.Postmark, access.SessionID, elsewhere())

			config := must(pgx.ParseConfig(strings.Replace(db.URL(access.Token), fmt.Sprint("127.0.0.1:", db.Port), behind(fmt.Sprint("127.0.0.1:", db.Port)), 1)))(t)
			config.DialFunc = dialFromElsewhere
			check(t, must(pgx.ConnectConfig(t.Context(), config))(t).Close(t.Context()))
			request := must(http.NewRequestWithContext(t.Context(), http.MethodPost, "http://"+behind(fmt.Sprint("127.0.0.1:", web)), nil))(t)
			request.Header.Set(client.TokenHeader, access.Token)
			answer, err := admin.HTTP.Do(request)
			check(t, err)
			answer.Body.Close()
			uses := w.Relayed()
			equal(t, len(uses), 2)
			for _, u := range uses {
				equal(t, u.ClientIP, elsewhere())
			}

			answerTo := func(dial func(context.Context, string, string) (net.Conn, error), header string) string {
				conn := must(dial(t.Context(), "tcp", own))(t)
				defer conn.Close()
				fmt.Fprint(conn, header, "GET /readyz HTTP/1.0\r\n\r\n")
				answer, _ := io.ReadAll(conn)
				return string(answer)
			}
			for _, header := range []string{"", "PROXY TCP4 nonsense\r\n", "\r\n\r\n\x00\r\nQUIT\n\xff"} {
				equal(t, answerTo(new(net.Dialer).DialContext, header), "")
			}
			if isLinux() {
				contains(t, answerTo(dialFromElsewhere, ""), "200 OK")
				lacks(t, answerTo(dialFromElsewhere, "PROXY TCP4 10.0.0.1 10.0.0.2 1 2\r\n"), "200 OK")
			}
			lacks(t, strings.ToLower(w.Logs.String()), "header", "handshake", "cannot take")
		})
	}
}
