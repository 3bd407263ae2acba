package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"syscall"
	"time"

	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/relay"
)

// Transports reach one upstream. One gives up on an answer that does not begin in time.
// The other has no timeout, and is for streams, which may begin with a long silence.
type Transports struct{ timed, streaming *http.Transport }

// NewTransports speaks HTTP/1.1, which upgrades need. It takes no proxy from the environment, and leaves compression to the client.
func NewTransports(dialer relay.Dialer, secure *tls.Config, timeout time.Duration) Transports {
	streaming := &http.Transport{
		DialContext:     dialer.DialContext,
		TLSClientConfig: secure, TLSHandshakeTimeout: relay.DialTimeout, Protocols: new(http.Protocols),
		DisableCompression: true, MaxIdleConnsPerHost: 128, IdleConnTimeout: 30 * time.Second, MaxResponseHeaderBytes: 1 << 20,
	}
	streaming.Protocols.SetHTTP1(true)
	timed := streaming.Clone()
	timed.ResponseHeaderTimeout = timeout
	return Transports{timed, streaming}
}

// For picks the transport for a request.
func (t Transports) For(stream bool) relay.Upstream[*http.Transport] {
	if stream {
		return relay.NewUpstream(t.streaming)
	}
	return relay.NewUpstream(t.timed)
}

// failedToConnect reports whether err shows that no request was sent.
func failedToConnect(err error) bool {
	_, badCertificate := errors.AsType[*tls.CertificateVerificationError](err)
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	operation, _ := errors.AsType[*net.OpError](err)
	_, atJump := errors.AsType[relay.JumpError](err)
	return badCertificate || notTLS || atJump || (operation != nil && operation.Op == "dial")
}

// Explain returns the refusal that names why an upstream gave no answer.
func Explain(err error) error {
	unverified, badCertificate := errors.AsType[*tls.CertificateVerificationError](err)
	_, notFound := errors.AsType[*net.DNSError](err)
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	network, _ := errors.AsType[net.Error](err)
	jump, atJump := errors.AsType[relay.JumpError](err)
	switch {
	case refusal.CodeOf(err) != "":
		return err
	case atJump:
		return badGateway("%v", jump)
	case badCertificate:
		return badGateway("the upstream's certificate cannot be verified (%s); see the target's ca_file", text.Line(unverified.Err.Error(), 300))
	case notFound:
		return badGateway("the upstream's name cannot be looked up")
	case notTLS:
		return badGateway("the upstream does not speak TLS, though its address says https")
	case errors.Is(err, syscall.ECONNREFUSED):
		return badGateway("the upstream is down: it refuses connections")
	case strings.Contains(err.Error(), "awaiting response headers"): // net/http gives it no type of its own
		return refusal.New(refusal.GatewayTimeout, "the upstream did not begin its answer within the target's timeout. It may still act on the request")
	case errors.Is(err, context.DeadlineExceeded) || (network != nil && network.Timeout()):
		return refusal.New(refusal.GatewayTimeout, "the upstream did not take the connection in time")
	case errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, syscall.ECONNRESET):
		return badGateway("the upstream closed the connection without an answer. It may have acted on the request")
	}
	return badGateway("the upstream failed: %s", text.Line(err.Error(), 300))
}
