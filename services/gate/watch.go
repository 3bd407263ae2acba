package gate

import (
	"cmp"
	"context"
	"net/http"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/budget"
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
	if number == 0 {
		g.refuse(w, r, refused)
		return
	}
	budget.Authenticated(r.Context(), s.ID)
	switch d, err := g.awaitEnd(r.Context(), s.ID, number, time.Now().Add(wait)); {
	case err != nil:
		web.Refuse(w, web.Problem(err))
	case d.outcome == grant.Allowed:
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("X-Break-Glass-Expires", d.session.ExpiresAt.Format(time.RFC3339Nano)) // an extension may have moved it
		w.WriteHeader(http.StatusNoContent)
	case !g.Proxies.Trust(r): // anyone may watch their own token, but only a proxy may write to the log
		g.refuse(w, r, d)
	default:
		g.refuse(w, r, g.decide(r.Context(), g.describe(r, original{Asked: web.Asked{Method: "WATCH", URI: r.URL.Path}}, nil)))
	}
}

// awaitEnd returns the decision on a token once that is a refusal, or at the limit.
func (g *gate) awaitEnd(ctx context.Context, id string, token int, limit time.Time) (decision, error) {
	check := func(s grant.Session) refusal.Code { return s.CheckToken(token, events.Now(), grant.EndOfLog) }
	for {
		// A lack of events may also mean that this gate is cut off from the log, so each round reads it.
		if err := g.catchUp(ctx, id); err != nil {
			return decision{}, refusal.LogDown(err)
		}
		round, cancel := context.WithTimeout(ctx, min(time.Until(g.Ledger.Session(id).ExpiresAt), time.Until(limit), 500*time.Millisecond))
		_ = g.Ledger.Await(round, func(st *grant.State) bool { return check(st.Session(id)) != grant.Allowed }) // or the round ends
		cancel()
		if d := g.judge(id, check); d.outcome != grant.Allowed || !time.Now().Before(limit) {
			return d, nil
		}
		select {
		case <-g.Draining:
			return decision{}, refusal.New(refusal.Unavailable, "this gate is stopping; watch again")
		default:
		}
	}
}
