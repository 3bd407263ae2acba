package console

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"sync"
)

// onBehalf calls the API inside this process, with the headers and the address of the visitor's own request.
// The answer is read as it is written, since a recording may be large.
type onBehalf struct {
	visitor *http.Request
	api     http.Handler
}

func (o onBehalf) RoundTrip(call *http.Request) (*http.Response, error) {
	ctx, leave := context.WithCancel(call.Context())
	call = call.Clone(ctx)
	call.Header, call.RemoteAddr, call.Host = o.visitor.Header.Clone(), o.visitor.RemoteAddr, o.visitor.Host
	call.Header.Set("Accept", "application/json") // the browser's own would get a page where the console expects a problem
	body, sink := io.Pipe()
	a := &answer{Writer: sink, header: http.Header{}, status: make(chan int, 1)}
	go func() {
		defer func() {
			// As the server does for a handler of its own.
			if failure := recover(); failure != nil {
				sink.CloseWithError(fmt.Errorf("the answer broke off: %v", failure))
				a.WriteHeader(http.StatusInternalServerError)
			}
		}()
		o.api.ServeHTTP(a, call)
		a.WriteHeader(http.StatusOK)
		sink.Close()
	}()
	return &http.Response{StatusCode: <-a.status, Header: a.header, Body: answerBody{body, leave}}, nil
}

// An answerBody ends the call when it is closed, as a client's leaving would. The API then takes its failed write for no fault.
type answerBody struct {
	io.ReadCloser
	leave context.CancelFunc
}

func (b answerBody) Close() error {
	b.leave()
	return b.ReadCloser.Close()
}

type answer struct {
	io.Writer
	header http.Header
	status chan int
	begin  sync.Once
}

func (a *answer) Header() http.Header { return a.header }

func (a *answer) WriteHeader(status int) { a.begin.Do(func() { a.status <- status }) }

func (a *answer) Write(b []byte) (int, error) {
	a.WriteHeader(http.StatusOK)
	return a.Writer.Write(b)
}
