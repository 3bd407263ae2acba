package relay

import (
	"cmp"
	"context"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/budget"
	"github.com/breakglass/breakglass/internal/grant"
)

// A Conn is a client's connection under one token, or on HTTP a single request. It is safe for concurrent use.
type Conn struct {
	TokenRef
	Supervisor
	ID string
	// Grant is the session as it stood when the connection began.
	Grant grant.Session
	// OnLogWait, if set, is called when something has waited a while for the log.
	OnLogWait func()

	listener *listener
	target   *Target
	// counted is its target's gauge of open connections.
	counted prometheus.Gauge
	token   string
	memory  *budget.Holding
	// shared holds the fields that all of its uses have in common.
	shared events.Use
	ctx    context.Context
	// authorizedOnce is set once a use has been allowed. Until then, an unavailable log means a refusal and not a wait.
	authorizedOnce atomic.Bool
	closing        sync.Once

	mu sync.Mutex
	// These are what Close has to deal with. Nothing is added once closed is set.
	stopping   []<-chan struct{}
	upstreams  []io.Closer
	unfinished map[*Permit]bool
	recordings []*Recording
	closed     bool
}

// register has the server watch the connection's token.
func (c *Conn) register(parent context.Context, client *Client) error {
	ctx, end := context.WithCancelCause(parent)
	c.ctx, c.Supervisor, c.Grant = ctx, Supervisor{client, c.target, end}, c.listener.Gate.Grant(c.TokenRef)
	if err := c.listener.add(c); err != nil {
		end(err)
		return err
	}
	c.counted = c.listener.open.WithLabelValues(c.shared.Target)
	c.listener.attach(client, c)
	return nil
}

// ExpiresAt returns the grant's expiry as it stands now. An extension may have moved it since the connection began.
func (c *Conn) ExpiresAt() time.Time { return c.listener.Gate.Grant(c.TokenRef).ExpiresAt }

// NewRedactor returns a redactor for one of the connection's streams. It already knows the connection's own token.
func (c *Conn) NewRedactor() *grant.TokenRedactor {
	redactor := new(grant.TokenRedactor)
	redactor.Learn(c.token)
	return redactor
}

// Context ends when the connection must end, and its cause says why.
func (c *Conn) Context() context.Context { return c.ctx }

// End cancels the connection's context. Only the first reason counts.
func (c *Conn) End(why error) { c.end(why) }

// Err returns why the connection has ended, or nil. Unlike the context, it does not lag behind the gate's cache.
func (c *Conn) Err() error {
	if why := cmp.Or(context.Cause(c.listener.serving), c.listener.Gate.CheckCached(c.TokenRef)); why != nil {
		c.end(why)
	}
	return context.Cause(c.ctx)
}

// CheckCached says why the connection's token has stopped working, even after the connection has ended. It allows nothing.
func (c *Conn) CheckCached() error { return c.listener.Gate.CheckCached(c.TokenRef) }

// freeBytes is what a connection may hold beside its grant's share, so that ordinary work never waits for large work.
const freeBytes = 32 << 10

// Reserve waits until the connection may hold this many bytes of its client's in all. It may refuse instead.
func (c *Conn) Reserve(bytes int) error { return c.memory.Reserve(c.ctx, max(bytes-freeBytes, 0)) }

// Holds says how many bytes of its client's the connection holds now.
func (c *Conn) Holds(bytes int) { c.memory.Set(max(bytes-freeBytes, 0)) }

// KeepAliveInterval is how often a protocol shows that a silent connection is alive. Balancers drop one that is not.
const KeepAliveInterval = 10 * time.Second

// KeepAlive calls send at each [KeepAliveInterval], until the connection ends.
func (c *Conn) KeepAlive(send func()) {
	time.AfterFunc(KeepAliveInterval, c.Guard(func() {
		if c.ctx.Err() == nil {
			send()
			c.KeepAlive(send)
		}
	}))
}

// OnEnd runs stop, on a goroutine of its own, when the connection ends. If stop fails or panics, ops is told
// that work may still be running. [Conn.Close] waits for it.
func (c *Conn) OnEnd(stop func(why error) error) (done <-chan struct{}) {
	finished := make(chan struct{})
	context.AfterFunc(c.ctx, func() {
		defer close(finished)
		var failure error = ErrPanic
		c.Do(func() { failure = stop(context.Cause(c.ctx)) })
		if failure != nil {
			c.ReportNotStopped(failure)
		}
	})
	c.whileOpen(func() { c.stopping = append(c.stopping, finished) })
	return finished
}

// ReportNotStopped has ops told that work which the connection began may still be running.
// The error must hold no secret.
func (c *Conn) ReportNotStopped(why error) {
	c.listener.Gate.ReportNotStopped(c.TokenRef, c.shared.Target, why)
}

// Close ends the connection, closes its upstreams and recordings, and gives a result to each use that has none.
// It does not wait for the log. Do not defer it: after a panic, it would record the wrong reason.
func (c *Conn) Close(why error) {
	c.end(why)
	c.closing.Do(func() {
		c.whileOpen(func() { c.closed = true })
		for _, stopped := range c.stopping {
			<-stopped
		}
		for _, upstream := range c.upstreams {
			c.Do(func() { upstream.Close() })
		}
		permits, recordings := c.leftOpen()
		for _, p := range permits {
			c.Do(func() { p.abandon(context.Cause(c.ctx)) })
		}
		for _, r := range recordings {
			r.Close()
		}
		c.memory.Set(0)
		c.listener.remove(c)
		c.listener.detach(c.client, c)
	})
}

// leftOpen lists the permit of the connection itself last, since its end is the last line of a recording.
func (c *Conn) leftOpen() (permits []*Permit, recordings []*Recording) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for p := range c.unfinished {
		permits = append(permits, p)
	}
	slices.SortFunc(permits, func(a, b *Permit) int { return cmp.Compare(b.ref.Seq, a.ref.Seq) })
	return permits, slices.Clone(c.recordings)
}

// whileOpen makes a change under the lock, and reports false instead if the connection has been closed.
func (c *Conn) whileOpen(change func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return false
	}
	change()
	return true
}
