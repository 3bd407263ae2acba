package relay

import (
	"context"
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
	// loginTimeout is how long a stranger may take to show a token.
	loginTimeout       = 10 * time.Second
	maxUnauthenticated = 256
)

type listener struct {
	*server
	Target
	open    prometheus.Gauge
	results resultQueue

	mu sync.Mutex
	// unauthenticated are the visitors who have nothing open with a good token, oldest first.
	unauthenticated []*Client
}

// A Client is a client that has just connected. It is cut off unless it is admitted within a few seconds.
type Client struct {
	net.Conn
	listener *listener
	from     netip.Addr
	id       string
	// openConns counts its open connections, under the listener's strangersMu.
	openConns int
}

// Context ends when the gate begins to stop.
func (v *Client) Context() context.Context { return v.listener.serving }

func (l *listener) run() {
	var serving sync.WaitGroup
	defer l.storeResults()
	defer serving.Wait()
	serving.Go(l.keepStoringResults)
	defer l.closeUnauthenticated()
	defer context.AfterFunc(l.serving, func() { l.Listener.Close() })()
	for l.serving.Err() == nil {
		conn, err := l.Listener.Accept()
		if err != nil {
			if wait.For(l.serving, 100*time.Millisecond) { // such as with no file descriptor left
				l.Logger.Warn("a target cannot take a connection", "target", l.Name, "error", err)
			}
			continue
		}
		v := l.newClient(conn)
		serving.Go(func() {
			defer conn.Close()
			defer l.forget(v)
			l.Protocol.Serve(v)
		})
	}
}

func (l *listener) newClient(conn net.Conn) *Client {
	peer, _ := netip.ParseAddrPort(conn.RemoteAddr().String()) // it is TCP
	v := &Client{Conn: conn, listener: l, from: peer.Addr().Unmap(), id: ulid.Make().String()}
	_ = conn.SetDeadline(time.Now().Add(loginTimeout)) // it fails only if closed
	l.mu.Lock()
	defer l.mu.Unlock()
	l.addUnauthenticated(v)
	return v
}

// addUnauthenticated makes room at the cost of whoever has most, so that a flood from elsewhere keeps nobody out.
func (l *listener) addUnauthenticated(v *Client) {
	if len(l.unauthenticated) >= maxUnauthenticated {
		i := oldestOfBusiestNetwork(l.unauthenticated)
		l.unauthenticated[i].Close()
		l.unauthenticated = slices.Delete(l.unauthenticated, i, i+1)
	}
	l.unauthenticated = append(l.unauthenticated, v)
}

func (l *listener) markAuthenticated(v *Client) {
	l.mu.Lock()
	defer l.mu.Unlock()
	v.openConns++
	l.removeUnauthenticated(v)
}

// markUnauthenticated bounds the connections that are kept alive between requests, which no grant answers for.
func (l *listener) markUnauthenticated(v *Client) {
	l.mu.Lock()
	defer l.mu.Unlock()
	v.openConns--
	if v.openConns == 0 {
		l.addUnauthenticated(v)
	}
}

func oldestOfBusiestNetwork(visitors []*Client) (index int) {
	counts := map[netip.Prefix]int{}
	for _, v := range visitors {
		counts[v.network()]++
	}
	for i, v := range visitors {
		if counts[v.network()] > counts[visitors[index].network()] {
			index = i
		}
	}
	return index
}

// network is what one party can be taken to hold: an address, or in IPv6 a /64.
func (v *Client) network() netip.Prefix {
	network, _ := v.from.Prefix(min(v.from.BitLen(), 64)) // the length is within the address's
	return network
}

func (l *listener) forget(v *Client) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.removeUnauthenticated(v)
}

func (l *listener) removeUnauthenticated(v *Client) {
	l.unauthenticated = slices.DeleteFunc(l.unauthenticated, func(other *Client) bool { return other == v })
}

func (l *listener) closeUnauthenticated() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, v := range l.unauthenticated {
		v.Close()
	}
}
