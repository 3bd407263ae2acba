package test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/proxy"
	"github.com/breakglass/breakglass/test/harness"
)

// The application and the plain proxy each run in a process of their own, as the gate does.
func init() {
	if addr := os.Getenv("BENCH_APPLICATION"); addr != "" {
		block := make([]byte, 256<<10)
		panic(http.ListenAndServe(addr, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/large" {
				w.Header().Set("Content-Length", strconv.Itoa(1<<30))
				for sent := 0; sent < 1<<30; sent += len(block) {
					_, _ = w.Write(block)
				}
			}
		})))
	}
	if addr := os.Getenv("BENCH_PLAIN_PROXY"); addr != "" {
		upstream, _ := url.Parse(os.Getenv("UPSTREAM"))
		plain := proxy.Plain(proxy.NewTransports(relay.Dialer{}, nil, time.Minute).For(false).WithoutPermit())
		plain.Rewrite = func(r *httputil.ProxyRequest) { r.SetURL(upstream); r.SetXForwarded() }
		panic(http.ListenAndServe(addr, plain))
	}
}

func benchApplication(b *testing.B) (w *harness.World, service *harness.Process, app, plain, gated string) {
	app, gate := again(b, "BENCH_APPLICATION"), harness.NewWebTarget(b, false)
	w = harness.Start(b, options{
		Manual: true, OwnNATS: true, PostgresURL: harness.Database(b), Unchecked: true, Sections: gate.Settings("admin", "http", fmt.Sprintf("upstream = %q", app)),
	})
	return w, w.Spawn(events.Roles()...), app, again(b, "BENCH_PLAIN_PROXY", "UPSTREAM="+app), "http://" + gate.Address()
}

func BenchmarkApplicationRate(b *testing.B) {
	const rounds = 5
	w, _, app, plain, gated := benchApplication(b)
	admin, nginx := w.Admin(alice), harness.Proxy(b, "nginx", w.URL, "org", app)
	token := admin.Granted().Token
	var byPlain, byGate, byNginx float64
	// The projector must not be working off one side's uses during another's turn.
	settle := func() {
		eventually(b, func() error {
			rows := must(admin.List(b.Context(), client.Filter{}))(b).Sessions
			return errIf(len(rows) == 0 || float64(*rows[0].UseCount) < byGate+byNginx, "the uses are not all in the tables")
		})
	}
	for range rounds {
		byPlain += load(b, plain, token)
		byGate += load(b, gated, token)
		settle()
		byNginx += load(b, nginx, token)
		settle()
	}
	report(b, "gate/plain", byGate, byPlain)
	report(b, "gate/nginx", byGate, byNginx)
	b.ReportMetric(byGate/rounds/2, "requests/s")
}

func BenchmarkApplicationDownload(b *testing.B) {
	w, service, _, plain, gated := benchApplication(b)
	token := w.Admin(alice).Granted().Token
	download := func(from string) time.Duration {
		return timed(func() {
			req := must(http.NewRequest(http.MethodGet, from+"/large", nil))(b)
			req.Header.Set(client.TokenHeader, token)
			res := must(http.DefaultClient.Do(req))(b) //nolint:bodyclose // below
			defer res.Body.Close()
			equal(b, must(io.CopyBuffer(struct{ io.Writer }{io.Discard}, res.Body, make([]byte, 256<<10)))(b), 1<<30)
		})
	}
	before := memory(b, service.Cmd.Process, "VmHWM")
	var byPlain, byGate time.Duration
	for range 5 {
		byPlain += download(plain)
		byGate += download(gated)
	}
	report(b, "gate/plain", byPlain, byGate)
	report(b, "more-memory/64MiB", memory(b, service.Cmd.Process, "VmHWM")-before, 64*mebibyte)
}

// The time runs from sending the revoke until 80 WebSockets have ended on both sides.
func BenchmarkApplicationCut(b *testing.B) {
	a := newApplication(b, true, "", options{})
	var sockets []io.Reader
	for range 80 {
		sockets = append(sockets, must(a.socket(a.token()))(b))
	}
	report(b, "worst/1s", timed(func() {
		must(a.admin.Revoke(b.Context(), a.SessionID, "done"))(b)
		must(io.ReadAll(io.MultiReader(sockets...)))(b)
		eventually(b, func() error {
			return errIf(strings.Count(a.seen.String(), "[socket ended]") < len(sockets), "some are open")
		})
	}), time.Second)
}
