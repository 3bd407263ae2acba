package gate

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/breakglass/breakglass/internal/base/web"
)

// An original is the request that a proxy is asking about. What the proxy does not say is empty.
type original struct {
	// Its Header is that of the proxy's request, which holds the client's own too.
	web.Asked
	scheme, host string
}

// originalOf reads both families of headers, X-Forwarded-* and ingress-nginx's X-Original-*. A proxy overwrites only
// its own, so the other may have come from the client. Nothing says which is which, so they must agree.
func originalOf(h http.Header) (o original, err error) {
	o = original{Asked: web.Asked{Header: h}, scheme: h.Get("X-Forwarded-Proto")}
	hosts, uris := h["X-Forwarded-Host"], h["X-Forwarded-Uri"]
	for _, address := range h["X-Original-Url"] {
		scheme, host, uri := splitURL(address)
		if strings.ContainsAny(host, "?#") {
			return o, errors.New("its X-Original-URL has no path")
		}
		o.scheme = cmp.Or(o.scheme, scheme)
		hosts, uris = append(slices.Clip(hosts), host), append(slices.Clip(uris), uri)
	}
	equal := func(a, b string) bool { return a == b }
	if o.Method, err = agreed("method", equal, h["X-Forwarded-Method"], h["X-Original-Method"]); err != nil {
		return o, err
	}
	if o.host, err = agreed("host", sameHost, hosts); err != nil {
		return o, err
	}
	o.URI, err = agreed("path", equal, uris)
	return o, err
}

// splitURL leaves the path as it came, which a parser would not. Some proxies send a path alone.
func splitURL(address string) (scheme, host, uri string) {
	scheme, rest, absolute := strings.Cut(address, "://")
	if !absolute || strings.Contains(scheme, "/") {
		return "", "", address
	}
	if i := strings.IndexByte(rest, '/'); i >= 0 {
		return scheme, rest[:i], rest[i:]
	}
	return scheme, rest, "/"
}

// sameHost passes over the port, which a load balancer in front often leaves out.
func sameHost(a, b string) bool {
	return strings.EqualFold((&url.URL{Host: a}).Hostname(), (&url.URL{Host: b}).Hostname())
}

func agreed(what string, same func(a, b string) bool, families ...[]string) (value string, err error) {
	for _, family := range families {
		for _, given := range family {
			if value != "" && given != "" && !same(value, given) {
				return "", errors.New("its X-Forwarded-* and X-Original-* headers disagree about the " + what)
			}
			value = cmp.Or(given, value)
		}
	}
	return value, nil
}

// returnAddress is where a browser goes once it has a grant.
func (o original) returnAddress() string {
	scheme := "https://"
	if o.scheme == "http" {
		scheme = "http://"
	}
	return scheme + sanitize(o.host, maxField) + sanitize(o.ReturnURI(), 512)
}
