package harness

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/breakglass/breakglass/internal/base/setting"
)

// A WebTarget is the gate's side of a target that speaks HTTP.
type WebTarget struct {
	t    testing.TB
	Port int
	// Authority is the file of the gate's certificate, or empty for none.
	Authority, key string
}

// NewWebTarget picks a port, and with secure makes a certificate.
func NewWebTarget(t testing.TB, secure bool) *WebTarget {
	d := &WebTarget{t: t, Port: Port(t)}
	if secure {
		certificate, key := Certificate(t)
		d.Authority, d.key = File(t, certificate), File(t, key)
	}
	return d
}

// Settings is for [Options.Sections]. more is the keys of its kind.
func (d *WebTarget) Settings(name, kind, more string) string {
	settings := fmt.Sprintf("\n[[targets]]\nname = %q\nkind = %q\nscope = \"org\"\nlisten = %q\n%s\n", name, kind, d.Address(), more)
	if d.Authority == "" {
		return settings
	}
	return settings + fmt.Sprintf("address = %q\ntls_cert = %q\ntls_key = %q\n", d.Address(), d.Authority, d.key)
}

// Address is where the gate listens.
func (d *WebTarget) Address() string { return fmt.Sprint("127.0.0.1:", d.Port) }

// URL is the target's own. With no certificate, it shares its host with the console.
func (d *WebTarget) URL() string {
	if d.Authority == "" {
		return fmt.Sprint("http://localhost:", d.Port)
	}
	return "https://" + d.Address()
}

// KeyPair returns the gate's certificate and its key.
func (d *WebTarget) KeyPair() tls.Certificate {
	return Must(tls.LoadX509KeyPair(d.Authority, d.key))(d.t)
}

// TLS returns the settings that trust the gate.
func (d *WebTarget) TLS() *tls.Config {
	return &tls.Config{RootCAs: Must(setting.Path(d.Authority).Certificates())(d.t), ServerName: "127.0.0.1"}
}

// Client follows no redirect. With TLS it speaks HTTP/2.
func (d *WebTarget) Client() *http.Client {
	transport := &http.Transport{TLSClientConfig: d.TLS(), ForceAttemptHTTP2: true, DisableCompression: true}
	d.t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport, Timeout: 3 * Patience, CheckRedirect: plainHTTP.CheckRedirect}
}

// Dial connects for HTTP/1.1 written by hand.
func (d *WebTarget) Dial() net.Conn {
	conn := Must(net.Dial("tcp", d.Address()))(d.t)
	d.t.Cleanup(func() { conn.Close() })
	Check(d.t, conn.SetDeadline(time.Now().Add(3*Patience)))
	if d.Authority != "" {
		return tls.Client(conn, d.TLS())
	}
	return conn
}

// Send is [Try] through the gate.
func (d *WebTarget) Send(method, uri string, header http.Header, body string) Reply {
	d.t.Helper()
	return Must(tryWith(d.Client(), method, d.URL()+uri, header, body))(d.t)
}

// TryHost is [Try] for a request whose Host is not that of its URL. header has names and values in turn.
func TryHost(method, url, host string, header ...string) (Reply, error) {
	h := http.Header{"Host": {host}}
	for i := 0; i < len(header); i += 2 {
		h[header[i]] = append(h[header[i]], header[i+1])
	}
	return Try(method, url, h, "")
}
