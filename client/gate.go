package client

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"html"
	"io"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"
)

// Where a request carries its token.
const (
	TokenHeader = "X-Break-Glass-Token"
	TokenCookie = "breakglass_token"
)

const headerPrefix = "X-Break-Glass-"

// A Gate guards handlers by asking the service's gate about each request.
// The application's address must be among the service's trusted_proxies.
type Gate struct {
	// Server is the address of the gate role, and Scope the scope that a grant must open.
	Server, Scope string
	// ReadsPass lets GET, HEAD and OPTIONS through without a token, unless they ask for an upgrade such as a WebSocket.
	ReadsPass bool
	// User names whom the application has signed in, for a gate that has require_identity set.
	// It is sent as UserHeader, or else X-Forwarded-User.
	User       func(*http.Request) string
	UserHeader string
	// Transport reaches the gate. If nil, one is used that keeps enough idle connections for a busy server.
	Transport http.RoundTripper
}

// A Grant is the access under which a request runs.
type Grant struct {
	SessionID, User, Scope string
	Roles                  []string
	// ExpiresAt is the expiry at the start of the request. An extension can move it.
	ExpiresAt time.Time
}

type grantKey struct{}

// GrantFrom returns the grant of a request that a [Gate] has let in. A read that needed no token has none.
func GrantFrom(ctx context.Context) (Grant, bool) {
	g, ok := ctx.Value(grantKey{}).(Grant)
	return g, ok
}

// Wrap returns a handler that calls next only for a request that the gate has recorded and allowed,
// and otherwise passes on the gate's refusal. next never sees the token.
//
// If the grant ends while next is running, or the gate can no longer vouch for it, the request's
// context is cancelled with [ErrGrantEnded], and its connection stops working, even if it was hijacked.
func (g Gate) Wrap(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		question := g.question(r)
		answer, err := g.ask(r.Context(), question)
		if err != nil {
			relay(w, r, answer, err)
			return
		}
		r = withoutToken(r)
		if answer.Get(headerPrefix+"Session") == "-" {
			next.ServeHTTP(w, r)
			return
		}
		grant := Grant{SessionID: answer.Get(headerPrefix + "Session"), User: answer.Get(headerPrefix + "User"), Scope: answer.Get(headerPrefix + "Scope")}
		if roles := answer.Get(headerPrefix + "Roles"); roles != "-" {
			grant.Roles = strings.Split(roles, ",")
		}
		// A 200 from anything but a gate has no expiry.
		if grant.ExpiresAt, err = time.Parse(time.RFC3339, answer.Get(headerPrefix+"Expires")); err != nil {
			relay(w, r, nil, err)
			return
		}
		g.supervise(w, r.WithContext(context.WithValue(r.Context(), grantKey{}, grant)), next, question, grant.ExpiresAt)
	})
}

// question builds every header that the gate reads, so that none is the client's own word.
func (g Gate) question(r *http.Request) http.Header {
	h := http.Header{
		"X-Forwarded-Method": {r.Method}, "X-Forwarded-Host": {r.Host}, "X-Forwarded-Uri": {r.URL.RequestURI()},
		TokenHeader: {r.Header.Get(TokenHeader)}, "X-Request-Id": {r.Header.Get("X-Request-Id")}, "Accept": {r.Header.Get("Accept")},
	}
	if strings.HasPrefix(r.RequestURI, "/") { // as it came, before any prefix was stripped
		h.Set("X-Forwarded-Uri", r.RequestURI)
	}
	if cookie, err := r.Cookie(TokenCookie); err == nil && strings.TrimSpace(h.Get(TokenHeader)) == "" {
		h.Set(TokenHeader, cookie.Value)
	}
	if r.TLS == nil && r.Header.Get("X-Forwarded-Proto") != "https" {
		h.Set("X-Forwarded-Proto", "http")
	}
	if peer, _, err := net.SplitHostPort(r.RemoteAddr); err == nil {
		h.Set("X-Forwarded-For", strings.Join(append(slices.Clone(r.Header.Values("X-Forwarded-For")), peer), ", "))
	}
	for name, values := range r.Header {
		if lower := strings.ToLower(name); strings.Contains(lower, "method") && h[name] == nil && name != "X-Original-Method" {
			h[name] = values // the gate knows which of them override the method
		}
	}
	// The gate takes no request for a preflight without this, and is shown neither credentials nor a body.
	if r.ContentLength == 0 && r.Header.Get("Authorization")+r.Header.Get("Cookie")+r.Header.Get("Content-Type") == "" {
		h["Origin"] = r.Header["Origin"]
	}
	// Under another name, since a proxy on the way to the gate would drop it or act on it.
	if upgrades := r.Header.Values("Upgrade"); upgrades != nil {
		h["X-Forwarded-Upgrade"] = upgrades
	}
	if g.User != nil {
		h.Set(cmp.Or(g.UserHeader, "X-Forwarded-User"), g.User(r))
	}
	return h
}

