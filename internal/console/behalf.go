package console

import (
	"bytes"
	"cmp"
	"io"
	"net/http"
)

// onBehalf calls the API inside this process, with the headers and the address of the visitor's own request.
type onBehalf struct {
	visitor *http.Request
	api     http.Handler
}

func (o onBehalf) RoundTrip(call *http.Request) (*http.Response, error) {
	call = call.Clone(call.Context())
	call.Header, call.RemoteAddr, call.Host = o.visitor.Header, o.visitor.RemoteAddr, o.visitor.Host
	a := &answer{header: http.Header{}}
	o.api.ServeHTTP(a, call)
	return &http.Response{StatusCode: cmp.Or(a.status, http.StatusOK), Header: a.header, Body: io.NopCloser(&a.Buffer)}, nil
}

type answer struct {
	bytes.Buffer
	header http.Header
	status int
}

func (a *answer) Header() http.Header    { return a.header }
func (a *answer) WriteHeader(status int) { a.status = status }
