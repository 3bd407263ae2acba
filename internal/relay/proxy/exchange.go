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
	"strconv"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/relay"
)

// Why a request may end early.
const (
	ErrClientLeft    = relay.EndReason("the client left")
	ErrUpstreamBroke = relay.EndReason("the upstream broke off")
)

// smallBody is the most that is read ahead of a use with no recording. What came before its use needs no check of its own.
const smallBody = 64 << 10

// An Exchange is one request and its answer. Its handler calls Aim, Admit, Use and Forward, and answers any error itself.
type Exchange struct {
	W http.ResponseWriter
	R *http.Request
	// Action is what the log is to say of it, and From the client's address.
	Action relay.Action
	From   netip.Addr
	// PrivateQuery keeps the query's values out of the log, whatever the config says.
	PrivateQuery bool
	// Conn is set by Admit. A read that needs no token has none.
	Conn *relay.Conn
	// Finish, if set, stores the result of a request that has a recording. The client does not wait for it.
	Finish func(result string)

	web    relay.Web
	client *clientConn
	ctx    context.Context
	// to and host are what the upstream gets.
	to   *url.URL
	host string
	// body is the request's, if all of it has been read.
	body []byte

	place relay.UseRef
	// result is the status, and complete is set once the answer has ended of itself.
	result   string
	complete bool
}

func (p *Proxy) exchange(c *clientConn, w http.ResponseWriter, r *http.Request) {
	x := &Exchange{W: w, R: r, From: p.env.Web.Proxies.Client(r), web: p.env.Web, client: c, ctx: r.Context()}
	var id [16]byte
	rand.Read(id[:])
	x.Action.RequestID = hex.EncodeToString(id[:])
	defer x.end() // a broken answer is ended by a panic
	p.handle(x)
}

// Admit opens the request's connection. If it is refused, for its token or else for the objection, that is on record.
func (x *Exchange) Admit(token string, objection error) (err error) {
	x.Conn, err = x.client.Open(x.ctx, relay.Request{Action: x.Action, Token: token, Host: x.host, From: x.From, Refusal: objection})
	if err == nil {
		x.ctx = x.Conn.Context()
	}
	return err
}

// Use gives leave to forward a request that has no recording.
func (x *Exchange) Use() (err error) {
	if length := x.R.ContentLength; x.body == nil && length > 0 && length <= smallBody {
		if _, err := x.ReadBody(smallBody); err != nil {
			return err
		}
	}
	x.place, err = x.Conn.Use(x.Action)
	return err
}

// ReadBody takes in the whole body of an admitted request, ahead of its use. If it cannot, the refusal is on record.
func (x *Exchange) ReadBody(limit int64) ([]byte, error) {
	tooLarge := func() error {
		return x.Conn.Refuse(x.Action, refusal.New(refusal.Unrecordable, "the request cannot be recorded, since its body is over %d MiB", limit>>20))
	}
	if x.R.ContentLength > limit {
		return nil, tooLarge()
	}
	wasCut := x.cutWhenEnded()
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

// cutWhenEnded frees whatever waits for the client, once the request is ended. The function that it returns stops that, and says whether it happened.
func (x *Exchange) cutWhenEnded() (wasCut func() bool) {
	done := make(chan struct{})
	stop := context.AfterFunc(x.ctx, func() {
		defer close(done)
		control := http.NewResponseController(x.W)
		_ = control.SetReadDeadline(time.Now()) // each fails only if the client has gone
		_ = control.SetWriteDeadline(time.Now().Add(gracePeriod))
	})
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
		return ErrClientLeft
	}
	return why
}

// checkFresh gives leave to pass on what has arrived. If it does not, the request has been ended.
func (x *Exchange) checkFresh() error {
	if x.Conn != nil && x.ctx.Err() == nil {
		if err := x.Conn.CheckFresh(); err != nil {
			x.Conn.End(err)
		}
	}
	return x.Ended()
}

// Problem returns what the client is told of err, and makes that the request's result.
func (x *Exchange) Problem(err error) *client.Problem {
	if refusal.CodeOf(err) == "" {
		x.result = "cut: " + relay.ReasonText(err)
		err = refusal.New(refusal.Unavailable, "%v", err)
	}
	p := web.Problem(err)
	switch code := refusal.CodeOf(err); {
	case code == refusal.BadGateway || code == refusal.GatewayTimeout:
		x.result = strconv.Itoa(p.Status) + " " + p.Code
	case x.result == "":
		x.result = "cut: " + p.Code
	}
	x.complete = true
	return p
}

// SetResult says how a request ended whose answer was no plain one.
func (x *Exchange) SetResult(result string) { x.result, x.complete = result, true }

func (x *Exchange) end() {
	if x.Conn == nil {
		return
	}
	result := x.result
	if !x.complete {
		result += "; cut: " + relay.ReasonText(cmp.Or(x.Ended(), error(ErrUpstreamBroke)))
	}
	x.Conn.Release()
	switch {
	case x.Finish != nil:
		x.client.work.Go(func() { x.Finish(result) })
	case x.place.Seq != 0:
		x.Conn.Result(x.place, result)
	}
}
