package test

import (
	"bufio"
	"crypto/sha256"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"golang.org/x/net/websocket"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/harness"
)

// An application is one behind an http target, and a grant for it.
type application struct {
	worldWithGrant
	gate   *harness.WebTarget
	routes *http.ServeMux
	server *httptest.Server
	// seen has each request as it came, and what became of the long ones.
	seen *harness.Logs
}

func newApplication(t testing.TB, secure bool, keys string, o options) *application {
	a := &application{gate: harness.NewWebTarget(t, secure), routes: http.NewServeMux(), seen: new(harness.Logs)}
	a.server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var head strings.Builder
		_ = r.Header.Write(&head)
		fmt.Fprintf(a.seen, "%s %s\r\nHost: %s\r\n%s\r\n", r.Method, r.RequestURI, r.Host, &head)
		if _, pattern := a.routes.Handler(r); pattern != "" && strings.HasSuffix(pattern, r.URL.Path) {
			a.routes.ServeHTTP(w, r)
			return
		}
		fmt.Fprintf(w, "%s served to %s", r.RequestURI, r.Header.Get("X-Break-Glass-User"))
	}))
	t.Cleanup(func() { a.server.CloseClientConnections(); a.server.Close() })
	a.routes.Handle("/echo", websocket.Server{Handler: func(c *websocket.Conn) {
		_, _ = io.Copy(io.MultiWriter(a.seen, c), c)
		fmt.Fprint(a.seen, "[socket ended]")
	}, Handshake: func(c *websocket.Config, _ *http.Request) error {
		c.Protocol = c.Protocol[:min(len(c.Protocol), 1)]
		return nil
	}})
	a.routes.HandleFunc("/upload", func(_ http.ResponseWriter, r *http.Request) {
		_, err := io.Copy(a.seen, r.Body)
		fmt.Fprintf(a.seen, "[upload ended: %v]", err)
	})
	o.Sections += a.gate.Settings("admin", "http", fmt.Sprintf("upstream = %q\n%s", a.server.URL, keys))
	a.World = harness.Start(t, o)
	if !o.Manual {
		a.grant()
	}
	return a
}

func (a *application) token() http.Header { return http.Header{client.TokenHeader: {a.Token}} }

// overBothVersions runs a test with plain HTTP/1.1, and with HTTP/2 over TLS.
func overBothVersions(t *testing.T, o options, test func(t *testing.T, a *application)) {
	t.Parallel()
	for name, secure := range map[string]bool{"HTTP1": false, "HTTP2": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, newApplication(t, secure, "", o))
		})
	}
}

func (a *application) begin(method, uri string, body io.Reader) (*http.Response, error) {
	req := must(http.NewRequest(method, a.gate.URL()+uri, body))(a.T)
	req.Header = a.token()
	return a.gate.Client().Do(req)
}

// raw sends exactly this request line, and returns the answer's status.
func (a *application) raw(line string, headers ...string) int {
	conn := a.gate.Dial()
	fmt.Fprintf(conn, "%s HTTP/1.1\r\nHost: anything\r\n%s: %s\r\n%s\r\n", line, client.TokenHeader, a.Token, strings.Join(append(headers, ""), "\r\n"))
	res := must(http.ReadResponse(bufio.NewReader(conn), nil))(a.T) //nolint:bodyclose // below
	defer res.Body.Close()
	return res.StatusCode
}

func (a *application) socket(h http.Header, protocols ...string) (*websocket.Conn, error) {
	config := must(websocket.NewConfig("ws"+strings.TrimPrefix(a.gate.URL(), "http")+"/echo", a.gate.URL()))(a.T)
	config.Header, config.Protocol = h, protocols
	return websocket.NewClient(config, a.gate.Dial())
}

func echoes(t testing.TB, c *websocket.Conn, message string) {
	t.Helper()
	got := make([]byte, len(message))
	var sending sync.WaitGroup
	sending.Go(func() { _, _ = io.WriteString(c, message) })
	must(io.ReadFull(c, got))(t)
	sending.Wait()
	equal(t, string(got) == message, true)
}

