package test

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/relay"
	webapp "github.com/breakglass/breakglass/internal/relay/application"
	"github.com/breakglass/breakglass/internal/relay/kubernetes"
	"github.com/breakglass/breakglass/internal/relay/postgres"
	"github.com/breakglass/breakglass/internal/relay/ssh"
	"github.com/breakglass/breakglass/test/harness"
	"github.com/breakglass/breakglass/test/relaytest"
)

// These tests put each real protocol between real clients and a real upstream. Only the gate is a fake, which panics on demand.

const faulty, healthy = relaytest.Token, relaytest.OtherToken

func serveProtocol(t *testing.T, port int, provider relay.Provider, env relay.Env, certificate ...tls.Certificate) *relaytest.Relay {
	if c, ok := provider.(interface{ Validate() error }); ok {
		check(t, c.Validate())
	}
	return relaytest.Start(t, must(net.Listen("tcp", fmt.Sprint("127.0.0.1:", port)))(t), must(provider.Open(env))(t), certificate...)
}

// wantOnePanic waits until the faulty connection's uses have these results, and checks that the panic was reported.
func wantOnePanic(t *testing.T, r *relaytest.Relay, results ...string) {
	t.Helper()
	eventually(t, func() error {
		var got []string
		for _, u := range r.Record().Uses {
			if u.Session == faulty && u.Summary != events.Discovery && u.Result.Status != events.ResultOK {
				got = append(got, fmt.Sprintf("%s %s: %s", u.Class, u.Result.Status, u.Result.Result))
			}
		}
		return errIf(!slices.EqualFunc(got, results, strings.HasPrefix), "the results are %q", got)
	})
	equal(t, r.Metric("break_glass_relay_panics_total"), 1)
	contains(t, r.Logs(), relaytest.PanicValue, "internal/relay/")
}

const internalError = string(relay.ErrPanic)

func TestAPanicInPostgresEndsOneConnection(t *testing.T) {
	t.Parallel()
	db := harness.NewTarget(t, "")
	db.Plain = true
	r := serveProtocol(t, db.Port, &postgres.Config{Upstream: db.Upstream}, relay.Env{Name: harness.TargetName})
	direct, conn, other := db.Direct(), db.Connect(faulty), db.Connect(healthy)
	check(t, sql(other, "CREATE TABLE t (n int)"))
	check(t, sql(other, "BEGIN; INSERT INTO t VALUES (1)"))
	rows, more := io.Pipe()
	copied := make(chan error, 1)
	go func() { copied <- errOf(conn.PgConn().CopyFrom(t.Context(), rows, "COPY t FROM STDIN")) }()
	harness.AwaitValue(t, direct, "SELECT count(*) FROM pg_stat_progress_copy WHERE datname = current_database()", "1")

	r.PanicOnNextContent(faulty)
	must(io.WriteString(more, "2\n"))(t)
	check(t, more.Close())
	wantPgError(t, <-copied, "08006", internalError)
	wantOnePanic(t, r, "connection cut: ended: "+internalError, "statement cut: ERROR 57P01")
	check(t, sql(other, "COMMIT"))
	equal(t, valueOf(t, direct, "SELECT array_agg(n) FROM t"), "{1}")
}

func TestAPanicInSSHEndsOneConnection(t *testing.T) {
	t.Parallel()
	host, keys := harness.NewFleet(t, harness.Accounts(t)[0]), t.TempDir()
	config := &ssh.Config{Hosts: make([]ssh.Rule, 1), Logins: []string{host.Login}, KnownHosts: setting.Path(host.KnownHosts)}
	check(t, config.Hosts[0].UnmarshalText(fmt.Append(nil, "127.0.0.1:", host.Port)))
	config.SetSite(relay.Site{Name: "fleet", KeysDir: keys})
	must(config.MakeKeys())(t)
	host.Trust(keys, "")
	r := serveProtocol(t, host.GatePort, config, relay.Env{})
	begin := func(token, command string) *harness.Running {
		return harness.Begin(t, host.Tool(token, "ssh", "-o", "User="+host.User(), "gate", command))
	}
	command, other := begin(faulty, stubbornCommand), begin(healthy, "cat")
	pid := processOf(t, command)
	other.Type("before", "before")

	r.PanicOnNextContent(faulty)
	command.Type("input")
	command.Result().Want(t, 255, internalError)
	awaitGone(t, pid)
	wantOnePanic(t, r, "connection cut: ended: "+internalError, "command cut: cut: "+internalError)
	other.Type("after", "after")
	other.Kill()
}

