package client

import (
	"bufio"
	"context"
	"errors"
	"net"
	"net/http"
	"sync"
	"time"
)

// ErrGrantEnded is the [context.Cause] of a request that a [Gate] has cut short.
var ErrGrantEnded = errors.New("the break-glass grant has ended")

// watchAfter spares the many short requests a watch of their own.
const watchAfter = 200 * time.Millisecond

func (g Gate) supervise(w http.ResponseWriter, r *http.Request, next http.Handler, question http.Header, expiresAt time.Time) {
	ctx, cancel := context.WithCancelCause(r.Context())
	defer cancel(nil)
	// The watch is apart from the request, because a hijacked connection can outlive its handler.
	watching, stop := context.WithDeadline(context.Background(), expiresAt)
	s := &supervised{ResponseWriter: w}
	timer := time.AfterFunc(watchAfter, func() {
		if g.watch(watching, question); !errors.Is(watching.Err(), context.Canceled) {
			cancel(ErrGrantEnded)
			s.cut()
		}
	})
	s.release = func() { timer.Stop(); stop() }
	defer s.finish()
	next.ServeHTTP(s, r.WithContext(ctx))
}

// watch returns when the grant has ended, or nobody can say that it has not.
func (g Gate) watch(ctx context.Context, question http.Header) {
	for {
		began := time.Now()
		_, err := g.call(ctx, "/v1/watch", question)
		// Something in between may drop a quiet connection. That is worth another try, unless it was at once.
		if code := Code(err); ctx.Err() != nil || code != "" && code != unexpectedAnswer || time.Since(began) < 5*time.Second {
			return
		}
	}
}

// supervised is a response whose connection can be cut from outside the handler.
type supervised struct {
	http.ResponseWriter
	release func()

	mu       sync.Mutex
	hijacked net.Conn
	over     bool
}

func (s *supervised) Unwrap() http.ResponseWriter { return s.ResponseWriter }

func (s *supervised) Flush() { _ = http.NewResponseController(s.ResponseWriter).Flush() } // http.Flusher has no error

func (s *supervised) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.over {
		return nil, nil, ErrGrantEnded
	}
	conn, buffers, err := http.NewResponseController(s.ResponseWriter).Hijack()
	if err != nil {
		return nil, nil, err
	}
	s.hijacked = conn
	return releasing{conn, s.release}, buffers, nil
}

// cut stops even a handler that ignores its context from reading or writing any more.
func (s *supervised) cut() {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch control := http.NewResponseController(s.ResponseWriter); {
	case s.hijacked != nil:
		s.hijacked.Close()
	case !s.over:
		_, _ = control.SetReadDeadline(time.Now()), control.SetWriteDeadline(time.Now()) // not every writer has deadlines
	}
	s.over = true
}

func (s *supervised) finish() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.over = true; s.hijacked == nil {
		s.release()
	}
}

// releasing ends the watch when its connection is closed.
type releasing struct {
	net.Conn
	release func()
}

func (c releasing) Close() error {
	c.release()
	return c.Conn.Close()
}