func TestApplicationSeesThePersonAndNeverTheToken(t *testing.T) {
	overBothVersions(t, options{Postgres: true}, func(t *testing.T, a *application) {
		wantProblem(t, a.gate.Send("GET", "/", nil, "").Err(), 401, "token_required", client.TokenHeader)
		wantProblem(t, a.gate.Send("GET", "/", http.Header{client.TokenHeader: {a.Token[:93] + "x"}}, "").Err(), 401, "token_invalid")
		equal(t, []int{len(a.seen.String()), len(a.Uses())}, []int{0, 0})

		a.routes.HandleFunc("/users/7", func(w http.ResponseWriter, r *http.Request) {
			// The use is on disk by now, and the application cannot replace the console's cookie.
			equal(t, a.Uses()[0].RequestID, r.Header.Get("X-Request-Id"))
			w.Header()["Set-Cookie"] = []string{"breakglass_session=planted", "=__Host-breakglass_token=planted", "own=1"}
			http.Redirect(w, r, a.server.URL+"/users", http.StatusSeeOther)
		})
		h := a.token()
		for _, name := range []string{"X-Break-Glass-User", "X-Break-Glass-Admin", "X_Break_Glass_Roles", "X-Forwarded-For", "X-Forwarded-User", "X_forwarded_host", "Forwarded", "X-Real-Ip", "X-Original-Url", "X-Request-Id"} {
			h[name] = []string{"made-up"}
		}
		maps.Copy(h, http.Header{
			"Authorization": {"Basic " + base64.StdEncoding.EncodeToString([]byte("me:"+a.Token))}, "X-Api-Key": {a.Token}, "X-Own": {"kept"},
			"Cookie": {"a=1; breakglass_token=" + a.Token + "; __Host-breakglass_session=made-up", "copy=" + a.Token + "; b=2"},
		})
		reply := a.gate.Send("DELETE", "/users/7?why=secret", h, "")
		equal(t, []string{reply.Header.Get("Location"), fmt.Sprint(reply.Header["Set-Cookie"])}, []string{a.gate.URL() + "/users", "[own=1]"})
		scheme, host, _ := strings.Cut(a.gate.URL(), "://")
		contains(t, a.seen.String(), "DELETE /users/7?why=secret\r\nHost: "+host, "X-Break-Glass-User: "+alice, "X-Break-Glass-Session: "+a.SessionID, "X-Break-Glass-Scope: org",
			"X-Break-Glass-Roles: admin", "X-Break-Glass-Expires: 2", "X-Forwarded-For: 127.0.0.1\r", "X-Forwarded-Proto: "+scheme+"\r", "Cookie: a=1; b=2\r", "X-Own: kept")

		equal(t, a.raw("GET /hop", "Connection: X-Break-Glass-User, Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AA"), 200)
		for _, protocol := range []string{a.Token, "base64url.bearer.authorization.k8s.io." + base64.RawURLEncoding.EncodeToString([]byte(a.Token))} {
			socket := must(a.socket(nil, protocol, "chat"))(t)
			echoes(t, socket, "hello")
			check(t, socket.Close())
		}
		equal(t, []int{strings.Count(a.seen.String(), "X-Break-Glass-User: "+alice), strings.Count(a.seen.String(), "Sec-Websocket-Protocol: chat\r")}, []int{4, 2})
		lacks(t, a.seen.String(), "bg_", "made-up", "Basic", "base64url", "h2c")

		a.AwaitRelayed("/users/7?why= → 303", "/echo → 101")
		u := a.admin.AwaitUses(a.SessionID, 4)[0]
		equal(t, []any{u.Target, u.Method, u.Host, u.ClientIP, u.Write}, []any{"admin", "DELETE", host, "127.0.0.1", true})
		equal(t, len(must(a.admin.Recordings(t.Context(), a.SessionID))(t)), 0)
		must(a.admin.Revoke(t.Context(), a.SessionID, "done"))(t)
		a.Await(a.Slack, "4 requests (4 writes), on admin")
		refusal := wantProblem(t, a.gate.Send("GET", "/late", a.token(), "").Err(), 403, "grant_revoked", "revoked by "+alice)
		equal(t, refusal.RequestURL, a.Origin+"/request?renews="+a.SessionID+"&scope=org")
		a.AwaitRelayed("/late → grant_revoked")
		lacks(t, a.seen.String(), "/late")
	})
}

