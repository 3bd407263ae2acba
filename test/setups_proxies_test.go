package test

import (
	"bufio"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/harness"
)

const browserAccepts = "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8"

// mirror is an application that echoes a socket, streams, or says what it was sent.
func mirror(t *testing.T) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.URL.Path == "/stream":
			fmt.Fprintln(w, "first")
			w.(http.Flusher).Flush()
			<-r.Context().Done()
		case r.Header.Get("Upgrade") == "websocket" && strings.EqualFold(r.Header.Get("Connection"), "upgrade"):
			conn, in, err := w.(http.Hijacker).Hijack()
			check(t, err)
			defer conn.Close()
			fmt.Fprint(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
			_, _ = io.Copy(conn, in)
		default:
			r.Header.Set("Size", fmt.Sprint(must(io.Copy(io.Discard, r.Body))(t)))
			r.Header.Set("Own-Host", r.Host)
			check(t, json.NewEncoder(w).Encode(r.Header))
		}
	}
}

func TestApplicationsWorkBehindEitherProxy(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"nginx", "caddy"} {
		t.Run(kind, func(t *testing.T) {
			w := start(t, options{})
			front, token := guard(t, kind, w.URL, false, mirror(t)), w.Admin(alice).Granted().Token
			host := strings.TrimPrefix(front, "http://")
			for _, c := range []struct{ header, sent, seen, want string }{
				{"", "", "Size", fmt.Sprint(2 << 20)},
				{"", "", "Own-Host", host},
				{"X-Forwarded-For", "198.51.100.7", "X-Forwarded-For", "127.0.0.1"},
				{"X-Real-Ip", "198.51.100.7", "X-Real-Ip", "127.0.0.1"},
				{"Forwarded", "for=198.51.100.7", "Forwarded", ""},
				{"X-Forwarded-Proto", "https", "X-Forwarded-Proto", "http"},
				{"X-Forwarded-Host", "made.up", "X-Forwarded-Host", host},
				{"Cookie", "breakglass_session=s", "Cookie", ""},
				{"Cookie", "my_breakglass_session=1; b=2", "Cookie", "my_breakglass_session=1; b=2"},
				{"Cookie", "a=1; __Host-breakglass_session=s", "Cookie", "a=1"},
				{"Cookie", "breakglass_oidc_AB=f; breakglass_oidc=f; a=1; breakglass_session=s; b=2; breakglass_token=t; c=3", "Cookie", "a=1; b=2; c=3"},
			} {
				header, seen := http.Header{client.TokenHeader: {token}}, http.Header{}
				if c.header != "" {
					header.Set(c.header, c.sent)
				}
				reply := must(harness.Try("POST", front+"/upload", header, strings.Repeat("x", 2<<20)))(t)
				check(t, errors.Join(reply.Err(), json.Unmarshal([]byte(reply.Body), &seen)))
				if seen.Get(c.seen) != c.want {
					t.Errorf("%+v: got %q", c, seen.Get(c.seen))
				}
			}
			for path, want := range map[string]string{"/socket": "ping\n", "/stream": "first\n"} {
				request := must(http.NewRequestWithContext(w.Context(), http.MethodGet, front+path, nil))(t)
				if path == "/socket" {
					request.Header = webSocket.Clone()
				}
				request.Header.Set(client.TokenHeader, token)
				response, err := http.DefaultClient.Do(request)
				check(t, err)
				if socket, upgraded := response.Body.(io.Writer); upgraded {
					fmt.Fprint(socket, want)
				}
				equal(t, must(bufio.NewReader(response.Body).ReadString('\n'))(t), want)
				response.Body.Close()
			}
		})
	}
}

