package proxy

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/budget"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/relay"
)

// ErrUpstreamBroke ends a request whose answer stopped before its end.
const ErrUpstreamBroke relay.EndReason = "the upstream broke off"

// smallBody is the largest body that is read before its request is authorized, which saves a check with the log.
const smallBody = 64 << 10

// An Exchange is one request and its answer. Its handler calls SetUpstream, Open, Authorize and Forward,
// and answers any error itself.
type Exchange struct {
	relay.Supervisor
	W http.ResponseWriter
	R *http.Request
	// Action is what the log is to say of it, and From is the client's address.
	Action relay.Action
	From   netip.Addr
	// PrivateQuery keeps the query's values out of the log, whatever the config says.
	PrivateQuery bool
	// Conn is set by Open. A read that needs no token has none.
	Conn *relay.Conn
	// Finish takes the request's result. Authorize sets it, and so must a handler that authorizes in another way.
	Finish func(relay.Result)

	web relay.Web
	// target is nil if the request's host names none.
	target *relay.Target
	client *clientConn
	ctx    context.Context
	// seat is taken while an HTTP/2 request has shown no token.
	seat *budget.Seat
	// to and host are what the upstream gets.
	to   *url.URL
	host string
	// body is the request's, if all of it has been read.
	body []byte
	// check says whether more may pass in either direction. It is set when the request is forwarded.
	check func() error

	// result is what is known so far, and complete is set once the answer has ended by itself.
	result   relay.Result
	complete bool
	// mayHaveActed is set while the upstream may have the request, and has not refused it.
	mayHaveActed bool
}

func (p *Proxy) exchange(c *clientConn, w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithCancelCause(r.Context())
	defer cancel(nil)
	// Each request chooses anew: one connection may carry several hosts, and may outlast a reload.
	chosen, target := relay.Choose[*Proxy](c.Client, relay.HostOf(r.Host))
	chosen = cmp.Or(chosen, p) // which refuses a request for no target, just as it does any with no good token
	x := &Exchange{
		Supervisor: c.Supervisor(cancel), W: w, R: r, From: chosen.web.Proxies.Client(r), web: chosen.web, target: target, client: c, ctx: ctx,
	}
	var id [16]byte
	rand.Read(id[:])
	x.Action.Class, x.Action.RequestID = events.ClassRequest, hex.EncodeToString(id[:])
	defer x.takeSeat(cancel)()
	answered := false
	x.Do(func() {
		defer recoverAbort()
		chosen.handle(x)
		x.flushWhileSeated()
		answered = true
	})
	x.Do(x.recordResult)
	if x.Conn != nil {
		x.Conn.Close(nil)
	}
	if !answered {
		panic(http.ErrAbortHandler) // so that the client cannot take a part of an answer for the whole
	}
}

// recoverAbort stops the panic by which net/http's handlers break off an answer. That one is no fault.
func recoverAbort() {
	value := recover()
	if err, _ := value.(error); value != nil && !errors.Is(err, http.ErrAbortHandler) {
		panic(value)
	}
}

// HasTarget reports whether the request is for the handler's own target. Otherwise it is for none, and cannot be opened.
func (x *Exchange) HasTarget() bool { return x.target != nil }

// Open checks the request's token. refused is the handler's own reason to refuse it, if it has one.
// A refusal is recorded if the token is a real one.
func (x *Exchange) Open(token string, refused error) (err error) {
	if !x.HasTarget() {
		return x.client.RefuseUnknown(x.ctx, token, refusal.New(refusal.NotFound,
			"there is no target for the host %q at this address; `breakglass targets` lists them", text.Line(x.R.Host, 100)))
	}
	x.Conn, err = x.client.Open(x.ctx, relay.Request{Action: x.Action, Target: x.target, Token: token, Host: x.host, From: x.From, Refusal: refused})
	if err != nil {
		return err
	}
	x.ctx = x.Conn.Context()
	if err := x.reserve(0); err != nil {
		return err
	}
	x.seat.Leave()
	return nil
}

// Authorize records the request, and returns the permit to forward it. content may be nil.
func (x *Exchange) Authorize(content *relay.Content) (*relay.Permit, error) {
	if length := x.R.ContentLength; x.body == nil && length > 0 && length <= smallBody {
		if _, err := x.ReadBody(smallBody); err != nil {
			return nil, err
		}
	}
	permit, err := x.Conn.Authorize(x.Action, content)
	if err != nil {
		return nil, err
	}
	x.Finish = permit.Finish
	return permit, nil
}

// ReadBody reads the whole body, between Open and Authorize. If it cannot, the refusal is recorded.
func (x *Exchange) ReadBody(limit int64) ([]byte, error) {
	tooLarge := func() error {
		return x.Conn.Refuse(x.Action, refusal.New(refusal.Unrecordable, "the request cannot be recorded, since its body is over %d MiB", limit>>20))
	}
	if x.R.ContentLength > limit {
		return nil, tooLarge()
	}
	size := x.R.ContentLength
	if size < 0 {
		size = limit
	}
	if err := x.reserve(int(size)); err != nil {
		return nil, err
	}
	// The write deadline is left alone, since the answer waits until the refusal has been recorded.
	wasCut := x.whenEnded(x.cutInput)
	var body bytes.Buffer
	body.Grow(int(min(max(x.R.ContentLength, 0), smallBody)) + bytes.MinRead)
	_, err := body.ReadFrom(io.LimitReader(x.R.Body, limit+1))
	switch {
	case wasCut() || err != nil:
		x.closeAfterwards()
		return nil, x.Conn.Refuse(x.Action, refusal.New(refusal.Unrecordable, "the request's body broke off"))
	case int64(body.Len()) > limit:
		return nil, tooLarge()
	}
	x.body = body.Bytes()
	return x.body, nil
}

// cutInput frees whatever is reading the request's body.
func (x *Exchange) cutInput() {
	_ = http.NewResponseController(x.W).SetReadDeadline(time.Now()) // it fails only if the client has gone
}

// cutClient frees whatever waits for the client, and leaves it the grace period to take the last of the answer.
func (x *Exchange) cutClient() {
	x.cutInput()
	_ = http.NewResponseController(x.W).SetWriteDeadline(time.Now().Add(gracePeriod)) // likewise
}

// whenEnded calls cut once the request is ended. The function that it returns stops that, and says whether it happened.
func (x *Exchange) whenEnded(cut func()) (wasCut func() bool) {
	done := make(chan struct{})
	stop := context.AfterFunc(x.ctx, x.Guard(func() {
		defer close(done)
		cut()
	}))
	return func() bool {
		if stop() {
			return false
		}
		<-done // the writer must not be touched after its handler has returned
		return true
	}
}

// closeAfterwards is for a connection whose deadlines have passed. In HTTP/2 they are only the request's.
func (x *Exchange) closeAfterwards() {
	if x.R.ProtoMajor == 1 {
		x.W.Header().Set("Connection", "close")
	}
}

// Ended returns why the request has been ended, or nil.
func (x *Exchange) Ended() error {
	why := context.Cause(x.ctx)
	if errors.Is(why, context.Canceled) {
		return relay.ErrClientLeft
	}
	return why
}

// checkFresh says whether what has arrived may be passed on. If it may not, the request has been ended.
func (x *Exchange) checkFresh() error {
	if x.ctx.Err() == nil {
		if err := x.check(); err != nil {
			x.Conn.End(err)
		}
	}
	return x.Ended()
}
