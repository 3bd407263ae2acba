package kubernetes

import (
	"cmp"
	"net/http"
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/relay/proxy"
)

// The names under which a cluster knows a grant. The prefix keeps a person or a role from passing for one of its own, such as system:masters.
const (
	prefix        = "breakglass:"
	sessionExtra  = "breakglass-session"
	incidentExtra = "breakglass-incident"
)

type cluster struct {
	*Config
	name string

	mu     sync.Mutex
	access access
}

// A call is one request on its way to the cluster.
type call struct {
	*proxy.Exchange
	request
	cluster *cluster
	access  access
}

func (k *cluster) serve(x *proxy.Exchange) {
	c := &call{Exchange: x, request: parse(x.R.Method, x.R.URL), cluster: k, access: k.currentAccess()}
	if err := c.relay(); err != nil {
		c.refuse(err)
	}
}

func (c *call) relay() error {
	c.PrivateQuery = c.runsInContainer() || c.subresource == "proxy" // it may hold a command line
	if c.badQuery == nil && c.subresource != "proxy" {               // behind a proxy, the query is the pod's own to read
		c.R.URL.RawQuery = c.query.Encode() // so that the cluster cannot read in it what the gate did not
	}
	refused := c.SetUpstream(c.access.upstream, c.access.upstream.Host)
	if refused == nil {
		c.Action.Summary = c.summary()
	}
	c.Action.Write = !c.onlyReads()
	if c.runsInContainer() {
		c.Action.Class = c.processClass()
	}
	if err := c.Open(c.token(), cmp.Or(refused, c.checkAllowed())); err != nil {
		return err
	}
	if c.runsInContainer() {
		return c.runInContainer()
	}
	content, err := c.content()
	if err != nil {
		return err
	}
	permit, err := c.Authorize(content)
	if err != nil {
		return err
	}
	return c.Forward(permit, c.route())
}

func (c *call) token() string {
	if scheme, token, _ := strings.Cut(strings.TrimSpace(c.R.Header.Get("Authorization")), " "); strings.EqualFold(scheme, "bearer") {
		return strings.TrimSpace(token)
	}
	return proxy.SubprotocolToken(c.R.Header)
}

// isOneWay reports whether an upgrade carries nothing from the client that the server would act on.
func (c *call) isOneWay() bool {
	return c.Upgrade() == proxy.WebSocket && ((c.verb == "watch" && c.subresource == "") || c.isPod("log"))
}

func (c *call) onlyReads() bool {
	opensChannel := c.runsInContainer() || (c.Upgrade() != "" && !c.isOneWay())
	return !opensChannel && (c.isQuestion() || (c.Asked().HasReadMethod() && c.R.ContentLength == 0))
}

func (c *call) checkAllowed() error {
	forbid := func(words string) error { return refusal.New(refusal.Forbidden, "%s", words) }
	for name := range c.R.Header {
		if strings.HasPrefix(web.LooseHeaderName(name), "impersonate-") {
			return forbid("a client may not impersonate (" + text.Line(name, 64) + "): through the gate you act as the grantee, with the grant's roles")
		}
	}
	asked := c.R.URL.Path
	switch {
	case asked != path.Clean(asked) && asked != path.Clean(asked)+"/":
		return forbid("the path has a part that is empty or only dots, so the cluster might interpret it differently from the gate")
	case c.badQuery != nil && c.subresource != "proxy":
		return refusal.New(refusal.Unrecordable, "the request cannot be recorded, since its query is malformed or has too many parts")
	case c.runsInContainer() && c.R.ContentLength != 0:
		return forbid("exec and attach take no body")
	case c.runsInContainer() && len(c.streamProtocols()) == 0:
		return forbid("exec and attach are recorded, which requires a WebSocket, and this client did not use one. " +
			"Use kubectl 1.30 or later, and leave KUBECTL_REMOTE_COMMAND_WEBSOCKETS unset")
	case c.runsInContainer():
		return nil
	case c.group == "" && c.resource == "nodes" && c.subresource == "proxy" && !c.onlyReads():
		return forbid("a node's proxy can run commands that the gate could not record, so only reads pass; use kubectl exec")
	case !c.cluster.PortForward && (c.isPod("portforward") || (c.Upgrade() != "" && !c.isOneWay())):
		return forbid("what passes through a port-forward cannot be recorded, and the target " + c.cluster.name + " does not have port_forward = true")
	}
	return nil
}

// passedHeaders are all that a cluster gets of a client's. Some front proxies and webhooks would take others as a credential.
var passedHeaders = []string{
	"Accept", "Accept-Encoding", "Content-Type", "If-None-Match", "User-Agent", "Kubectl-Command", "Kubectl-Session",
	"Connection", "Upgrade", "Sec-Websocket-Key", "Sec-Websocket-Version", "X-Stream-Protocol-Version",
}

func (c *call) route() proxy.Route {
	return proxy.Route{Transport: c.access.transports.For(c.isStream()), Rewrite: c.impersonate, Inspect: c.inspect}
}

func (c *call) impersonate(h http.Header) {
	offered := proxy.Subprotocols(h)
	for name, values := range h {
		if !slices.Contains(passedHeaders, name) || slices.ContainsFunc(values, proxy.HoldsToken) {
			delete(h, name)
		}
	}
	proxy.SetSubprotocols(h, offered)
	c.access.authorise(h)
	granted := c.Conn.Grant
	h.Set("Impersonate-User", prefix+granted.Grantee)
	for _, role := range granted.Roles {
		h.Add("Impersonate-Group", prefix+role)
	}
	h.Set("Impersonate-Extra-"+sessionExtra, granted.ID)
	h.Set("Impersonate-Extra-"+incidentExtra, text.Line(granted.IncidentRef, 1000))
	h.Set("Audit-Id", c.Action.RequestID)
	h.Set("X-Forwarded-For", c.From.String())
}

func (a account) authorise(h http.Header) {
	if a.token != "" {
		h.Set("Authorization", "Bearer "+a.token)
	}
}

var errAccountRefused = refusal.New(refusal.BadGateway, "the cluster does not accept the gate's own credential; the operator must renew it")

func (c *call) inspect(res *http.Response) error {
	// Passed on, it would have the holder doubt their own token. Behind a proxy it may be a pod's own answer.
	if res.StatusCode == http.StatusUnauthorized && c.subresource != "proxy" {
		return errAccountRefused
	}
	isJSON := strings.HasPrefix(res.Header.Get("Content-Type"), "application/json") && res.Header.Get("Content-Encoding") == ""
	if c.verb == "watch" && res.StatusCode == http.StatusOK && isJSON {
		res.Body = &watchEvents{ReadCloser: res.Body, call: c}
	}
	return nil
}