func TestBrowserAlwaysGetsAPage(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"nginx", "caddy", "middleware"} {
		t.Run(kind, func(t *testing.T) {
			w := start(t, options{Sections: "[gate]\ncors_preflight = [\"org\"]"})
			front, admin := guard(t, kind, w.URL, false, mirror(t)), w.Admin(alice)
			visit := func(url, token string, status int, words ...string) {
				t.Helper()
				reply := must(harness.Try("GET", url, http.Header{"Accept": {browserAccepts}, client.TokenHeader: {token}}, ""))(t)
				contains(t, fmt.Sprint(reply.Status, reply.Header["Content-Type"], reply.Body), append(words, fmt.Sprint(status, " [text/html"), "<h1")...)
				lacks(t, reply.Body, "<script", "request_url")
			}
			revoked, live := admin.Granted(), admin.Granted()
			must(admin.Revoke(t.Context(), revoked.SessionID, "<script> {env.HOME} größer"))(t)
			visit(front+"/a.png", "", 401, w.Origin+"/request?scope=org", "gate.cookie_domain")
			visit(front, revoked.Token, 403, "revoked by "+alice, "&#123;env.HOME&#125; gr&#246;")
			visit(w.URL+"/no/such/page", "", 404, `href="/"`)
			visit(w.URL+"/static/nope", "", 404, `href="/"`)
			java := http.Header{"Accept": {"text/html, image/gif, image/jpeg, *; q=.2, */*; q=.2"}}
			wantProblem(t, must(harness.Try("GET", front, java, ""))(t).Err(), 401, "token_required")
			lacks(t, must(harness.Try("GET", front, http.Header{client.TokenHeader: {live.Token}, "Cookie": {"a=1; breakglass_session=s"}}, ""))(t).Body, "breakglass_session")

			preflight := http.Header{"Origin": {"https://app.example.com"}, "Access-Control-Request-Method": {"DELETE"}}
			check(t, must(harness.Try("OPTIONS", front, preflight, ""))(t).Err())
			with := func(name, value string) harness.Reply {
				header := preflight.Clone()
				header.Set(name, value)
				return must(harness.Try("OPTIONS", front, header, ""))(t)
			}
			for _, refused := range []harness.Reply{
				with("Origin", ""), with("Authorization", "Bearer x"), with("Cookie", "a=1"), with("Content-Type", "application/json"),
				must(harness.Try("OPTIONS", front, nil, ""))(t), must(harness.Try("DELETE", front, preflight, ""))(t), must(harness.Try("OPTIONS", front+"/?_method=DELETE", preflight, ""))(t),
				w.Gate("other", http.Header{"X-Forwarded-Method": {"OPTIONS"}, "Access-Control-Request-Method": {"DELETE"}}),
			} {
				wantProblem(t, refused.Err(), 401, "token_required")
			}

			w.StopNATS()
			visit(front, live.Token, 503, "NATS")
			w.Main.Kill()
			visit(front, live.Token, map[bool]int{true: 502, false: 503}[kind == "caddy"], "could not be asked")
		})
	}
}

func TestRenewedCertificateIsLoaded(t *testing.T) {
	now := time.Now().Truncate(time.Second)
	certificate, key := harness.CertificateFor(t, now.AddDate(0, 0, -80), now.AddDate(0, 0, 10))
	certPath, keyPath := harness.File(t, certificate), harness.File(t, key)
	w := start(t, options{Manual: true, Server: fmt.Sprintf("tls_cert = %q\ntls_key = %q", certPath, keyPath)})
	service := w.Launch(events.API)
	serves := func(days int) func() error {
		return func() error {
			conn, err := tls.Dial("tcp", strings.TrimPrefix(service.URL, "http://"), &tls.Config{InsecureSkipVerify: true})
			if err != nil {
				return err
			}
			defer conn.Close()
			return errIf(!conn.ConnectionState().PeerCertificates[0].NotAfter.Equal(now.AddDate(0, 0, days)), "it serves another")
		}
	}
	renew := func(certificate, key string) {
		check(t, errors.Join(os.WriteFile(certPath, []byte(certificate), 0o600), os.WriteFile(keyPath, []byte(key), 0o600)))
	}
	eventually(t, w.Logs.Has("server.tls_cert expires soon"))
	contains(t, w.Host("doctor").Stdout, "the certificate expires on")
	check(t, service.Cmd.Process.Signal(syscall.SIGHUP))

	renewed, renewedKey := harness.CertificateFor(t, now.Add(-time.Hour), now.AddDate(0, 0, 90))
	renew(renewed, key)
	eventually(t, w.Logs.Has("does not match"))
	renew(harness.CertificateFor(t, now.AddDate(0, 0, -9), now.AddDate(0, 0, -1)))
	eventually(t, w.Logs.Has("it is valid only from"))
	check(t, serves(10)())
	renew(renewed, renewedKey)
	eventually(t, serves(90))
}
