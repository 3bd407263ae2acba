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

const (
	// loginTimeout is how long a client may take to show a token.
	loginTimeout       = 10 * time.Second
	maxUnauthenticated = 256
)

// A listener accepts one target's clients, and limits how many of them may be there without a token.
type listener struct {
	*server
	Target
	open   prometheus.Gauge
	panics prometheus.Counter

	mu sync.Mutex
	// unauthenticated are the clients that have no open [Conn], oldest first.
	unauthenticated []*Client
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
	l.mu.Lock()
	defer l.mu.Unlock()
	l.addUnauthenticated(c)
	return c
}

// addUnauthenticated makes room by closing the oldest client of the network that has the most,
// so that a flood from one network keeps nobody else out.
func (l *listener) addUnauthenticated(c *Client) {
	if len(l.unauthenticated) >= maxUnauthenticated {
		i := oldestOfBusiestNetwork(l.unauthenticated)
		l.unauthenticated[i].Close()
		l.unauthenticated = slices.Delete(l.unauthenticated, i, i+1)
	}
	l.unauthenticated = append(l.unauthenticated, c)
}

func oldestOfBusiestNetwork(clients []*Client) (index int) {
	counts := map[netip.Prefix]int{}
	for _, c := range clients {
		counts[c.network()]++
	}
	for i, c := range clients {
		if counts[c.network()] > counts[clients[index].network()] {
			index = i
		}
	}
	return index
}

func (l *listener) attach(c *Client, conn *Conn) {
	l.open.Inc()
	l.mu.Lock()
	defer l.mu.Unlock()
	c.conns[conn] = true
	l.removeUnauthenticated(c)
}

// detach counts a client with no other Conn as unauthenticated again. That bounds the HTTP connections which are
// kept alive between requests, and count against no grant.
func (l *listener) detach(c *Client, conn *Conn) {
	l.open.Dec()
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(c.conns, conn)
	if len(c.conns) == 0 {
		l.addUnauthenticated(c)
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
	l.removeUnauthenticated(c)
}

func (l *listener) removeUnauthenticated(c *Client) {
	l.unauthenticated = slices.DeleteFunc(l.unauthenticated, func(other *Client) bool { return other == c })
}

func (l *listener) closeUnauthenticated() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, c := range l.unauthenticated {
		c.Close()
	}
}