func TestPathThatIsRecordedIsTheUpstreams(t *testing.T) {
	t.Parallel()
	a := newApplication(t, false, "", options{Sections: "[gate]\nrecord_query = true"})
	for sent, want := range map[string]string{
		"/a/../b%2Fc//d": "", "//elsewhere/x": "", "/q?a=1;b=%zz&&": "", "/q?": "", "/%61dmin": "",
		"http://elsewhere/absolute": "/absolute", "/caf\xe9?\xe9#x": "/caf%E9?%E9%23x", `/a\b"`: "/a%5Cb%22",
		"/files/%2e%2e%2fadmin/a|b": "/files/%2e%2e%2fadmin/a%7Cb", "/g%2Fp/[1]^{`<>}\xe9": "/g%2Fp/[1]%5E%7B%60%3C%3E%7D%E9",
	} {
		if want == "" {
			want = sent
		}
		equal(t, a.raw("GET "+sent), 200)
		contains(t, a.seen.String(), "GET "+want+"\r\n")
		a.AwaitRelayed(want + " → 200")
	}
	before := a.seen.String()
	for _, line := range []string{"CONNECT 127.0.0.1:22", "SQL /select", "GET /" + strings.Repeat("x", 16<<10), "GET /?token=" + a.Token, "GET /" + strings.ReplaceAll(a.Token, "_", "%5F"), "GET mailto:x"} {
		equal(t, a.raw(line), 403)
	}
	equal(t, a.seen.String(), before)
	a.AwaitRelayed("SQL /select → forbidden", "[an address that holds a token] → forbidden")
	lacks(t, a.Host("export").Stdout, a.Token[30:])
}

func TestReadsPassByTheGatesOwnRules(t *testing.T) {
	t.Parallel()
	a := newApplication(t, false, "reads_pass = true", options{})
	equal(t, a.gate.Send("GET", "/list", http.Header{"X-Break-Glass-User": {"made-up"}}, "").Body, "/list served to ")
	for uri, h := range map[string]http.Header{"/?_method=DELETE": nil, "/?a=1;_method=DELETE": nil, "/": {"X-Http-Method-Override": {"DELETE"}},
		"/dots": {"X.HTTP.Method.Override": {"DELETE"}}, "/marks": {"X~Method_Override": {"DELETE"}},
	} {
		wantProblem(t, a.gate.Send("GET", uri, h, "").Err(), 401, "token_required")
	}
	wantProblem(t, a.gate.Send("POST", "/", nil, "").Err(), 401, "token_required")
	equal(t, errOf(a.socket(nil)) != nil, true)
	equal(t, []int{strings.Count(a.seen.String(), "Host: localhost"), len(a.Uses())}, []int{2, 0}) // Host and X-Forwarded-Host

	check(t, a.gate.Send("GET", "/?_method=DELETE", a.token(), "").Err())
	check(t, a.gate.Send("GET", "/", a.token(), "").Err())
	equal(t, []bool{a.Uses()[0].Write, a.Uses()[1].Write}, []bool{true, false})
	a.StopNATS()
	check(t, a.gate.Send("GET", "/", nil, "").Err())
	a.StartNATS()
}

