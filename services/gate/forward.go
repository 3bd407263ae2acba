package gate

import (
	"cmp"
	"net/http"
	"slices"
	"time"

	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
)

// passed is the outcome of a read that needs no token.
const passed refusal.Code = "passed"

func (g *gate) forwardAuth(w http.ResponseWriter, r *http.Request, readsPass bool) {
	began := time.Now()
	d := g.decideForProxy(r, readsPass)
	g.metrics.observe(d.outcome, began)
	if d.outcome == grant.Allowed || d.outcome == passed {
		allow(w, d.session)
	} else {
		g.refuse(w, r, d)
	}
}

func (g *gate) decideForProxy(r *http.Request, readsPass bool) decision {
	if !g.Proxies.Trust(r) {
		return decision{outcome: refusal.Forbidden}
	}
	o, unclear := originalOf(r.Header)
	forged := spoofedHeader(r.Header)
	if tokenOf(r) == "" {
		scope := setting.Name(scopeOf(r.PathValue("scope")))
		socketsOnlyRead := slices.Contains(g.Config.ReadOnlySockets, scope)
		switch {
		case forged != "":
			return decision{outcome: refusal.Forbidden}
		case unclear != nil:
			return decision{outcome: refusal.Unrecordable, cause: unclear}
		case readsPass && o.IsRead(socketsOnlyRead):
			return decision{outcome: passed}
		case o.IsPreflight() && slices.Contains(g.Config.CORSPreflight, scope):
			return decision{outcome: passed}
		}
	}
	q := g.describe(r, o, unclear)
	q.use.Holder, q.use.MadeUpHeader = g.holder(r), sanitize(forged, 64)
	return g.decide(r.Context(), q)
}

// allow sets every header, to "-" where it has no value: some proxies keep the client's own copy of one that is missing.
func allow(w http.ResponseWriter, s grant.Session) {
	h, values := w.Header(), view.GrantHeaderValues(s)
	for i, name := range view.GrantHeaders {
		values[i] = cmp.Or(values[i], "-")
		h[name] = values[i : i+1 : i+1]
	}
	h.Set("Cache-Control", "no-store")
	w.WriteHeader(http.StatusOK)
}
