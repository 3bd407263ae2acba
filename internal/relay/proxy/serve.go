// Package proxy is the reverse proxy that the targets on HTTP share. Each request is a use, and ends with its grant.
package proxy

import (
	"context"
	"crypto/tls"
	"io"
	"log"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/breakglass/breakglass/internal/relay"
)

// gracePeriod is how long a client has to take the reason, once its request has been ended.
const gracePeriod = 600 * time.Millisecond

// discardedLog drops net/http's own log, which any client could fill. What goes wrong is told to the client and
// becomes the use's result. A handler's panic is logged by its [relay.Supervisor].
var discardedLog = log.New(io.Discard, "", 0)

// A Proxy is a [relay.Protocol].
type Proxy struct {
	web    relay.Web
	handle func(*Exchange)
}

// New returns a proxy that has handle answer each request.
func New(env relay.Env, handle func(*Exchange)) *Proxy {
	return &Proxy{env.Web, handle}
}

// A clientConn is a client, and the handlers that are serving its requests.
type clientConn struct {
	*relay.Client
	work sync.WaitGroup

	mu   sync.Mutex
	left bool
}

// Serve implements [relay.Protocol].
func (p *Proxy) Serve(client *relay.Client) {
	_ = client.SetDeadline(time.Time{}) // the server sets its own
	c, conn := &clientConn{Client: client}, client.Conn
	if secure := client.TLS("h2", "http/1.1"); secure != nil {
		conn = tls.Server(conn, secure)
	}
	listener := &oneConnection{conn: conn, closed: make(chan struct{})}
	// Nothing limits how long a request or its answer may take: its grant does.
	server := &http.Server{
		ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute, MaxHeaderBytes: 128 << 10, ErrorLog: discardedLog,
		Protocols: new(http.Protocols),
		// The pings are keep-alives. A client that has been suspended answers none, and is given time to come back.
		HTTP2: &http.HTTP2Config{WriteByteTimeout: time.Minute, MaxReadFrameSize: 64 << 10, SendPingTimeout: relay.KeepAliveInterval, PingTimeout: time.Hour},
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if c.beginWork() {
				defer c.work.Done()
				p.exchange(c, w, r)
			}
		}),
		ConnState: func(_ net.Conn, state http.ConnState) {
			if state == http.StateClosed || state == http.StateHijacked {
				listener.Close()
			}
		},
	}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetHTTP2(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	supervisor := client.Supervisor(func(error) { client.Close() })
	defer context.AfterFunc(client.Context(), supervisor.Guard(func() {
		time.Sleep(gracePeriod)
		client.Close()
	}))()
	_ = server.Serve(listener) // it ends with the connection
	c.awaitWork()
}

// beginWork reports false for an HTTP/2 request that comes to its handler after its connection has gone.
func (c *clientConn) beginWork() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.left {
		c.work.Add(1)
	}
	return !c.left
}

func (c *clientConn) awaitWork() {
	c.mu.Lock()
	c.left = true
	c.mu.Unlock()
	c.work.Wait()
}

// oneConnection is a listener for a connection that has been accepted already.
type oneConnection struct {
	conn    net.Conn
	given   bool
	closing sync.Once
	closed  chan struct{}
}

func (l *oneConnection) Accept() (net.Conn, error) {
	if !l.given {
		l.given = true
		return l.conn, nil
	}
	<-l.closed
	return nil, net.ErrClosed
}

func (l *oneConnection) Close() error {
	l.closing.Do(func() { close(l.closed) })
	return nil
}

func (l *oneConnection) Addr() net.Addr { return l.conn.LocalAddr() }
