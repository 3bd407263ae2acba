// Package server runs a set of roles in one process: it reads their keys, reaches the log,
// starts them, and stops them in an order that lets held requests finish.
package server

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net/http"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/budget"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/config"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/internal/store/keys"
	"github.com/breakglass/breakglass/internal/store/ledger"
	"github.com/breakglass/breakglass/services/gate"
)

// drainTimeout outlasts the longest held request.
const drainTimeout = grant.MaxAlertWait + 5*time.Second

// A Server is one process's roles.
type Server struct {
	config  *config.Config
	logger  *slog.Logger
	ring    *events.Keyring
	budget  *budget.Budget
	signers map[events.Role]*events.Signer

	front, gate     *door
	certificate     *certificate // of the doors, or nil
	doors           []*door
	targets         atomic.Pointer[targetSet]
	ready, draining chan struct{}
	failed          chan error // from a listener, the ledger or the store
	metrics         *prometheus.Registry

	reloadWanted chan struct{}
	gateReloads  chan gate.Reload
	reloads      reloadMetrics

	// The rest is set while starting.
	starting        context.Context
	conn            *broker.Conn
	ledger          *ledger.Ledger
	space           *broker.SpaceWatch
	recorder        *configRecorder
	workers, relays sync.WaitGroup
	stopRelays      func()
	closers         []func()
	checks          []func(context.Context) error
}

// Listen reads the roles' keys and opens the listeners, so that those faults show before anything runs.
func Listen(cfg *config.Config, roles []events.Role, logger *slog.Logger) (s *Server, err error) {
	s = &Server{
		config: cfg, logger: logger, budget: budget.New(), signers: map[events.Role]*events.Signer{},
		ready: make(chan struct{}), draining: make(chan struct{}), failed: make(chan error, 4), metrics: prometheus.NewRegistry(),
		stopRelays: func() {}, reloadWanted: make(chan struct{}, 1), gateReloads: make(chan gate.Reload),
	}
	s.reloads = newReloadMetrics(s.metrics)
	s.targets.Store(new(targetSet))
	dir := keys.Dir(cfg.Server.KeysDir)
	if s.ring, err = dir.Keyring(); err != nil {
		return nil, config.Fault(err)
	}
	for _, role := range roles {
		if s.signers[role], err = dir.Signer(s.ring, role); err != nil {
			return nil, config.Fault(err)
		}
	}
	var targets *targetSet
	if err = s.openDoors(); err == nil {
		targets, err = s.openTargets(cfg, s.targets.Load())
	}
	if err != nil {
		s.closeListeners()
		return nil, err
	}
	s.targets.Store(targets)
	return s, nil
}

// Addr returns the address that s listens on.
func (s *Server) Addr() string { return s.front.listener.Addr().String() }

// Start runs s in the background, and returns once its roles are working.
// stop ends it as a cancelled [Server.Run] does, and waits for that.
func (s *Server) Start(ctx context.Context) (stop func(), err error) {
	running, cancel := context.WithCancel(context.WithoutCancel(ctx))
	ended := make(chan error, 1)
	go func() { ended <- s.Run(running) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-ended; err != nil {
			s.logger.Error("stopped with an error", "error", err)
		}
	})
	select {
	case <-s.ready:
		return stop, nil
	case err := <-ended:
		cancel()
		return nil, err
	case <-ctx.Done():
		stop()
		return nil, ctx.Err()
	}
}

// Run serves until ctx ends, then lets held requests finish. It waits for NATS for as long as it takes.
func (s *Server) Run(ctx context.Context) error {
	// The roles outlive ctx: a held request still needs its alert and its verdict.
	work, stopWork := context.WithCancel(context.WithoutCancel(ctx))
	defer func() {
		s.stopRelays()
		s.relays.Wait()
		s.closeListeners()
		stopWork()
		s.workers.Wait()
		for _, closer := range s.closers {
			closer()
		}
	}()
	for _, d := range s.doors {
		go func() { s.failed <- d.server.Serve(d.listener) }()
		defer d.server.Close()
	}
	s.workers.Go(func() { s.watchCertificates(work) })
	s.logWarnings(s.config)

	if err := s.start(ctx, work); err != nil {
		if ctx.Err() != nil {
			return nil
		}
		return err
	}
	s.logger.Info("serving", "address", s.Addr(), "roles", s.roleNames(), "installation", s.ring.Installation)
	close(s.ready)
	for ctx.Err() == nil {
		select {
		case err := <-s.failed:
			return err
		case <-s.reloadWanted:
			s.reload(ctx)
		case <-ctx.Done():
		}
	}
	close(s.draining)
	s.stopRelays()
	drain, cancel := context.WithTimeout(work, drainTimeout)
	defer cancel()
	defer s.awaitVerdicts(drain)
	return s.closeDoors(drain)
}