func TestStreamsUploadsAndSocketsPassWhole(t *testing.T) {
	overBothVersions(t, options{}, func(t *testing.T, a *application) {
		next := make(chan struct{})
		a.routes.HandleFunc("/events", func(w http.ResponseWriter, r *http.Request) {
			if r.URL.RawQuery == "length" {
				w.Header().Set("Content-Length", "8")
			}
			fmt.Fprint(w, "one\n")
			check(t, http.NewResponseController(w).Flush())
			<-next
			fmt.Fprint(w, "two\n")
		})
		for _, uri := range []string{"/events", "/events?length"} {
			res := must(a.begin("GET", uri, nil))(t) //nolint:bodyclose // below
			lines := bufio.NewReader(res.Body)
			equal(t, must(lines.ReadString('\n'))(t), "one\n")
			next <- struct{}{}
			equal(t, string(must(io.ReadAll(lines))(t)), "two\n")
			equal(t, res.ProtoMajor == 2, a.gate.Authority != "")
			res.Body.Close()
		}

		a.routes.HandleFunc("/sum", func(w http.ResponseWriter, r *http.Request) {
			sum := sha256.New()
			must(io.Copy(sum, r.Body))(t)
			_, _ = w.Write(sum.Sum(nil))
		})
		large := make([]byte, 24<<20)
		must(rand.NewChaCha8([32]byte{}).Read(large))(t)
		for _, size := range []int{1, 64 << 10, 64<<10 + 1, len(large)} {
			want := sha256.Sum256(large[:size])
			equal(t, a.gate.Send("PUT", "/sum", a.token(), string(large[:size])).Body, string(want[:]))
			res := must(a.begin("PUT", "/sum", io.MultiReader(strings.NewReader(string(large[:size])))))(t) //nolint:bodyclose // below
			equal(t, must(io.ReadAll(res.Body))(t), want[:])
			res.Body.Close()
		}
		echoes(t, must(a.socket(a.token()))(t), strings.Repeat("0123456789", 300_000))
		hasty := must(a.socket(a.token()))(t)
		fmt.Fprint(hasty, "last words")
		check(t, hasty.Close())
		eventually(t, a.seen.Has("last words"))

		a.routes.HandleFunc("/broken", func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprint(w, "half")
			check(t, http.NewResponseController(w).Flush())
			panic(http.ErrAbortHandler)
		})
		res := must(a.begin("GET", "/broken", nil))(t) //nolint:bodyclose // below
		defer res.Body.Close()
		equal(t, errOf(io.ReadAll(res.Body)) != nil, true)
		a.AwaitRelayed("/broken → 200; cut: the upstream broke off")
	})
}

func TestUpstreamsTroubleIsNamed(t *testing.T) {
	t.Parallel()
	secure := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Host) }))
	secure.Config.ErrorLog = log.New(io.Discard, "", 0)
	secure.StartTLS()
	defer secure.Close()
	authority := harness.File(t, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw})))
	down, doubted, trusted := harness.NewWebTarget(t, false), harness.NewWebTarget(t, false), harness.NewWebTarget(t, false)
	a := newApplication(t, false, `timeout = "200ms"`, options{Sections: down.Settings("down", "http", fmt.Sprintf(`upstream = "http://127.0.0.1:%d/"`, harness.Port(t))) +
		doubted.Settings("doubted", "http", fmt.Sprintf("upstream = %q", secure.URL)) + trusted.Settings("trusted", "http", fmt.Sprintf("upstream = %q\nca_file = %q", secure.URL, authority))})
	a.routes.HandleFunc("/slow", func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })

	wantProblem(t, down.Send("POST", "/down", a.token(), "body").Err(), 502, "bad_gateway", "refuses connections")
	wantProblem(t, doubted.Send("GET", "/", a.token(), "").Err(), 502, "bad_gateway", "certificate cannot be verified", "unknown authority")
	wantProblem(t, a.gate.Send("GET", "/slow", a.token(), "").Err(), 504, "gateway_timeout", "did not begin its answer")
	equal(t, "https://"+trusted.Send("GET", "/", a.token(), "").Body, secure.URL)
	page := down.Send("GET", "/", http.Header{client.TokenHeader: {a.Token}, "Accept": {"text/html"}}, "")
	equal(t, page.Status, 502)
	contains(t, page.Body, "<h1", "refuses connections")
	a.AwaitRelayed("/down → 502 bad_gateway", "/slow → 504 gateway_timeout")
	for _, u := range a.Relayed() {
		if want := map[string]events.ResultStatus{"/down": events.ResultFailed, "/slow": events.ResultUnknown}[u.Path]; want != "" {
			equal(t, u.ResultStatus, want)
		}
	}
	a.Host("doctor").Want(t, 1, "refuses connections", "unknown authority", "its certificate is valid")
}

