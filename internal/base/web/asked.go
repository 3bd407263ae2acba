package web

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
	"unicode"
)

// Asked is a request to an application, whether a proxy asks the gate about it or the gate relays it.
type Asked struct {
	Method, URI string
	Header      http.Header
}

// IsRead reports whether the request is certain to change nothing. A missing method is a write, and so is
// a read that asks the application to treat it as something else, or to open a two-way channel.
func (a Asked) IsRead(socketsOnlyRead bool) bool {
	for name, values := range a.Header {
		switch LooseHeaderName(name) {
		case "x-http-method-override", "x-http-method", "x-method-override":
			return false
		case "upgrade", "x-forwarded-upgrade":
			if slices.ContainsFunc(values, func(to string) bool { return opensChannel(to, socketsOnlyRead) }) {
				return false
			}
		// Most proxies keep Upgrade from the gate, but pass on what goes with it.
		case "sec-websocket-key", "sec-websocket-version", "sec-websocket-key1":
			if !socketsOnlyRead {
				return false
			}
		case "http2-settings", "x-stream-protocol-version":
			return false
		}
	}
	_, query, _ := strings.Cut(a.URI, "?")
	return !overridesMethod(query) && a.HasReadMethod()
}

// LooseHeaderName returns a header's name as the least strict application would read it: in lower case, and with a
// hyphen for each mark. Servers that pass headers as variables cannot tell X.Y, X_Y or X~Y from X-Y.
func LooseHeaderName(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return '-'
	}, name)
}

// HasReadMethod reports whether the method alone would make it a read.
func (a Asked) HasReadMethod() bool {
	return a.Method == http.MethodGet || a.Method == http.MethodHead || a.Method == http.MethodOptions
}

// IsPreflight reports whether a browser is asking if it may send a request across origins. It never puts a credential or a body on that.
func (a Asked) IsPreflight() bool {
	has := func(name string) bool { return a.Header.Get(name) != "" }
	hasLength := has("Content-Length") && a.Header.Get("Content-Length") != "0"
	return a.Method == http.MethodOptions && has("Origin") && has("Access-Control-Request-Method") && a.IsRead(false) &&
		!hasLength && !slices.ContainsFunc([]string{"Authorization", "Cookie", "Content-Type"}, has)
}

// overridesMethod reads a query as loosely as any application might. [url.ParseQuery] gives up on much that others accept.
func overridesMethod(query string) bool {
	for pair := range strings.FieldsFuncSeq(query, func(r rune) bool { return r == '&' || r == ';' }) {
		name, _, _ := strings.Cut(pair, "=")
		if plain, err := url.QueryUnescape(name); err == nil {
			name = plain
		}
		// PHP drops leading spaces, ends a name at a NUL, and reads a dot as an underscore. A [ begins an index.
		name = strings.TrimLeft(name, " ")
		if end := strings.IndexAny(name, "[\x00"); end >= 0 {
			name = name[:end]
		}
		if strings.EqualFold(name, "_method") || strings.EqualFold(name, ".method") {
			return true
		}
	}
	return false
}

func opensChannel(upgradeTo string, socketsOnlyRead bool) bool {
	if strings.EqualFold(upgradeTo, "websocket") {
		return !socketsOnlyRead
	}
	return upgradeTo != ""
}

// WithoutValues keeps the names in a query. Its values are often secrets or personal data, and the log is for good.
func WithoutValues(uri string) string {
	path, query, found := strings.Cut(uri, "?")
	if !found {
		return uri
	}
	pairs := strings.Split(query, "&")
	for i, pair := range pairs {
		pairs[i] = pair[:strings.IndexByte(pair, '=')+1]
	}
	return path + "?" + strings.Join(pairs, "&")
}

// ReturnURI is where a browser goes once it has a grant. A write is not repeated: it returns to the front page.
func (a Asked) ReturnURI() string {
	if a.Method != http.MethodGet || len(a.URI) > 512 || !strings.HasPrefix(a.URI, "/") {
		return "/"
	}
	return a.URI
}

// EnterPath is where an http target takes a token from the console's form, to keep it in a cookie of its own host.
const EnterPath = "/.breakglass/enter"
