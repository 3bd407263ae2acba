package relay

import (
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/oklog/ulid/v2"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/breakglass/breakglass/internal/base/wait"
)

// loginTimeout is how long a client may take to show a token.
const loginTimeout = 10 * time.Second

// A listener accepts one target's clients, and counts those with no open [Conn] as unauthenticated.
type listener struct {
	*server
	Target
	open   prometheus.Gauge
	panics prometheus.Counter

	mu      sync.Mutex
	clients map[*Client]bool
}

func (l *listener) run() {
	var serving sync.WaitGroup
	defer serving.Wait()
	defer l.closeUnauthenticated()
	defer CloseWhenDone(l.serving, l.Listener)()
	for l.serving.Err() == nil {
		socket, err := l.Listener.Accept()
		if err == nil {
			serving.Go(l.newClient(socket).serve)
		} else if wait.For(l.serving, 100*time.Millisecond) { // such as with no file descriptor left
			l.Logger.Warn("a target cannot take a connection", "target", l.Name, "error", err)
		}
	}
}

func (l *listener) newClient(socket net.Conn) *Client {
	peer, _ := netip.ParseAddrPort(socket.RemoteAddr().String()) // it is TCP
	c := &Client{Conn: socket, listener: l, from: peer.Addr().Unmap(), id: ulid.Make().String(), conns: map[*Conn]bool{}}
	_ = socket.SetDeadline(time.Now().Add(loginTimeout)) // it fails only if closed
	c.seat = l.Budget.Connections.NewSeat(c.from, 1, func() { c.Close() })
	c.seat.Take()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.clients[c] = true
	return c
}

func (l *listener) attach(c *Client, conn *Conn) {
	l.open.Inc()
	l.mu.Lock()
	defer l.mu.Unlock()
	c.conns[conn] = true
	c.seat.Leave()
}

// detach counts a client with no other Conn as unauthenticated again. That bounds the HTTP connections which are
// kept alive between requests, and count against no grant.
func (l *listener) detach(c *Client, conn *Conn) {
	l.open.Dec()
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(c.conns, conn)
	if len(c.conns) == 0 {
		c.seat.Take()
	}
}

func (l *listener) connsOf(c *Client) []*Conn {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Collect(maps.Keys(c.conns))
}

func (l *listener) forget(c *Client) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.clients, c)
	c.seat.Leave()
}

func (l *listener) closeUnauthenticated() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for c := range l.clients {
		if len(c.conns) == 0 {
			c.Close()
		}
	}
}