func TestBrowserComesBackSignedIn(t *testing.T) {
	a := newApplication(t, false, "", options{Manual: true})
	a.Serve(events.Roles()...)
	a.routes.HandleFunc("/live", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `<!doctype html><body><script>
			const s = new WebSocket("ws://" + location.host + "/echo");
			s.onopen = () => s.send("socket works");
			s.onmessage = (m) => document.body.append(m.data);
			s.onclose = (e) => document.body.append(" closed ", e.code, " ", e.reason);
		</script>`)
	})
	b := enrolledBrowser(t, a.World)
	b.Eval(`document.cookie = "breakglass_session=the-consoles"`)
	b.Go(a.gate.URL() + "/users/7?tab=keys")
	b.Sees("Ask for emergency access")
	fillRequest(b)
	b.Click("#request > button")
	b.Sees("Go back to admin")
	b.Inspect("token-application")
	token := b.Text("#token-value")
	b.Click("[data-enters] button")
	b.Sees("/users/7?tab=keys served to " + alice)
	equal(t, []string{b.Eval("location.href"), b.Eval(`document.cookie.includes("token")`)}, []string{a.gate.URL() + "/users/7?tab=keys", "false"})

	// Another port of the same host is sent the cookie too, and must not be able to act with it.
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `<!doctype html><form method="post" action="%s/forged"><button>go</button></form>`, a.gate.URL())
	}))
	defer other.Close()
	b.Go(strings.Replace(other.URL, "127.0.0.1", "localhost", 1))
	b.Click("button")
	b.Sees("on another origin may not")

	b.Go(a.gate.URL() + "/live")
	b.Sees("socket works")
	must(a.User(bob, "security").Revoke(t.Context(), token[3:29], "who is this?"))(t)
	b.Sees("closed 1008 The grant was revoked by " + bob)
	b.Reload()
	b.Sees("Renew emergency access", "who is this?")
	lacks(t, a.seen.String(), "bg_", "breakglass_", "/forged")

	b.Go(a.Origin + "/request?return_to=" + url.QueryEscape(a.gate.URL()+"0/elsewhere"))
	equal(t, b.Eval(`document.querySelector("#token").dataset.returnTo + document.querySelector("[name=return_to]").value`), "")
}

func TestOnlyTheConsolePutsAGrantInABrowser(t *testing.T) {
	t.Parallel()
	a := newApplication(t, true, "", options{})
	enter := func(origin, token, returnTo string) harness.Reply {
		return a.gate.Send("POST", "/.breakglass/enter", http.Header{"Origin": {origin}, "Content-Type": {"application/x-www-form-urlencoded"}},
			url.Values{"token": {token}, "return_to": {returnTo}}.Encode())
	}
	wantProblem(t, enter("https://elsewhere.example", a.Token, "").Err(), 403, "forbidden")
	wantProblem(t, enter(a.Origin, "bg_nonsense", "").Err(), 401, "token_invalid")
	for returnTo, want := range map[string]string{a.gate.URL() + "/a?b": "/a?b", "https://elsewhere.example/": "/", a.gate.URL() + "@elsewhere.example/": "/", a.gate.URL() + "//elsewhere.example": "/"} {
		reply := enter(a.Origin, a.Token, returnTo)
		equal(t, reply.Header.Get("Refresh"), "0; url="+a.gate.URL()+want)
		contains(t, reply.Header.Get("Set-Cookie"), "__Host-breakglass_token="+a.Token, "HttpOnly; Secure; SameSite=Lax")
		lacks(t, reply.Header.Get("Set-Cookie"), "Domain")
	}
	cookie := http.Header{"Cookie": {"__Host-breakglass_token=" + a.Token}, "Accept": {"text/html"}}
	equal(t, a.gate.Send("POST", "/", cookie, "").Status, 200)
	must(a.admin.Revoke(t.Context(), a.SessionID, "done"))(t)
	reply := a.gate.Send("POST", "/users/7/delete", cookie, "")
	equal(t, reply.Header.Get("Location"), a.Origin+"/request?renews="+a.SessionID+"&scope=org&return_to="+url.QueryEscape(a.gate.URL()+"/"))
	contains(t, reply.Header.Get("Set-Cookie"), "__Host-breakglass_token=;", "Max-Age=0")
}

