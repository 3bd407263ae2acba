package relaytest

import (
	"net"
	"net/netip"
	"sync"
)

// A Listener is a [net.Listener] in memory, which works under testing/synctest.
type Listener struct {
	conns   chan net.Conn
	closed  chan struct{}
	closing sync.Once
}

// NewListener returns one that is open.
func NewListener() *Listener {
	return &Listener{conns: make(chan net.Conn), closed: make(chan struct{})}
}

// Dial connects from an IP address, and returns the client's end.
func (l *Listener) Dial(from string) net.Conn {
	client, server := net.Pipe()
	l.conns <- peer{server, net.TCPAddrFromAddrPort(netip.AddrPortFrom(netip.MustParseAddr(from), 1024))}
	return client
}

type peer struct {
	net.Conn
	address net.Addr
}

func (p peer) RemoteAddr() net.Addr { return p.address }

// Accept implements [net.Listener].
func (l *Listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

// Close implements [net.Listener].
func (l *Listener) Close() error {
	l.closing.Do(func() { close(l.closed) })
	return nil
}

// Addr implements [net.Listener].
func (*Listener) Addr() net.Addr { return new(net.TCPAddr) }