func (s *Server) logWarnings(cfg *config.Config) {
	for _, w := range cfg.Warnings(s.roleNames()...) {
		s.logger.Warn(w.Key+": "+w.Detail, "remedy", w.Remedy)
	}
}

// awaitVerdicts keeps an alerter or a granter at work on the requests that an api elsewhere is holding.
func (s *Server) awaitVerdicts(ctx context.Context) {
	if s.signers[events.API] != nil || s.signers[events.Alerter] == nil && s.signers[events.Granter] == nil {
		return
	}
	var live []grant.Session
	s.ledger.View(func(st *grant.State) { live = st.Live() })
	for _, session := range live {
		round, _ := session.PendingRound()
		held, cancel := context.WithDeadline(ctx, round.Deadline)
		_ = s.ledger.Await(held, func(st *grant.State) bool { return !st.Session(session.ID).IsPending(round.Number) }) // or its deadline has passed
		cancel()
	}
}

func (s *Server) httpServer(handler http.Handler) *http.Server {
	return &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: 10 * time.Second, ReadTimeout: time.Minute, WriteTimeout: time.Minute, IdleTimeout: 2 * time.Minute,
		MaxHeaderBytes: 128 << 10, ErrorLog: log.New(httpLog{s.logger}, "", 0),
	}
}

// An httpLog takes net/http's own log, less the clients that leave before their TLS handshake, as a health check does.
type httpLog struct{ logger *slog.Logger }

var leftBeforeHandshake = regexp.MustCompile(`TLS handshake error .*(EOF|connection reset by peer|use of closed network connection)$`)

func (l httpLog) Write(line []byte) (int, error) {
	if message := strings.TrimSpace(string(line)); !leftBeforeHandshake.MatchString(message) {
		l.logger.Warn(message)
	}
	return len(line), nil
}

func (s *Server) start(ctx, work context.Context) (err error) {
	s.starting = ctx
	if s.conn, err = broker.Connect(s.config.NATS, string(s.config.Server.DataDir), s.logger); err != nil {
		return err
	}
	s.closers = append(s.closers, s.conn.Close)
	s.workers.Go(func() { s.conn.StayWithQuorum(work, s.logger) })
	s.workers.Go(func() { s.exitAfterStoreFailure(work) })
	var eventLog *events.Log
	if err := s.await("the log", func(ctx context.Context) (err error) {
		eventLog, err = s.conn.EnsureLog(ctx)
		return err
	}); err != nil {
		return err
	}
	bookmark := ledger.Bookmark{Dir: string(s.config.Server.DataDir), Update: true}
	s.ledger = ledger.New(eventLog, s.ring, s.conn, bookmark, s.logger)
	s.workers.Go(func() { s.failed <- s.ledger.Run(work) })
	select {
	case <-s.ledger.Ready():
	case err := <-s.failed:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
	if err := s.await("the log's size", func(ctx context.Context) (err error) {
		s.space, err = s.conn.WatchSpace(ctx)
		return err
	}); err != nil {
		return err
	}
	s.spawn(work, s.space.Run)
	s.recorder = s.newConfigRecorder()
	err = s.startRoles(work)
	if err == nil { // the alerter has listed its channels, so a new one is told too
		s.spawn(work, s.recorder.run)
	}
	return err
}

func (s *Server) startRoles(work context.Context) error {
	routes := map[*door]*http.ServeMux{}
	for _, d := range s.doors {
		routes[d] = baseRoutes(s.readiness, web.NotFound)
	}
	for _, role := range s.roleNames() {
		at := s.front
		if role == events.Gate {
			at = s.gate
		}
		if err := s.startRole(work, role, s.signers[role], routes[at]); err != nil {
			return fmt.Errorf("start the %s: %w", role, err)
		}
	}
	if err := s.serveMetrics(routes[s.front]); err != nil {
		return err
	}
	for d, mux := range routes {
		d.routes.Store(mux)
	}
	return nil
}

// await tries until NATS has what the start needs, so that the parts of a system can come up in any order.
func (s *Server) await(what string, try func(context.Context) error) error {
	for reported := ""; ; {
		err := try(s.starting)
		if errors.Is(err, broker.ErrUnsafe) {
			return config.Fault(err)
		}
		if err == nil || !wait.For(s.starting, 250*time.Millisecond) {
			return err
		}
		if err.Error() != reported {
			reported = err.Error()
			s.logger.Warn("waiting for "+what, "error", err)
		}
	}
}

func (s *Server) roleNames() (names []events.Role) {
	for _, role := range events.Roles() {
		if s.signers[role] != nil {
			names = append(names, role)
		}
	}
	return names
}
