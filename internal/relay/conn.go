package relay

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
)

const (
	// MaxLogWait is how long a connection outlasts a silent log, which is long enough for an election.
	MaxLogWait = 30 * time.Second
	warnAfter  = 1500 * time.Millisecond
	// MaxPath is how many bytes of an action's path the log keeps.
	MaxPath = 16 << 10
)

var errLogWaitExceeded = fmt.Errorf("%w. It has been silent for %v", ErrLogUnavailable, MaxLogWait)

// A Conn is a visitor whose token was good. It lasts no longer than that token works.
type Conn struct {
	TokenRef
	ID string
	// Grant is the session as it stood when the connection began.
	Grant grant.Session
	// OnLogWait, if set, is called when something has waited a while for the log.
	OnLogWait func()

	listener *listener
	client   *Client
	// authorizedOnce is set once its first use is allowed. Until then a silent log means a refusal, and no wait.
	authorizedOnce atomic.Bool
	token          string
	// base is what all of its uses share, and opened is where the first stands.
	base   events.Use
	opened UseRef
	ctx    context.Context
	end    context.CancelCauseFunc
}

func (v *Client) use(host string) events.Use {
	l := v.listener
	return events.Use{
		Scope: string(l.Scope), Target: string(l.Name), ConnectionID: v.id, RequestID: "0",
		Method: events.MethodConnect, Host: host, ClientIP: v.from.String(),
	}
}

// Refuse turns a visitor down for the refusal why, on record if the token is a real one. It returns what to tell them.
func (v *Client) Refuse(token, host string, why error) error {
	return v.listener.Gate.Refuse(v.listener.serving, token, v.use(host), why)
}

// Admit records that a visitor connects to host, and judges that. The caller must close the connection.
func (v *Client) Admit(token, host string) (*Conn, error) {
	l, use := v.listener, v.use(host)
	use.ConnectionID = ulid.Make().String() // each try of a client's has its own
	pass, place, err := l.Gate.Decide(l.serving, token, use, Attachment{})
	if err != nil {
		return nil, err
	}
	c := &Conn{TokenRef: pass, ID: use.ConnectionID, listener: l, client: v, token: token, base: use, opened: place}
	c.authorizedOnce.Store(true)
	if err := c.begin(l.serving); err != nil {
		c.recordEnd(err)
		return nil, err
	}
	_ = v.SetDeadline(time.Time{}) // it fails only if closed, which the protocol finds
	return c, nil
}

// begin puts c under the watch. Its visitor is no stranger until [Conn.Release].
func (c *Conn) begin(parent context.Context) error {
	l := c.listener
	c.Grant = l.Gate.Grant(c.TokenRef)
	c.ctx, c.end = context.WithCancelCause(parent)
	if err := l.add(c); err != nil {
		c.end(err)
		return err
	}
	l.open.Inc()
	l.markAuthenticated(c.client)
	return nil
}

// Release ends the connection of a request.
func (c *Conn) Release() {
	c.unregister(nil)
	c.listener.markUnauthenticated(c.client)
}

func (c *Conn) unregister(why error) {
	c.end(why)
	c.listener.remove(c)
	c.listener.open.Dec()
}

// Context ends when the connection must, and its cause says why.
func (c *Conn) Context() context.Context { return c.ctx }

// End ends the connection's context, unless something already has.
func (c *Conn) End(why error) { c.end(why) }

// HasEnded reports whether its context has ended. It does not wait for the watch to come round to this connection.
func (c *Conn) HasEnded() bool {
	if why := cmp.Or(context.Cause(c.listener.serving), c.listener.Gate.CheckCached(c.TokenRef)); why != nil {
		c.end(why)
	}
	return c.ctx.Err() != nil
}

// ReportNotStopped has ops told that work which the connection began may still be running. The error must hold no secret.
func (c *Conn) ReportNotStopped(why error) {
	c.listener.Gate.ReportNotStopped(c.TokenRef, c.base.Target, why)
}

// An EndReason is why a connection ended, in words that hold nothing of the user's, since they go into the log.
type EndReason string

func (e EndReason) Error() string { return string(e) }

// ReasonText returns the words for the log that say why something ended.
func ReasonText(why error) string {
	ending, _ := errors.AsType[EndReason](why)
	switch code := refusal.CodeOf(why); {
	case code != "":
		return string(code)
	case ending != "":
		return string(ending)
	case errors.Is(why, ErrStopping):
		return "the gate stopped"
	case errors.Is(why, ErrLogUnavailable):
		return string(refusal.Unavailable)
	}
	return "failed"
}

// Close records why an admitted connection ended, as the result of its first use.
func (c *Conn) Close(why error) {
	c.unregister(why)
	c.recordEnd(context.Cause(c.ctx))
}

func (c *Conn) recordEnd(why error) {
	l := c.listener
	ended := Attachment{Results: []events.UseResult{c.result(c.opened, "ended: "+ReasonText(why))}}
	if err := c.retryWhileUnavailable(l.serving, func() error { return l.Gate.Store(c.TokenRef, ended) }); err != nil {
		l.Logger.Warn("the end of a connection is not on record yet", "session", c.Session, "connection", c.ID, "error", err)
		l.results.add(c.TokenRef, ended.Results...)
	}
}

// An Action is something that a client asks of its target. Path and Summary must hold nothing that may not be kept for good.
type Action struct {
	RequestID, Method, Path, Summary string
	Write                            bool
}

func (c *Conn) use(a Action) events.Use {
	use := c.base
	use.RequestID, use.Method, use.Path, use.Summary, use.Write = a.RequestID, a.Method, a.Path, a.Summary, a.Write
	return use
}

// Refuse records that an action is turned down for the refusal why, and returns what to tell the client.
func (c *Conn) Refuse(a Action, why error) error {
	return c.listener.Gate.Refuse(c.ctx, c.token, c.use(a), why)
}

// CheckFresh gives leave to pass on input that has arrived and is no use of its own. It waits while the log is silent.
func (c *Conn) CheckFresh() error {
	return c.warnIfSlow(func() error {
		return c.retryWhileUnavailable(c.ctx, func() error { return c.listener.Gate.CheckFresh(c.ctx, c.TokenRef) })
	})
}

func (c *Conn) warnIfSlow(do func() error) error {
	if c.OnLogWait != nil {
		defer time.AfterFunc(warnAfter, c.OnLogWait).Stop()
	}
	return do()
}

// retryWhileUnavailable tries at least once, and again whenever a silent log answers a read. Writing to it blindly would leave a trail of copies.
func (c *Conn) retryWhileUnavailable(ctx context.Context, try func() error) error {
	began, keeper := time.Now(), c.listener.Gate
	for err := try(); ; {
		switch {
		case !errors.Is(err, ErrLogUnavailable) || !c.authorizedOnce.Load():
			return err
		case max(time.Since(began), keeper.UnavailableFor()) > MaxLogWait:
			return errLogWaitExceeded
		case !wait.For(ctx, 200*time.Millisecond):
			return context.Cause(ctx)
		}
		if !errors.Is(keeper.CheckFresh(ctx, c.TokenRef), ErrLogUnavailable) {
			err = try()
		}
	}
}
