package relay

import (
	"context"
	"net"
	"time"
)

// DialTimeout is how long an upstream may take to accept a connection, and to let the gate log in.
const DialTimeout = 10 * time.Second

// A Dialer is the only way by which a protocol reaches its upstream. The zero value connects directly.
type Dialer struct {
	// Via is a jump host, or nil.
	Via Jump
}

// A Jump connects to an upstream on the gate's behalf, and looks up its name. Each of its errors is a [JumpError].
type Jump interface {
	DialContext(ctx context.Context, network, address string) (net.Conn, error)
}

// A JumpError says why a connection could not be made through a jump host. It names that host, and holds no secret.
type JumpError string

func (e JumpError) Error() string { return string(e) }

// DialContext is like [net.Dialer.DialContext].
func (d Dialer) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, DialTimeout)
	defer cancel()
	if d.Via != nil {
		return d.Via.DialContext(ctx, network, address)
	}
	return new(net.Dialer).DialContext(ctx, network, address)
}
