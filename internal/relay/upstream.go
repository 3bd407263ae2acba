package relay

import (
	"context"
	"io"
)

// An Upstream holds the means to send to a target, such as a socket, and hands it out only against a [Permit].
type Upstream[T any] struct{ held T }

// NewUpstream wraps the means to send to a target. The caller must keep no other reference to it.
func NewUpstream[T any](held T) Upstream[T] { return Upstream[T]{held} }

// Dial logs in to a target under the permit for [Connect]. [Conn.Close] closes what it returns.
// It counts as that permit's first [Upstream.Forward], so whatever is sent under it later waits for a fresh check.
func Dial[T io.Closer](p *Permit, dial func(context.Context) (T, error)) (u Upstream[T], err error) {
	if err := p.check(); err != nil {
		return u, err
	}
	c := p.conn
	held, err := dial(c.ctx)
	if err != nil {
		return u, err
	}
	if !c.whileOpen(func() { c.upstreams = append(c.upstreams, held) }) {
		held.Close()
		return u, context.Cause(c.ctx)
	}
	return NewUpstream(held), nil
}

// Forward calls send if the permit's token still works. A permit's first call must send only what was authorized,
// and costs no further read of the log. Each later call waits for a fresh check, so it may send whatever has arrived.
func (u Upstream[T]) Forward(p *Permit, send func(T) error) error {
	if err := p.check(); err != nil {
		return err
	}
	return send(u.held)
}

// ForwardAll is the first [Upstream.Forward] of each permit from one [Conn.AuthorizeAll].
func (u Upstream[T]) ForwardAll(permits []*Permit, send func(T) error) error {
	return u.Forward(permits[0], func(held T) error {
		for _, p := range permits {
			p.forwarded.Store(true)
		}
		return send(held)
	})
}

// ForwardRecorded is [Upstream.Forward] for later input that must first be stored, as lines, in the use's recording.
func (u Upstream[T]) ForwardRecorded(p *Permit, lines []byte, send func(T) error) error {
	p.forwarded.Store(true)
	if err := p.Record(lines); err != nil {
		return err
	}
	return send(u.held)
}

// WithoutPermit is for reading, for closing, and for what the gate sends on its own account, such as a signal that
// stops a command. The only input from a client that may pass this way is a read which needs no grant.
func (u Upstream[T]) WithoutPermit() T { return u.held }

func (p *Permit) check() error {
	if p.forwarded.Load() {
		return p.CheckFresh()
	}
	if err := p.conn.Err(); err != nil {
		return err
	}
	anotherCameFirst := p.forwarded.Swap(true)
	if anotherCameFirst {
		return p.CheckFresh()
	}
	return nil
}
