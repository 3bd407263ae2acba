package gate

import (
	"context"
	"math"
	"net/http"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/refusal"
	"github.com/breakglass/breakglass/internal/web"
)

// watch answers once the token has stopped working, or once this gate can no longer tell. It never allows anything.
func (g *gate) watch(w http.ResponseWriter, r *http.Request) {
	// A watch outlasts the server's usual time-outs; the grant's own end bounds it.
	control := http.NewResponseController(w)
	_, _ = control.SetReadDeadline(time.Time{}), control.SetWriteDeadline(time.Time{})

	token := tokenOf(r)
	s, number, refused := g.recognise(r.Context(), token)
	if refused != "" {
		g.refuse(w, r, decision{outcome: refused})
		return
	}
	if err := g.awaitEnd(r.Context(), s.ID, number); err != nil {
		web.Refuse(w, web.Problem(err))
		return
	}
	use := g.describe(r)
	use.Method, use.Host, use.Path = "WATCH", "", r.URL.Path
	g.refuse(w, r, g.decide(r.Context(), token, use))
}

func (g *gate) awaitEnd(ctx context.Context, id string, token int) error {
	// Silence may also mean that this gate is cut off from the log, so it asks now and then.
	for {
		if err := g.catchUp(ctx, id); err != nil {
			return refusal.LogDown(err)
		}
		round, cancel := context.WithTimeout(ctx, min(time.Until(g.Ledger.Session(id).ExpiresAt), 500*time.Millisecond))
		err := g.Ledger.Await(round, func(st *grant.State) bool {
			return st.Session(id).Judge(events.Use{Token: token, At: events.Now()}, math.MaxUint64) != grant.Allowed
		})
		cancel()
		select {
		case <-g.Draining:
			return refusal.New(refusal.Unavailable, "this gate is stopping; watch again")
		default:
		}
		if err == nil {
			return nil
		}
	}
}
