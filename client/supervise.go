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
	watching, stop := context.WithCancel(context.Background())
	s := &supervised{ResponseWriter: w}
	timer := time.AfterFunc(watchAfter, func() {
		g.watch(watching, question, expiresAt)
		if watching.Err() == nil {
			cancel(ErrGrantEnded)
			s.cut()
		}
	})
	s.release = func() { timer.Stop(); stop() }
	defer s.finish()
	next.ServeHTTP(s, r.WithContext(ctx))
}

// watch returns when the grant has ended, or nobody can say that it has not.
// It asks in short rounds, so that a gate which has frozen is noticed. Each answer has the expiry, which an extension moves.
func (g Gate) watch(ctx context.Context, question http.Header, expiresAt time.Time) {
	for failures := 0; failures < 2 && ctx.Err() == nil; {
		round, cancel := context.WithTimeout(ctx, min(2*time.Second, time.Until(expiresAt)))
		answer, err := g.call(round, "/v1/watch?wait=500ms", question)
		silent := round.Err() != nil
		cancel()
		switch code := Code(err); {
		case err == nil:
			failures = 0
			if latest, err := time.Parse(time.RFC3339, answer.Get(headerPrefix+"Expires")); err == nil {
				expiresAt = latest
			}
		case silent || code != "" && code != unexpectedAnswer:
			return
		default: // one dropped connection is no verdict, and another gate may answer
			failures++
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

func (s *supervised) Write(b []byte) (int, error) {
	if err := s.unlessOver(func(*http.ResponseController) error { return nil }); err != nil {
		return 0, err
	}
	return s.ResponseWriter.Write(b)
}

// A handler that renews its deadlines must not undo the cut.

func (s *supervised) SetReadDeadline(t time.Time) error {
	return s.unlessOver(func(c *http.ResponseController) error { return c.SetReadDeadline(t) })
}

func (s *supervised) SetWriteDeadline(t time.Time) error {
	return s.unlessOver(func(c *http.ResponseController) error { return c.SetWriteDeadline(t) })
}

func (s *supervised) unlessOver(do func(*http.ResponseController) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.over {
		return ErrGrantEnded
	}
	return do(http.NewResponseController(s.ResponseWriter))
}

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
