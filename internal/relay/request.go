package relay

import (
	"context"
	"errors"
	"net/netip"

	"github.com/breakglass/breakglass/events"
)

// A Request is what a client asks for in a protocol where each one shows its token, and connecting is no use.
type Request struct {
	Action
	Token, Host string
	From        netip.Addr
	// Refusal is the protocol's own reason to refuse it, if it has one.
	Refusal error
}

// Open returns a connection that lasts for one request, or records the refusal of one whose token is real. The caller must release it.
// It gives no leave: the request passes only after [Conn.Use] or [Recording.Use], and neither waits for a silent log.
func (v *Client) Open(ctx context.Context, r Request) (*Conn, error) {
	l := v.listener
	c := &Conn{ID: v.id, listener: l, client: v, token: r.Token, base: v.use(r.Host)}
	c.base.ClientIP = r.From.String()
	var err error
	if c.TokenRef, err = l.Gate.Authenticate(ctx, r.Token, string(l.Scope)); c.Number == 0 {
		return nil, err
	}
	if err == nil {
		err = r.Refusal
	}
	if err == nil {
		err = c.begin(ctx)
	}
	switch {
	case errors.Is(err, ErrStopping):
		return nil, err
	case err != nil:
		return nil, l.Gate.Refuse(ctx, r.Token, c.use(r.Action), err)
	}
	return c, nil
}

// Use gives leave to pass on a request that has no content to record.
func (c *Conn) Use(a Action) (UseRef, error) {
	l := c.listener
	owed := l.results.take(c.TokenRef)
	_, place, err := l.Gate.Decide(c.ctx, c.token, c.use(a), Attachment{Results: owed})
	if err != nil {
		l.results.add(c.TokenRef, owed...)
		return place, err
	}
	c.authorizedOnce.Store(true)
	return place, nil
}

// Result adds to the log what came of a [Conn.Use]. It is stored a moment later, and must hold nothing of the user's.
func (c *Conn) Result(p UseRef, result string) {
	c.listener.results.add(c.TokenRef, c.result(p, result))
}

func (c *Conn) result(p UseRef, result string) events.UseResult {
	return events.UseResult{Session: c.Session, Seq: p.Seq, Index: p.Index, Result: result}
}
