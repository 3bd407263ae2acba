package proxy

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/relay"
)

// takenMethods stand in the log for the work of other targets, so no HTTP request may pass for one.
var takenMethods = []string{events.MethodConnect, events.MethodSQL, events.MethodShell, events.MethodExec, events.MethodSFTP, events.MethodRequest}

// SetUpstream fixes the address that the upstream will get, and puts the same address in the action.
// It returns a refusal if the request cannot be relayed as it is.
func (x *Exchange) SetUpstream(upstream *url.URL, host string) (refused error) {
	asked := x.R.URL
	x.host, x.to = host, &url.URL{
		Scheme: upstream.Scheme, Host: upstream.Host, Path: upstream.Path + asked.Path, RawPath: upstream.EscapedPath() + pathAsSent(asked),
		RawQuery: escape(asked.RawQuery, isOddInQuery), ForceQuery: asked.ForceQuery,
	}
	uri := x.to.RequestURI()
	x.Action.Method, x.Action.Path = x.R.Method, uri
	if !x.web.RecordQuery || x.PrivateQuery {
		x.Action.Path = web.WithoutValues(uri)
	}
	x.Action.Write = !x.Asked().IsRead(x.web.SocketsOnlyRead)
	switch {
	case slices.Contains(takenMethods, strings.ToUpper(x.R.Method)) || len(x.R.Method) > 64 || !strings.HasPrefix(asked.Path, "/"):
		x.Action.Method, x.Action.Path = events.MethodRequest, text.Line(x.R.Method, 64)+" "+x.Action.Path
		return refusal.New(refusal.Forbidden, "the gate relays only requests for a path, with an ordinary method")
	case len(x.Action.Path) > relay.MaxPath:
		return refusal.New(refusal.Unrecordable, "the request cannot be recorded as it is: its path is longer than 16 KiB")
	case HoldsToken(uri):
		x.Action.Path = "[an address that holds a token]"
		return refusal.New(refusal.Forbidden, "the address holds a token, which would reach the upstream and its logs")
	}
	return nil
}

// Asked returns the request as the upstream will get it, for the rules on what is a read.
func (x *Exchange) Asked() web.Asked {
	return web.Asked{Method: x.R.Method, URI: x.to.RequestURI(), Header: x.R.Header}
}

// Upgrade returns the protocol that the client asks to switch to, in lower case, or "".
func (x *Exchange) Upgrade() string { return upgradeOf(x.R.Header) }

// upgradeOf passes over an offer of HTTP/2, in which further requests would pass unseen. A client goes on without it.
func upgradeOf(h http.Header) string {
	to := strings.ToLower(h.Get("Upgrade"))
	asked := slices.ContainsFunc(listed(h, "Connection"), func(option string) bool { return strings.EqualFold(option, "upgrade") })
	if !asked || strings.Contains(to, "h2") || strings.Contains(to, "http/") || strings.Contains(to, "tls/") {
		return ""
	}
	return to
}

func listed(h http.Header, name string) (items []string) {
	for _, line := range h.Values(name) {
		for item := range strings.SplitSeq(line, ",") {
			if item = strings.TrimSpace(item); item != "" {
				items = append(items, item)
			}
		}
	}
	return items
}

// pathAsSent keeps the client's own escapes. For one odd byte, [url.URL.EscapedPath] would undo them all, and turn %2F into a slash.
func pathAsSent(u *url.URL) string {
	return escape(cmp.Or(u.RawPath, u.EscapedPath()), isOddInPath)
}

// isOddInQuery is true of what could not stand in a request line or the log.
func isOddInQuery(b byte) bool { return b <= ' ' || b > '~' || b == '#' }

func isOddInPath(b byte) bool { return isOddInQuery(b) || strings.IndexByte("\"<>?\\^`{|}", b) >= 0 }

func escape(s string, isOdd func(byte) bool) string {
	var escaped []byte
	for _, b := range []byte(s) {
		if isOdd(b) {
			escaped = fmt.Appendf(escaped, "%%%02X", b)
		} else {
			escaped = append(escaped, b)
		}
	}
	return string(escaped)
}
