// Package balancer learns a client's address from the PROXY protocol header that a load balancer sends before the client's bytes.
package balancer

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/pires/go-proxyproto"

	"github.com/breakglass/breakglass/internal/base/budget"
	"github.com/breakglass/breakglass/internal/base/setting"
)

// headerTimeout is how long a balancer may take to send its header.
const headerTimeout = 5 * time.Second

// Listen returns a listener that requires a header from the peers among balancers, and accepts any other peer as it is.
// A connection with a missing or broken header is closed in silence, since a health check makes one.
// While its header is awaited, a connection takes a seat in crowd, and holds up no other.
func Listen(inner net.Listener, crowd *budget.Crowd, balancers func() setting.Networks) net.Listener {
	l := &listener{Listener: inner, crowd: crowd, balancers: balancers, accepted: make(chan accepted), closed: make(chan struct{})}
	go l.keepAccepting()
	return l
}

type listener struct {
	net.Listener
	crowd     *budget.Crowd
	balancers func() setting.Networks
	accepted  chan accepted
	closed    chan struct{}
	closing   sync.Once
}

type accepted struct {
	conn net.Conn
	err  error
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case a := <-l.accepted:
		return a.conn, a.err
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	l.closing.Do(func() { close(l.closed) })
	return l.Listener.Close()
}

func (l *listener) keepAccepting() {
	for isOpen := true; isOpen; {
		conn, err := l.Listener.Accept()
		if err == nil && l.balancers().Contain(peerOf(conn)) {
			go l.admit(conn)
		} else {
			isOpen = l.deliver(accepted{conn, err}) && !errors.Is(err, net.ErrClosed)
		}
	}
	l.Close()
}

func (l *listener) deliver(a accepted) (isOpen bool) {
	select {
	case l.accepted <- a:
		return true
	case <-l.closed:
		if a.conn != nil {
			a.conn.Close()
		}
		return false
	}
}

func peerOf(conn net.Conn) netip.Addr {
	peer, _ := netip.ParseAddrPort(conn.RemoteAddr().String()) // it is TCP
	return peer.Addr().Unmap().WithZone("")
}

func (l *listener) admit(socket net.Conn) {
	seat := l.crowd.NewSeat(peerOf(socket), 1, func() { socket.Close() })
	seat.Take()
	conn, err := readHeader(socket)
	seat.Leave()
	if err != nil {
		socket.Close()
		return
	}
	l.deliver(accepted{conn: conn})
}

func readHeader(socket net.Conn) (net.Conn, error) {
	_ = socket.SetReadDeadline(time.Now().Add(headerTimeout)) // it fails only if closed
	in := bufio.NewReader(socket)
	header, err := proxyproto.Read(in)
	if err != nil {
		return nil, err
	}
	early, _ := in.Peek(in.Buffered()) // they are there
	conn := &balanced{socket, io.MultiReader(bytes.NewReader(early), socket), socket.RemoteAddr()}
	// A balancer's own health check names no client.
	if client, _, isTCP := header.TCPAddrs(); isTCP && header.Command.IsProxy() {
		conn.client = client
	}
	return conn, socket.SetReadDeadline(time.Time{})
}

// A balanced connection is one whose header has been read.
type balanced struct {
	net.Conn
	rest   io.Reader
	client net.Addr
}

func (c *balanced) Read(b []byte) (int, error) { return c.rest.Read(b) }

func (c *balanced) RemoteAddr() net.Addr { return c.client }

// CloseWrite lets a server end its answer without discarding it.
func (c *balanced) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}