func (g Gate) ask(ctx context.Context, question http.Header) (http.Header, error) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	path := "/v1/gate/" + url.PathEscape(g.Scope)
	if g.ReadsPass {
		path += "/writes"
	}
	return g.call(ctx, path, question)
}

var gateTransport = &http.Transport{
	DialContext:         (&net.Dialer{Timeout: time.Second}).DialContext,
	MaxIdleConnsPerHost: 128, IdleConnTimeout: time.Minute, TLSHandshakeTimeout: 5 * time.Second,
}

func (g Gate) call(ctx context.Context, path string, question http.Header) (http.Header, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, strings.TrimRight(g.Server, "/")+path, nil)
	if err != nil {
		return nil, err
	}
	req.Header = question
	if g.Transport == nil {
		g.Transport = gateTransport
	}
	res, err := g.Transport.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	defer res.Body.Close()
	if res.StatusCode != http.StatusOK && res.StatusCode != http.StatusNoContent {
		return res.Header, problemFrom(res)
	}
	return res.Header, nil
}

func relay(w http.ResponseWriter, r *http.Request, answer http.Header, err error) {
	w.Header().Set("Cache-Control", "no-store")
	if form := answer.Get(headerPrefix + "Redirect"); form != "" {
		http.Redirect(w, r, form, http.StatusSeeOther)
		return
	}
	p, ok := errors.AsType[*Problem](err)
	if !ok || p.Code == unexpectedAnswer {
		p = &Problem{Status: http.StatusServiceUnavailable, Title: "Service Unavailable", Code: "unavailable", Detail: "The break-glass gate could not be asked."}
	}
	if p.RequestURL != "" {
		w.Header().Set(headerPrefix+"Request-Url", p.RequestURL)
	}
	page, accept := answer.Get(headerPrefix+"Page"), r.Header.Get("Accept")
	isProgram := strings.Contains(accept, "json") || strings.Contains(accept, "q=.2") // the second is Java's default
	if page == "" && strings.Contains(accept, "text/html") && !isProgram {
		page = "<!doctype html><title>Emergency access is refused</title><h1>Emergency access is refused</h1><p>" + html.EscapeString(p.Detail) +
			"</p><p>Try again shortly, and then tell the breakglass operator.</p>"
	}
	if page != "" {
		w.Header().Set("Content-Type", "text/html; charset=utf-8")
		w.WriteHeader(p.Status)
		_, _ = io.WriteString(w, page) // the client may have gone
		return
	}
	w.Header().Set("Content-Type", "application/problem+json")
	w.WriteHeader(p.Status)
	_ = json.NewEncoder(w).Encode(p) // the client may have gone
}

// ownCookie matches the token's cookie and the console's, which a browser also sends to other ports of its host.
var ownCookie = regexp.MustCompile(`^(__Host-)?breakglass_(token|session|oidc\w*)$`)

func withoutToken(r *http.Request) *http.Request {
	r = r.Clone(r.Context())
	for name := range r.Header {
		if strings.HasPrefix(http.CanonicalHeaderKey(strings.ReplaceAll(name, "_", "-")), headerPrefix) {
			delete(r.Header, name)
		}
	}
	var kept []string
	for _, line := range r.Header.Values("Cookie") {
		for cookie := range strings.SplitSeq(line, ";") {
			if name, _, _ := strings.Cut(cookie, "="); !ownCookie.MatchString(strings.TrimSpace(name)) {
				kept = append(kept, strings.TrimSpace(cookie))
			}
		}
	}
	if r.Header.Del("Cookie"); kept != nil {
		r.Header.Set("Cookie", strings.Join(kept, "; "))
	}
	return r
}
