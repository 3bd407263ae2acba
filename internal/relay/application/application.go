package application

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/proxy"
)

type application struct {
	*Config
	relay.Web
	// scheme and publicHost are the parts of its origin.
	scheme, publicHost string
	transports         proxy.Transports
}

func (a *application) serve(x *proxy.Exchange) {
	// The application builds its links from the host, but one with TLS may be known to its own front only by its own name.
	host := a.publicHost
	if a.upstream.Scheme == "https" {
		host = a.upstream.Host
	}
	refused := cmp.Or(x.SetUpstream(a.upstream, host), a.checkEcho(x.R))
	if x.R.URL.Path == web.EnterPath {
		a.enter(x)
		return
	}
	token := cmp.Or(strings.TrimSpace(x.R.Header.Get(client.TokenHeader)), proxy.SubprotocolToken(x.R.Header))
	if token == "" {
		token = a.cookieToken(x.R)
		refused = cmp.Or(refused, a.checkOrigin(x))
	}
	if err := a.relay(x, token, refused); err != nil {
		a.refuse(x, token, err)
	}
}

func (a *application) passesWithoutToken(r web.Asked) bool {
	return (a.ReadsPass && r.IsRead(a.SocketsOnlyRead)) || (a.PreflightPasses && r.IsPreflight())
}

func (a *application) relay(x *proxy.Exchange, token string, refused error) error {
	route := proxy.Route{
		Transport: a.transports.For(strings.Contains(x.R.Header.Get("Accept"), "text/event-stream")),
		Rewrite:   func(h http.Header) { a.rewrite(x, h) }, Inspect: a.inspect,
	}
	switch {
	case token != "":
	case !x.HasTarget() || !a.passesWithoutToken(x.Asked()):
		return refusal.New(refusal.TokenRequired, "This requires emergency access. Ask for it at request_url, and send the token as %s.", client.TokenHeader)
	case refused != nil:
		return refused
	default:
		return x.ForwardPublicRead(route)
	}
	if err := x.Open(token, refused); err != nil {
		return err
	}
	permit, err := x.Authorize(nil)
	if err != nil {
		return err
	}
	return x.Forward(permit, route)
}
