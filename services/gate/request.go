package gate

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"net/http"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/view"
)

// How many bytes each part of a request may take.
const (
	maxURI     = relay.MaxPath
	maxSummary = 1 << 10
	maxField   = 256
	uncut      = math.MaxInt
)

func tokenOf(r *http.Request) string {
	if token := strings.TrimSpace(r.Header.Get(client.TokenHeader)); token != "" {
		return token
	}
	if cookie, err := r.Cookie(client.TokenCookie); err == nil {
		return strings.TrimSpace(cookie.Value)
	}
	return ""
}

// A useRequest is a token, and the use that would be recorded for it.
type useRequest struct {
	token string
	use   events.Use
	// unrecordable says why the record would not be the whole truth.
	unrecordable error
	// A relay's request may have a refusal of its own, or something to store with the use.
	refused  error
	attached relay.Attachment
	// following are further uses of the same connection. The rules look at nothing in which they differ, so they share its verdict.
	following []events.Use
}

// describe returns the use of the request that a proxy asks about. unclear is the error of [originalOf].
func (g *gate) describe(r *http.Request, o original, unclear error) useRequest {
	uri := o.URI
	if !g.Config.RecordQuery {
		uri = web.WithoutValues(uri)
	}
	switch {
	case unclear != nil:
		return useRequest{token: tokenOf(r), unrecordable: unclear}
	case len(uri) > maxURI:
		return useRequest{token: tokenOf(r), unrecordable: errors.New("its path is longer than 16 KiB")}
	case len(o.Method) > maxField || len(o.host) > maxField:
		return useRequest{token: tokenOf(r), unrecordable: errors.New("its method or host is longer than 256 bytes")}
	}
	use := events.Use{
		Scope: scopeOf(r.PathValue("scope")), RequestID: sanitize(r.Header.Get("X-Request-Id"), maxField),
		Method: sanitize(o.Method, uncut), Host: sanitize(o.host, uncut), Path: sanitize(uri, uncut), ClientIP: g.Proxies.Client(r).String(),
	}
	use.Write = o.HasReadMethod() && !o.IsRead(slices.Contains(g.Config.ReadOnlySockets, setting.Name(use.Scope)))
	if use.RequestID == "" {
		use.RequestID = rand.Text()
	}
	return useRequest{token: tokenOf(r), use: use}
}

// scopeOf keeps a scope that is all white space from becoming none, which any grant opens.
func scopeOf(asked string) string { return sanitize(cmp.Or(text.Fold(asked), asked), maxField) }

// holder returns the user whom the proxy names, where one is required. A missing or doubled name matches nobody.
func (g *gate) holder(r *http.Request) *string {
	if !g.Config.RequireIdentity {
		return nil
	}
	var name string
	if users := r.Header.Values(g.UserHeader); len(users) == 1 {
		name, _ = text.ExactName(users[0])
	}
	return &name
}

// spoofedHeader returns a header of the client's that is named like ours but is not one that proxies are set
// to overwrite. nginx cannot drop headers by prefix, so the gate turns such a request away.
func spoofedHeader(h http.Header) string {
	const prefix = "x-break-glass-"
	for name := range h {
		mayBeOurs := len(name) >= len(prefix) && name[2]|0x20 == 'b' && name != client.TokenHeader // a quick test, since this runs for every request
		if mayBeOurs && strings.HasPrefix(web.LooseHeaderName(name), prefix) && !slices.Contains(view.GrantHeaders[:], name) {
			return name
		}
	}
	return ""
}

// sanitize returns s as it came, but with no token in it, with each byte that
// cannot be shown written as %XX, and cut to about limit bytes.
func sanitize(s string, limit int) string {
	s = grant.WithoutTokens(s)
	if len(s) <= limit && !strings.ContainsFunc(s, func(r rune) bool { return r < ' ' || r > '~' }) {
		return s
	}
	var b []byte
	for s != "" && len(b) < limit {
		r, size := utf8.DecodeRuneInString(s)
		if unicode.IsPrint(r) && r != utf8.RuneError {
			b = append(b, s[:size]...)
		} else {
			b, size = fmt.Appendf(b, "%%%02X", s[0]), 1
		}
		s = s[size:]
	}
	if s != "" {
		b = append(b, "…"...)
	}
	return string(b)
}
