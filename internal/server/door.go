package server

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/balancer"
	"github.com/breakglass/breakglass/internal/base/setting"
)

// A door is a listener and its routes, which answer 503 until the roles have started.
type door struct {
	listener net.Listener
	routes   atomic.Pointer[http.ServeMux]
	server   *http.Server
	visitors visitors
}

func (s *Server) openDoor(key, address string, secure *tls.Config, balancers setting.Networks) (*door, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", key, err)
	}
	if len(balancers) > 0 {
		listener = balancer.Listen(listener, s.budget.Connections, func() setting.Networks { return balancers })
	}
	if secure != nil {
		listener = tls.NewListener(listener, secure)
	}
	d := &door{listener: listener, visitors: visitors{crowd: s.budget.Connections}}
	d.routes.Store(startingRoutes())
	d.server = s.httpServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		noteRequest(r)
		d.routes.Load().ServeHTTP(w, r)
	}))
	d.visitors.watch(d.server)
	s.doors = append(s.doors, d)
	return d, nil
}

// openDoors gives the gate the front door, unless it has an address of its own.
func (s *Server) openDoors() (err error) {
	cfg := s.config.Server
	var secure *tls.Config
	if cfg.TLSCert != "" {
		if s.certificate, err = loadCertificate("server.tls_cert", cfg.TLSCert, cfg.TLSKey); err != nil {
			return err
		}
		secure = s.certificate.settings()
	}
	if s.front, err = s.openDoor("server.listen", cfg.Listen, secure, cfg.ProxyProtocol); err != nil {
		return err
	}
	if s.signers[events.Gate] == nil || cfg.GateListen == "" {
		s.gate = s.front
		return nil
	}
	// The certificate is for the public name, by which nobody on loopback calls.
	if host, _, _ := net.SplitHostPort(cfg.GateListen); setting.Loopback(host) {
		secure = nil
	}
	s.gate, err = s.openDoor("server.gate_listen", cfg.GateListen, secure, nil)
	return err
}

// closeDoors takes no more requests at any of them, and waits for the changes that are under way. Everything else is
// cut after a moment, since nobody can revoke until another process has taken this one's place.
func (s *Server) closeDoors(ctx context.Context) error {
	const readersGrace = 500 * time.Millisecond
	var closing errgroup.Group
	for _, d := range s.doors {
		defer time.AfterFunc(readersGrace, d.visitors.cutAllButChanges).Stop()
		closing.Go(func() error { return d.server.Shutdown(ctx) })
	}
	return closing.Wait()
}