func TestApplicationBehindAProxyOfItsOwn(t *testing.T) {
	t.Parallel()
	a := newApplication(t, false, `address = "Admin.example.com:443"`, options{})
	check(t, a.gate.Send("GET", "/", http.Header{client.TokenHeader: {a.Token}, "X-Forwarded-For": {"192.0.2.1, 203.0.113.9"}}, "").Err())
	contains(t, a.seen.String(), "Host: admin.example.com\r", "X-Forwarded-Proto: https", "X-Forwarded-For: 203.0.113.9\r")
	equal(t, []string{a.Uses()[0].ClientIP, must(a.admin.Targets(t.Context()))(t)[0].URL}, []string{"203.0.113.9", "https://admin.example.com"})
}

func TestAnswerKeepsItsTypeAndNotAPrivateAddress(t *testing.T) {
	t.Parallel()
	a := newApplication(t, false, "", options{})
	a.routes.HandleFunc("/file", func(w http.ResponseWriter, r *http.Request) {
		w.Header()["Content-Type"], w.Header()["Location"] = r.URL.Query()["type"], r.URL.Query()["to"]
		fmt.Fprint(w, "<html><script>")
	})
	equal(t, len(a.gate.Send("GET", "/file", a.token(), "").Header["Content-Type"]), 0)
	equal(t, a.gate.Send("GET", "/file?type=image/png", a.token(), "").Header["Content-Type"], []string{"image/png"})
	for to, want := range map[string]string{a.server.URL: a.gate.URL(), a.server.URL + "?a=%2F#b": a.gate.URL() + "?a=%2F#b", a.server.URL + "0/": a.server.URL + "0/", "/own": "/own"} {
		equal(t, a.gate.Send("GET", "/file?to="+url.QueryEscape(to), a.token(), "").Header.Get("Location"), want)
	}
}

func TestStockNginxsRedirectStaysOnTheTarget(t *testing.T) {
	t.Parallel()
	home, address := harness.Home(t), fmt.Sprint("127.0.0.1:", harness.Port(t))
	check(t, os.Mkdir(filepath.Join(home.Dir, "admin"), 0o755))
	config := must(home.WriteFile("nginx.conf", fmt.Sprintf(`daemon off; pid nginx.pid; error_log stderr; events {}
		http { access_log off; client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
		server { listen %s; root %s; } }`, address, home.Dir)))(t)
	harness.Daemon(t, home, address, "nginx", "-p", home.Dir, "-e", "stderr", "-c", config)
	gate := harness.NewWebTarget(t, false)
	w := harness.Start(t, options{Sections: gate.Settings("admin", "http", fmt.Sprintf(`upstream = "http://%s"`, address))})
	reply := gate.Send("GET", "/admin?a=1", http.Header{client.TokenHeader: {w.Admin(alice).Granted().Token}}, "")
	equal(t, reply.Header.Get("Location"), gate.URL()+"/admin/?a=1")
}
