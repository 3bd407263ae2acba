package relay

import (
	"context"
	"fmt"
	"io"
	"runtime/debug"

	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
)

// A Supervisor runs the code of one connection or request, so that a panic in it ends nothing else.
// It logs the stack, counts the panic, and ends its connection or request with [ErrPanic].
type Supervisor struct {
	client *Client
	target *Target
	end    context.CancelCauseFunc
}

// Do runs work on the caller's goroutine, and reports whether it returned without a panic.
func (s Supervisor) Do(work func()) (returned bool) {
	defer func() {
		if value := recover(); value != nil {
			s.end(ErrPanic)
			s.reportPanic(fmt.Sprint(value))
		}
	}()
	work()
	return true
}

// Guard returns work wrapped in [Supervisor.Do], for a timer or a wait group to run.
func (s Supervisor) Guard(work func()) func() { return func() { s.Do(work) } }

// Go runs work on a new goroutine. done is closed once work has returned, or its panic has ended the connection.
func (s Supervisor) Go(work func()) (done <-chan struct{}) {
	finished := make(chan struct{})
	go func() {
		defer close(finished)
		s.Do(work)
	}()
	return finished
}

func (s Supervisor) reportPanic(value string) {
	l := s.client.listener
	l.panics.WithLabelValues(string(s.target.Name)).Inc()
	l.Logger.Error("an internal error ended a connection", "target", s.target.Name, "connection", s.client.id,
		"panic", text.Line(grant.WithoutTokens(value), 300), "stack", string(debug.Stack()))
}

// CloseWhenDone closes c when ctx ends, unless stop is called first.
func CloseWhenDone(ctx context.Context, c io.Closer) (stop func() bool) {
	return context.AfterFunc(ctx, func() { c.Close() })
}
