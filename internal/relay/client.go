package relay

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/budget"
	"github.com/breakglass/breakglass/internal/base/refusal"
)

// A Client is a network connection to a target's address. It starts with a deadline of 10 s, in which to show a token.
// Its protocol lifts that.
type Client struct {
	net.Conn
	listener *listener
	// arrivedAt is the roster when it connected. The protocol of that one's first target serves it.
	arrivedAt *roster
	from      netip.Addr
	id        string
	seat      *budget.Seat
	// conns are those that are open. They are guarded by the listener's lock.
	conns map[*Conn]bool
}

// Context ends when the gate begins to stop.
func (c *Client) Context() context.Context { return c.listener.serving }

// Supervisor is for work that may have no [Conn]. It calls end after a panic.
func (c *Client) Supervisor(end context.CancelCauseFunc) Supervisor {
	return Supervisor{c, c.arrivedAt.targets[0], end}
}

// A Request is what a client shows in order to open a [Conn].
type Request struct {
	// Action is what the record says was asked for, if the request is refused.
	Action
	// Target is what [Choose] returned. A protocol whose targets share no address leaves it nil.
	Target      *Target
	Token, Host string
	// From is the client's address, where a proxy names it. The default is the address of the socket's peer.
	From netip.Addr
	// Refusal is the protocol's own reason to refuse the request, if it has one.
	Refusal error
}

// Open checks a token, and returns a connection that lasts no longer than the token works, or than ctx.
// It allows nothing: that takes [Conn.Authorize]. A refusal is recorded if the token is a real one.
func (c *Client) Open(ctx context.Context, r Request) (*Conn, error) {
	l, t := c.listener, cmp.Or(r.Target, c.arrivedAt.targets[0])
	ref, err := l.Gate.Authenticate(ctx, r.Token, string(t.Scope))
	if ref.Number == 0 {
		return nil, err
	}
	conn := &Conn{TokenRef: ref, ID: c.id, listener: l, target: t, token: r.Token, memory: l.Budget.ForGrant(ref.Session), shared: events.Use{
		Scope: string(t.Scope), Target: string(t.Name), ConnectionID: c.id, Host: r.Host, ClientIP: cmp.Or(r.From, c.from).String(),
	}}
	err = cmp.Or(err, r.Refusal)
	if err == nil {
		err = conn.register(ctx, c)
	}
	switch {
	case errors.Is(err, ErrStopping):
		return nil, err
	case err != nil:
		return nil, l.Gate.Refuse(ctx, r.Token, conn.useOf(r.Action), err)
	}
	return conn, nil
}

// RefuseUnknown returns what to tell a client that has named no target at this address.
// That is why only if its token works, so that nobody else learns which targets there are.
func (c *Client) RefuseUnknown(ctx context.Context, token string, why error) error {
	_, err := c.listener.Gate.Authenticate(ctx, token, string(c.arrivedAt.targets[0].Scope))
	if err != nil && refusal.CodeOf(err) != refusal.WrongScope {
		return err
	}
	return why
}

// serve runs the protocol, and then closes whatever that left open.
func (c *Client) serve() {
	var why error = ErrClientLeft
	c.Supervisor(func(cause error) { why = cause }).Do(func() { c.arrivedAt.targets[0].Protocol.Serve(c) })
	for _, conn := range c.listener.connsOf(c) {
		conn.Close(why)
	}
	c.listener.forget(c)
	c.Close()
}

// NewSeat is for a protocol in which one connection can have many unauthenticated requests, each of this many bytes.
func (c *Client) NewSeat(bytes int, evict func()) *budget.Seat {
	return c.listener.Budget.Requests.NewSeat(c.from, bytes, evict)
}
