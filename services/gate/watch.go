package gate

import (
	"cmp"
	"context"
	"net/http"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/grant"
)

// watch answers once the token has stopped working, or once this gate can no longer tell.
// With ?wait= it answers 204 after that long if neither has happened. It never allows anything.
func (g *gate) watch(w http.ResponseWriter, r *http.Request) {
	// A watch outlasts the server's usual time-outs; the grant's own end bounds it.
	control := http.NewResponseController(w)
	_, _ = control.SetReadDeadline(time.Time{}), control.SetWriteDeadline(time.Time{})

	wait, err := time.ParseDuration(cmp.Or(r.URL.Query().Get("wait"), "24h"))
	if err != nil || wait <= 0 {
		web.Refuse(w, web.Problem(refusal.Field("wait", `must be a duration like "500ms"`)))
		return
	}
	token := tokenOf(r)
	s, number, refused := g.authenticate(r.Context(), token)
	if refused != "" {
		g.refuse(w, r, decision{outcome: refused})
		return
	}
	switch ended, err := g.awaitEnd(r.Context(), s.ID, number, time.Now().Add(wait)); {
	case err != nil:
		web.Refuse(w, web.Problem(err))
	case g.Ledger.Damaged() != nil:
		g.refuse(w, r, decision{outcome: refusal.Unavailable, cause: g.Ledger.Damaged()})
	case !ended:
		w.Header().Set("Cache-Control", "no-store")
		w.WriteHeader(http.StatusNoContent)
	case !g.Proxies.Trust(r): // anyone may watch their own token, but only a proxy may write to the log
		g.refuse(w, r, judgeCached(g.Ledger.Session(s.ID), events.Use{Token: number}))
	default:
		g.refuse(w, r, g.decide(r.Context(), g.describe(r, original{Asked: web.Asked{Method: "WATCH", URI: r.URL.Path}}, nil)))
	}
}

func (g *gate) awaitEnd(ctx context.Context, id string, token int, limit time.Time) (ended bool, err error) {
	tokenIsDead := func(st *grant.State) bool {
		return g.Ledger.Damaged() != nil || judgeCached(st.Session(id), events.Use{Token: token}).outcome != grant.Allowed
	}
	for {
		// Silence may also mean that this gate is cut off from the log, so each round asks it.
		if err := g.catchUp(ctx, id); err != nil {
			return false, refusal.LogDown(err)
		}
		round, cancel := context.WithTimeout(ctx, min(time.Until(g.Ledger.Session(id).ExpiresAt), time.Until(limit), 500*time.Millisecond))
		ended = g.Ledger.Await(round, tokenIsDead) == nil
		cancel()
		if ended || !time.Now().Before(limit) {
			return ended, nil
		}
		select {
		case <-g.Draining:
			return false, refusal.New(refusal.Unavailable, "this gate is stopping; watch again")
		default:
		}
	}
}
