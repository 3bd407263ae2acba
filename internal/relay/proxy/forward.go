package proxy

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httputil"
	"sync"
	"time"

	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/relay"
)

// A Route holds what differs between kinds of target when a request is forwarded.
type Route struct {
	Transport relay.Upstream[*http.Transport]
	// Rewrite takes out what the upstream must not see, and names the person to it. Nothing that the client sent can undo it.
	Rewrite func(http.Header)
	// Inspect sees the upstream's answer first. Its error is returned by Forward.
	Inspect func(*http.Response) error
	// ServeSocket, if set, takes over a WebSocket, whose bytes would otherwise pass unread.
	ServeSocket func(client, upstream *Socket)
}

// Plain returns a reverse proxy with the gate's settings and none of its rules. An answer with no length is flushed at once, and a slow one with a length soon.
func Plain(transport http.RoundTripper) *httputil.ReverseProxy {
	return &httputil.ReverseProxy{Transport: transport, BufferPool: buffers, ErrorLog: discardedLog, FlushInterval: 100 * time.Millisecond}
}

// errSwitched keeps an upgrade from [httputil.ReverseProxy], which could not say to the client why it ends.
var errSwitched = errors.New("the upstream has switched protocols")

// Forward passes on the request, and then the answer. It returns an error only while the client has been sent nothing.
func (x *Exchange) Forward(permit *relay.Permit, route Route) error {
	x.check = permit.CheckFresh
	err := route.Transport.Forward(permit, func(transport *http.Transport) error { return x.forward(transport, route) })
	if errors.Is(err, context.Canceled) {
		return relay.ErrClientLeft
	}
	return err
}

// ForwardPublicRead is [Exchange.Forward] for a read that the config lets pass with no grant, and so with no record.
func (x *Exchange) ForwardPublicRead(route Route) error {
	if !x.HasTarget() || !x.Asked().IsRead(x.web.SocketsOnlyRead) {
		return refusal.New(refusal.TokenRequired, "only a read can pass without a grant")
	}
	x.check = func() error { return nil }
	return x.forward(route.Transport.WithoutPermit(), route)
}

func (x *Exchange) forward(transport http.RoundTripper, route Route) error {
	var (
		failure  error
		switched *http.Response
	)
	proxy := Plain(transport)
	proxy.ErrorHandler = func(_ http.ResponseWriter, _ *http.Request, err error) { failure = err }
	proxy.Rewrite = func(r *httputil.ProxyRequest) {
		x.address(r.Out)
		route.Rewrite(r.Out.Header)
	}
	proxy.ModifyResponse = func(res *http.Response) error {
		switches := res.StatusCode == http.StatusSwitchingProtocols
		if !switches {
			res.Body = &checkedOutput{ReadCloser: res.Body, x: x, checked: time.Now()}
		}
		x.mayHaveActed = res.StatusCode < http.StatusBadRequest
		if err := route.Inspect(res); err != nil {
			return err
		}
		x.result = Answered(res.StatusCode)
		if !switches {
			x.W.Header()["Content-Type"] = nil // or the server would guess one, and might make a page of an upload
			return nil
		}
		switched = new(*res)
		res.Body = http.NoBody // or it would be closed
		return errSwitched
	}
	x.mayHaveActed = true
	wasCut := x.forwardBy(proxy)
	if wasCut {
		x.closeAfterwards()
	}
	switch {
	case switched != nil:
		return x.tunnel(switched, route.ServeSocket)
	case failure != nil:
		x.mayHaveActed = x.mayHaveActed && !failedToConnect(failure)
		return cmp.Or(x.Ended(), Explain(failure))
	}
	x.complete = !wasCut || errors.Is(x.Ended(), relay.ErrClientLeft) // a client may leave as soon as it has it all
	if wasCut && x.R.ProtoMajor == 1 {
		// It is too late for a header to say that the connection closes.
		_ = http.NewResponseController(x.W).Flush()
		panic(http.ErrAbortHandler)
	}
	return nil
}

func (x *Exchange) forwardBy(proxy *httputil.ReverseProxy) (wasCut bool) {
	stop := x.whenEnded(x.cutClient)
	defer func() { wasCut = stop() }()
	if x.body == nil && x.R.ContentLength != 0 {
		// An upstream may answer while the body is still coming. HTTP/2 needs no asking.
		_ = http.NewResponseController(x.W).EnableFullDuplex()
	}
	proxy.ServeHTTP(x.W, x.R.WithContext(x.ctx))
	return false
}

// address makes the outgoing request match the one that was recorded.
func (x *Exchange) address(out *http.Request) {
	out.URL, out.Host, out.Trailer = x.to, x.host, nil
	out.Header.Del("Expect") // the gate has answered it
	if x.Upgrade() == "" {
		out.Header.Del("Upgrade")
		out.Header.Del("Connection")
	}
	switch {
	case out.Body == nil:
	case x.body != nil && len(x.body) == 0:
		out.Body, out.ContentLength, out.TransferEncoding = nil, 0, nil
	case x.body != nil:
		out.Body, out.ContentLength, out.TransferEncoding = io.NopCloser(bytes.NewReader(x.body)), int64(len(x.body)), nil
	default:
		out.Body = x.newCheckedInput(out.Body)
	}
}

func badGateway(format string, args ...any) error {
	return refusal.New(refusal.BadGateway, format, args...)
}

const bufferSize = 64 << 10

type bufferPool struct{ sync.Pool }

var buffers = new(bufferPool)

func (p *bufferPool) Get() []byte {
	if b, ok := p.Pool.Get().(*[bufferSize]byte); ok {
		return b[:]
	}
	return make([]byte, bufferSize)
}

func (p *bufferPool) Put(b []byte) { p.Pool.Put((*[bufferSize]byte)(b)) }
