package api

import (
	"context"
	"net/http"
	"strings"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/budget"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/ledger"
)

// A call is one request, and the person who made it.
type call struct {
	context.Context
	w http.ResponseWriter
	r *http.Request
	// who is signedIn with the groups that the config adds, which no cookie may keep.
	who, signedIn grant.Identity
	// began is where the ledger stood before who was recognised.
	began grant.Position
}

// nothing is the input or output of a route that has none.
type nothing struct{}

// An audience is who gets as far as a route's handler. The rules may narrow it from there.
type audience int

const (
	admins audience = iota
	signedIn
	// signedInDespiteDamage gets through while the ledger is closed. A lost event may have ended that very sign-in,
	// so it is for routes that give nothing away.
	signedInDespiteDamage
	anyone
)

// serve mounts a handler behind the one adapter, which identifies, decodes, calls and encodes.
// In is the query of a GET, or the body of a POST.
func serve[In, Out any](a *api, route string, open audience, status int, handle func(*call, In) (Out, error), summary string) {
	describe[In, Out](a.spec, route, status, summary)
	a.handle(route, func(w http.ResponseWriter, r *http.Request) {
		var (
			in  In
			out Out
		)
		c := &call{Context: r.Context(), w: w, r: r, began: a.Ledger.Position()}
		err := a.admit(c, open)
		if err == nil {
			err = web.Decode(w, r, &in)
		}
		if err == nil {
			out, err = handle(c, in)
		}
		switch file, isFile := any(out).(streamed); {
		case err != nil:
			web.Fail(w, r, a.Logger, err)
		case isFile:
			a.send(c, file.asDownload())
		case status == http.StatusNoContent:
			w.WriteHeader(status)
		default:
			web.JSON(w, status, out)
		}
	})
}

// oneAsk would clash in a [http.ServeMux] with such as /{id}/events, so it is mounted as a wider pattern that gives way to those.
const oneAsk = "GET " + sessions + "/asks/{id}"

func (a *api) handle(route string, handler http.HandlerFunc) {
	if route != oneAsk {
		a.mux.Handle(route, handler)
		return
	}
	a.mux.HandleFunc("GET "+sessions+"/{asks}/{id}", func(w http.ResponseWriter, r *http.Request) {
		if r.PathValue("asks") != "asks" {
			web.NotFound(w, r)
			return
		}
		handler(w, r)
	})
}

func (a *api) admit(c *call, open audience) (err error) {
	if err := web.SameOrigin(a.origins, c.r); err != nil || open == anyone {
		return err
	}
	if c.signedIn, err = a.Methods.Identify(c.r); err != nil {
		return err
	}
	budget.Authenticated(c, c.signedIn.User)
	c.who = a.Policy.WithGroups(c.signedIn)
	if open == signedInDespiteDamage {
		return nil
	}
	if err := a.Ledger.Damaged(); err != nil || open == signedIn {
		return err
	}
	return a.requireAdmin(c)
}

func (a *api) caller(c *call) events.Caller {
	return events.Caller{Method: c.who.Method, Groups: c.who.Groups, ClientIP: a.Proxies.Client(c.r).String()}
}

// append goes on when the caller hangs up: a revoke that was sent should not depend on the connection.
func (a *api) append(c *call, subject events.Subject, decide ledger.Decision) error {
	return a.Ledger.Append(context.WithoutCancel(c), a.Signer, subject, c.who.User, decide)
}

func (a *api) requireAdmin(c *call) error {
	if len(a.Policy.Admins) == 0 {
		return refusal.New(refusal.Forbidden, "this requires an admin, and policy.admins names no group")
	}
	if !c.who.In(a.Policy.Admins) {
		return refusal.New(refusal.Forbidden, "this requires one of the groups %s", strings.Join(a.Policy.Admins, ", "))
	}
	return nil
}
