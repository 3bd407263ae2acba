package application

import (
	"encoding/base64"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/relay/proxy"
	"github.com/breakglass/breakglass/internal/view"
)

const grantPrefix = "x-break-glass-"

// gatesHeaders are set on every request.
var gatesHeaders = []string{"x-forwarded-for", "x-real-ip", "x-forwarded-host", "x-forwarded-proto", "x-request-id"}

// An application trusts its proxy for these, so a client's own must not pass.
var (
	trustedPrefixes = []string{grantPrefix, "x-forwarded-", "x-original-"}
	trustedNames    = []string{"forwarded", "x-forwarded", "x-real-ip", "x-rewrite-url", "x-request-id", "proxy"}
)

func isTrusted(name string) bool {
	name = web.LooseHeaderName(name)
	return slices.Contains(trustedNames, name) || slices.ContainsFunc(trustedPrefixes, func(prefix string) bool { return strings.HasPrefix(name, prefix) })
}

func (a *application) rewrite(x *proxy.Exchange, h http.Header) {
	removeCredentials(h)
	for name := range h {
		if isTrusted(name) || a.ownHeaders[web.LooseHeaderName(name)] {
			delete(h, name)
		}
	}
	from := x.From.String()
	h.Set("X-Forwarded-For", from)
	h.Set("X-Real-Ip", from)
	h.Set("X-Forwarded-Host", a.publicHost)
	h.Set("X-Forwarded-Proto", a.scheme)
	h.Set("X-Request-Id", x.Action.RequestID)
	if x.Conn == nil {
		return
	}
	a.setOwnHeaders(h)
	for i, value := range view.GrantHeaderValues(x.Conn.Grant) {
		if value != "" {
			h.Set(view.GrantHeaders[i], value)
		}
	}
}

// removeCredentials takes out a token wherever it stands, and the console's cookies.
func removeCredentials(h http.Header) {
	proxy.SetSubprotocols(h, proxy.Subprotocols(h))
	var cookies []string
	for _, line := range h["Cookie"] {
		for cookie := range strings.SplitSeq(line, ";") {
			if cookie = strings.TrimSpace(cookie); cookie != "" && !isOurs(cookie) && !proxy.HoldsToken(cookie) {
				cookies = append(cookies, cookie)
			}
		}
	}
	h["Cookie"] = nil
	if cookies != nil {
		h["Cookie"] = []string{strings.Join(cookies, "; ")}
	}
	for name, values := range h {
		h[name] = slices.DeleteFunc(values, holdsToken)
		if len(h[name]) == 0 {
			delete(h, name)
		}
	}
}

func holdsToken(value string) bool {
	if scheme, encoded, _ := strings.Cut(value, " "); strings.EqualFold(scheme, "basic") {
		decoded, _ := base64.StdEncoding.DecodeString(strings.TrimSpace(encoded)) // as much as there is
		value += string(decoded)
	}
	return proxy.HoldsToken(value)
}

// isOurs takes a cookie from its name on. A browser shares ours between the ports of one host.
func isOurs(cookie string) bool {
	name := strings.ToLower(strings.TrimLeft(cookie, " \t=")) // with no name, a cookie's value can pass for one
	return strings.HasPrefix(strings.TrimPrefix(name, "__host-"), "breakglass_")
}

// inspect keeps the application from replacing our cookies, and from sending a browser to its private address.
func (a *application) inspect(res *http.Response) error {
	if set := res.Header["Set-Cookie"]; set != nil {
		res.Header["Set-Cookie"] = slices.DeleteFunc(set, isOurs)
	}
	for _, name := range []string{"Location", "Content-Location", "Refresh"} {
		for i, value := range res.Header[name] {
			at := 0
			if name == "Refresh" { // as in "5; url=http://…"
				at = strings.Index(value, "=") + 1
			}
			res.Header[name][i] = value[:at] + a.publicURL(value[at:])
		}
	}
	return nil
}

// publicURL turns an address that the application made up for itself into the target's, and leaves any other as it is.
// An application may join the host that it was asked for to its own scheme and port, as nginx does.
func (a *application) publicURL(address string) string {
	to, err := url.Parse(address)
	if err != nil || to.Scheme != a.upstream.Scheme {
		return address
	}
	_, upstreamPort, _ := net.SplitHostPort(addressOf(a.upstream))
	publicName := (&url.URL{Host: a.publicHost}).Hostname()
	own := []string{addressOf(a.upstream), net.JoinHostPort(publicName, upstreamPort), a.publicHost}
	if !slices.ContainsFunc(own, func(host string) bool {
		return strings.EqualFold(host, addressOf(to)) || strings.EqualFold(host, to.Host)
	}) {
		return address
	}
	to.Scheme, to.Host = a.scheme, a.publicHost
	return to.String()
}
