package proxy

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/breakglass/breakglass/internal/relay"
)

const errEvicted relay.EndReason = "too many requests with no token are open"

func (x *Exchange) headerBytes() int {
	bytes := len(x.R.RequestURI)
	for name, values := range x.R.Header {
		for _, value := range values {
			bytes += len(name) + len(value) + 32
		}
	}
	return bytes
}

// takeSeat counts an HTTP/2 request among the unauthenticated, until it shows a token or leave is called.
// In HTTP/1 a connection has one request at a time, and has a seat of its own.
func (x *Exchange) takeSeat(cancel context.CancelCauseFunc) (leave func()) {
	const handlerBytes = 32 << 10
	var (
		mu      sync.Mutex
		hasLeft bool // the writer must not be touched after its handler has returned
	)
	x.seat = x.client.NewSeat(x.headerBytes()+handlerBytes, func() {
		cancel(errEvicted)
		mu.Lock()
		defer mu.Unlock()
		if !hasLeft {
			_ = http.NewResponseController(x.W).SetWriteDeadline(time.Now().Add(-time.Second)) // which resets the stream
		}
	})
	if x.R.ProtoMajor == 2 {
		x.seat.Take()
	}
	return func() {
		x.seat.Leave()
		mu.Lock()
		defer mu.Unlock()
		hasLeft = true
	}
}

// flushWhileSeated waits for a client that does not read its answer. Otherwise net/http would, out of the budget's sight.
func (x *Exchange) flushWhileSeated() {
	if x.seat.IsTaken() {
		x.R.Body.Close()
		_ = http.NewResponseController(x.W).Flush() // the client may have gone
	}
}

// reserve takes the request's headers and this much of its body from its grant's share. A refusal is recorded.
func (x *Exchange) reserve(body int) error {
	if err := x.Conn.Reserve(x.headerBytes() + body); err != nil {
		return x.Conn.Refuse(x.Action, err)
	}
	return nil
}
