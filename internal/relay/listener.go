package relay

import (
	"context"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/breakglass/breakglass/internal/base/balancer"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/base/wait"
)

// loginTimeout is how long a client may take to show a token.
const loginTimeout = 10 * time.Second

// A listener accepts the clients of one address, and counts those with no open [Conn] as unauthenticated.
type listener struct {
	*Server
	socket net.Listener
	roster atomic.Pointer[roster]
	// accepting ends when the address has no target left, or the gate begins to stop.
	accepting     context.Context
	stopAccepting context.CancelFunc

	mu      sync.Mutex
	clients map[*Client]bool
}

func (s *Server) newListener(socket net.Listener, first *roster) *listener {
	l := &listener{Server: s, clients: map[*Client]bool{}}
	l.roster.Store(first)
	l.accepting, l.stopAccepting = context.WithCancel(s.serving)
	l.socket = balancer.Listen(socket, s.Budget.Connections, func() setting.Networks { return l.roster.Load().targets[0].ProxyProtocol })
	return l
}

// close frees the address at once. Open connections go on.
func (l *listener) close() {
	l.stopAccepting()
	l.socket.Close()
}

func (l *listener) run() {
	var serving sync.WaitGroup
	defer serving.Wait()
	defer l.closeUnauthenticated()
	defer CloseWhenDone(l.accepting, l.socket)()
	for l.accepting.Err() == nil {
		socket, err := l.socket.Accept()
		if err == nil {
			serving.Go(l.newClient(socket).serve)
		} else if wait.For(l.accepting, 100*time.Millisecond) { // such as with no file descriptor left
			l.Logger.Warn("a target's address cannot take a connection", "address", l.socket.Addr().String(), "error", err)
		}
	}
}

func (l *listener) newClient(socket net.Conn) *Client {
	peer, _ := netip.ParseAddrPort(socket.RemoteAddr().String()) // it is TCP
	c := &Client{Conn: socket, listener: l, arrivedAt: l.roster.Load(), from: peer.Addr().Unmap(), id: ulid.Make().String(), conns: map[*Conn]bool{}}
	_ = socket.SetDeadline(time.Now().Add(loginTimeout)) // it fails only if closed
	c.seat = l.Budget.Connections.NewSeat(c.from, 1, func() { c.Close() })
	c.seat.Take()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.clients[c] = true
	return c
}

func (l *listener) attach(c *Client, conn *Conn) {
	conn.counted.Inc()
	l.mu.Lock()
	defer l.mu.Unlock()
	c.conns[conn] = true
	c.seat.Leave()
}

// detach counts a client with no other Conn as unauthenticated again. That bounds the HTTP connections which are
// kept alive between requests, and count against no grant.
func (l *listener) detach(c *Client, conn *Conn) {
	conn.counted.Dec()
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