func TestAPanicInKubernetesEndsOneRequest(t *testing.T) {
	t.Parallel()
	c := harness.NewCluster(t)
	config := &kubernetes.Config{
		Upstream: setting.URL(c.URL), TokenFile: setting.Path(c.Path("token")), CAFile: setting.Path(c.Path("tls.crt")), Timeout: setting.Duration(harness.Patience),
	}
	r := serveProtocol(t, c.Gate.Port, config, relay.Env{}, c.Gate.KeyPair())
	shell := harness.Begin(t, harness.InTerminal(t, c.Kubectl(faulty, "exec", "-it", "web-1", "--", "sh")))
	shell.Shows("is recorded")
	shell.Type(`sh -c 'trap "" HUP; echo "process $$."; while :; do [ -e speak ] && echo output; sleep 0.1; done'`)
	pid, other := processOf(t, shell), harness.Begin(t, c.Kubectl(healthy, "exec", "-i", "web-2", "--", "cat"))
	defer func() { _ = syscall.Kill(pid, syscall.SIGKILL) }()
	other.Type("before", "before")

	r.PanicOnNextContent(faulty)
	c.Write("speak", "")
	shell.Result().Want(t, 1, internalError)
	awaitGone(t, pid)
	wantOnePanic(t, r, "shell cut: cut: "+internalError)
	other.Type("after", "after")
	other.Kill()
}

func TestAPanicInAnHTTPHandlerEndsOneRequest(t *testing.T) {
	t.Parallel()
	ticks, ended := make(chan string), make(chan string, 2)
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer func() { ended <- r.Header.Get("X-Break-Glass-Session") }()
		for line := "first"; ; {
			fmt.Fprintln(w, line)
			_ = http.NewResponseController(w).Flush()
			select {
			case line = <-ticks:
			case <-r.Context().Done():
				return
			}
		}
	}))
	t.Cleanup(upstream.Close)
	gate := harness.NewWebTarget(t, true)
	r := serveProtocol(t, gate.Port, &webapp.Config{Upstream: upstream.URL, Timeout: setting.Duration(harness.Patience)},
		relay.Env{Web: relay.Web{Origin: gate.URL()}}, gate.KeyPair())
	shared := gate.Client() // both requests are streams of one HTTP/2 connection
	follow := func(token string) *bufio.Scanner {
		request := must(http.NewRequestWithContext(t.Context(), http.MethodGet, gate.URL()+"/events", nil))(t)
		request.Header.Set(client.TokenHeader, token)
		response := must(shared.Do(request))(t) //nolint:bodyclose // it ends with the test's context
		return bufio.NewScanner(response.Body)
	}
	broken, other := follow(faulty), follow(healthy)

	r.PanicOnNextContent(faulty)
	eventually(t, func() error {
		ticks <- "tick"
		return errIf(len(ended) == 0, "the upstream is still serving the request")
	})
	equal(t, <-ended, faulty)
	for broken.Scan() {
		equal(t, broken.Text() == "first" || broken.Text() == "tick", true)
	}
	equal(t, broken.Err() != nil, true) // the answer must not look complete
	wantOnePanic(t, r, "request cut: 200; cut: "+internalError)
	ticks <- "after"
	for other.Text() != "after" {
		equal(t, other.Scan(), true)
	}
}
