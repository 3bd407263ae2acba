package gate

import (
	"cmp"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/grant"
)

// An introspection is the answer of RFC 7662. For a token that cannot be used, it says only that.
type introspection struct {
	Active    bool     `json:"active"`
	Scope     string   `json:"scope,omitzero"`
	Username  string   `json:"username,omitzero"`
	Subject   string   `json:"sub,omitzero"`
	Issuer    string   `json:"iss,omitzero"`
	IssuedAt  int64    `json:"iat,omitzero"`
	ExpiresAt int64    `json:"exp,omitzero"`
	SessionID string   `json:"session_id,omitzero"`
	Incident  string   `json:"incident_ref,omitzero"`
	Roles     []string `json:"roles,omitzero"`
}

func (g *gate) introspect(w http.ResponseWriter, r *http.Request) {
	began := time.Now()
	r.Body = http.MaxBytesReader(w, r.Body, 16<<10)
	unreadable := r.ParseForm() != nil
	caller, ok := g.authenticateClient(r)
	if !ok {
		g.Logger.Warn("gate.introspect.failed", "event", "gate.introspect.failed", "client_ip", g.Proxies.Client(r).String())
		w.Header().Set("WWW-Authenticate", `Basic realm="breakglass"`)
		web.Refuse(w, web.Problem(refusal.New(refusal.Unauthenticated, "send the id and secret of one of [[gate.clients]] by HTTP Basic authentication")))
		return
	}
	if unreadable || len(r.PostForm["token"]) != 1 {
		web.Refuse(w, web.Problem(refusal.New(refusal.Malformed, "send a form of at most 16 KiB with one field named token")))
		return
	}
	o, unclear := originalOf(r.Header)
	o.Method, o.host, o.URI = cmp.Or(o.Method, "INTROSPECT"), cmp.Or(o.host, caller), cmp.Or(o.URI, r.URL.Path)
	q := g.describe(r, o, unclear)
	q.token, q.use.Scope = strings.TrimSpace(r.PostForm.Get("token")), scopeOf(r.PostForm.Get("scope"))
	d := g.decide(r.Context(), q)
	g.metrics.observe(d.outcome, began)
	switch s := d.session; d.outcome {
	case refusal.Unavailable:
		g.refuse(w, r, d)
	case grant.Allowed:
		web.JSON(w, http.StatusOK, introspection{
			Active: true, Scope: strings.Join(append([]string{s.Scope}, s.Covers...), " "), Username: s.Grantee, Subject: s.Grantee,
			Issuer: g.PublicURL, IssuedAt: s.Issued.At.Unix(), ExpiresAt: s.ExpiresAt.Unix(), SessionID: s.ID, Incident: s.IncidentRef, Roles: s.Roles,
		})
	default:
		web.JSON(w, http.StatusOK, introspection{})
	}
}

func (g *gate) authenticateClient(r *http.Request) (caller string, ok bool) {
	id, secret, basic := r.BasicAuth()
	if !basic {
		id, secret = r.PostForm.Get("client_id"), r.PostForm.Get("client_secret")
	}
	// OAuth libraries form-encode the pair before the Basic encoding; curl does not.
	is := func(given, want string) bool {
		decoded, _ := url.QueryUnescape(given)
		return web.SameSecret(given, want) || web.SameSecret(decoded, want)
	}
	for _, c := range g.Config.Clients {
		if is(id, c.ID) && is(secret, c.Secret) {
			return c.ID, true
		}
	}
	return "", false
}
