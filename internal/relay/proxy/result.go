package proxy

import (
	"cmp"
	"net/http"
	"strconv"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/relay"
)

// Answered is the result of a request that the upstream answered with a status code.
func Answered(code int) relay.Result {
	if code >= http.StatusBadRequest {
		return relay.Result{Status: events.ResultFailed, Text: strconv.Itoa(code)}
	}
	return relay.Result{Status: events.ResultOK, Text: strconv.Itoa(code)}
}

// Problem returns what the client is told of err, and makes that the request's result.
func (x *Exchange) Problem(err error) *client.Problem {
	x.SetResult(relay.Cut(err))
	if refusal.CodeOf(err) == "" {
		err = refusal.New(refusal.Unavailable, "%v", err)
	}
	p := web.Problem(err)
	if code := refusal.CodeOf(err); code == refusal.BadGateway || code == refusal.GatewayTimeout {
		x.result = relay.Result{Status: events.ResultFailed, Text: strconv.Itoa(p.Status) + " " + p.Code}
		if x.mayHaveActed {
			x.result.Status = events.ResultUnknown
		}
	}
	return p
}

// SetResult says how a request ended, where its status code does not.
func (x *Exchange) SetResult(result relay.Result) { x.result, x.complete = result, true }

// recordResult leaves a request that a panic ended before any answer to [relay.Conn.Close].
func (x *Exchange) recordResult() {
	result := x.result
	if x.Finish == nil || result.Text == "" {
		return
	}
	if !x.complete {
		cut := relay.Cut(cmp.Or(x.Ended(), error(ErrUpstreamBroke)))
		result = relay.Result{Status: cut.Status, Text: result.Text + "; " + cut.Text}
	}
	x.Finish(result)
}
