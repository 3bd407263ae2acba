package cli

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"sync"
	"syscall"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/wait"
)

// restartTime is how long a call waits for a server that may be restarting.
const restartTime = 10 * time.Second

// A patientTransport repeats a call that certainly did nothing, or that only reads, while the server restarts.
type patientTransport struct {
	// announce is called once, at the first wait.
	announce func()
}

func (r *Remote) newHTTPClient() *http.Client {
	return &http.Client{
		Timeout: time.Minute + restartTime,
		// A redirect would carry credentials to wherever it points.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport: patientTransport{sync.OnceFunc(func() {
			r.sayf("The server is not answering. Trying for up to %v, in case it is restarting.", restartTime)
		})},
	}
}

// withoutTimeLimit is for a download, which lasts as long as its reader takes.
func (r *Remote) withoutTimeLimit() *client.Client {
	c := *r.Client
	if c.HTTP != nil {
		unlimited := *c.HTTP
		unlimited.Timeout = 0
		c.HTTP = &unlimited
	}
	return &c
}

// awaitServer waits out a restart before a call that cannot be repeated. Behind a proxy, that call would get a 502,
// which does not say whether it took effect.
func (r *Remote) awaitServer(ctx context.Context) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, r.Server+"/healthz", http.NoBody)
	if err != nil || r.HTTP == nil {
		return
	}
	if res, err := r.HTTP.Do(req); err == nil { // the call itself reports any failure
		res.Body.Close()
	}
}

// awaitGate waits out a restart that began while a grant was on its way, since a client would not.
func awaitGate(ctx context.Context, address string) {
	ctx, cancel := context.WithTimeout(ctx, restartTime)
	defer cancel()
	for {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		if err == nil {
			conn.Close()
		}
		if !errors.Is(err, syscall.ECONNREFUSED) || !wait.For(ctx, 200*time.Millisecond) {
			return
		}
	}
}

func (t patientTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	for began := time.Now(); ; {
		res, err := http.DefaultTransport.RoundTrip(req)
		if !maySafelyRepeat(req, res, err) || time.Since(began) > restartTime {
			return res, err
		}
		if res != nil {
			res.Body.Close()
		}
		if time.Since(began) > time.Second && req.Context().Value(quietKey{}) == nil {
			t.announce()
		}
		if !wait.For(req.Context(), 200*time.Millisecond) {
			return nil, context.Cause(req.Context())
		}
		req = req.Clone(req.Context())
		if req.GetBody != nil {
			req.Body, _ = req.GetBody() // it is in memory
		}
	}
}

type quietKey struct{}

// quietly is for calls in the background, whose waiting must not be printed into another program's screen.
func quietly(ctx context.Context) context.Context { return context.WithValue(ctx, quietKey{}, true) }

func maySafelyRepeat(req *http.Request, res *http.Response, err error) bool {
	onlyReads := req.Method == http.MethodGet
	if err != nil {
		return errors.Is(err, syscall.ECONNREFUSED) || (onlyReads && wasCutOff(err))
	}
	isOurs := res.Header.Get("Content-Type") == "application/problem+json" // and not a proxy's
	isStarting := isOurs && res.StatusCode == http.StatusServiceUnavailable && res.Header.Get("Retry-After") != ""
	return isStarting || (onlyReads && res.StatusCode == http.StatusBadGateway)
}

func wasCutOff(err error) bool {
	failed, isNetwork := errors.AsType[*net.OpError](err)
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || (isNetwork && (failed.Op == "read" || failed.Op == "write"))
}

// isOutage reports whether a call failed only because the server or its log was away. It may have taken effect.
func isOutage(err error) bool {
	if problem, ok := errors.AsType[*client.Problem](err); ok {
		return problem.Code == string(refusal.Unavailable) || (problem.Code == "unexpected_answer" && problem.Status >= http.StatusBadGateway)
	}
	return errors.Is(err, syscall.ECONNREFUSED) || wasCutOff(err)
}

// insist repeats a call that is safe to make twice, such as a revoke, for as long as a restart may take.
// repeated means that an earlier try may be the one that took effect.
func insist(ctx context.Context, call func() error) (repeated bool, err error) {
	began := time.Now()
	for err = call(); isOutage(err) && time.Since(began) < restartTime && wait.For(ctx, 500*time.Millisecond); err = call() {
		repeated = true
	}
	return repeated, err
}
