package server

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/breakglass/breakglass/internal/base/budget"
)

// visitors are the connections to one HTTP server. Each counts as unauthenticated, except during a request whose
// handler has called [budget.Authenticated].
type visitors struct {
	crowd *budget.Crowd
	open  sync.Map // of *visitor, by net.Conn
}

type visitor struct {
	socket net.Conn
	seat   *budget.Seat
	// isPost is about its latest request.
	isPost atomic.Bool
}

type visitorKey struct{}

func (vs *visitors) watch(server *http.Server) {
	server.ConnContext = func(ctx context.Context, conn net.Conn) context.Context {
		v := &visitor{socket: conn}
		if secure, ok := conn.(*tls.Conn); ok { // closing that would wait for the client
			v.socket = secure.NetConn()
		}
		peer, _ := netip.ParseAddrPort(conn.RemoteAddr().String()) // it is TCP
		v.seat = vs.crowd.NewSeat(peer.Addr(), 1, func() { v.socket.Close() })
		vs.open.Store(conn, v)
		return context.WithValue(budget.WithSeat(ctx, v.seat), visitorKey{}, v)
	}
	server.ConnState = func(conn net.Conn, state http.ConnState) {
		found, _ := vs.open.Load(conn) // ConnContext comes first
		switch seat := found.(*visitor).seat; state {
		case http.StateNew, http.StateIdle:
			seat.Take()
		case http.StateClosed, http.StateHijacked:
			seat.Leave()
			vs.open.Delete(conn)
		}
	}
}

func noteRequest(r *http.Request) {
	r.Context().Value(visitorKey{}).(*visitor).isPost.Store(r.Method == http.MethodPost)
}

// cutAllButChanges closes every connection but those on which someone who is signed in is changing something.
func (vs *visitors) cutAllButChanges() {
	for _, found := range vs.open.Range {
		if v := found.(*visitor); !v.isPost.Load() || v.seat.IsTaken() {
			v.socket.Close()
		}
	}
}
