package relay

import (
	"context"
	"log/slog"
	"net"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/breakglass/breakglass/internal/base/budget"
	"github.com/breakglass/breakglass/internal/base/setting"
)

// Options is what the relays need.
type Options struct {
	Gate    Gate
	Budget  *budget.Budget
	Metrics prometheus.Registerer
	Logger  *slog.Logger
}

// A Server holds what all targets share.
type Server struct {
	Options
	// serving ends when the gate begins to stop.
	serving context.Context
	stop    context.CancelCauseFunc
	results resultQueue
	running sync.WaitGroup
	// unclosedRecordings counts the recordings whose last part has not been stored yet.
	unclosedRecordings sync.WaitGroup
	open               *prometheus.GaugeVec
	panics             *prometheus.CounterVec

	mu          sync.Mutex
	targets     map[setting.Name]*Target
	listeners   map[net.Listener]*listener
	connections map[TokenRef]map[*Conn]bool
	count       int
}

// New returns a server with no targets.
func New(o Options) *Server {
	s := &Server{Options: o, listeners: map[net.Listener]*listener{}, connections: map[TokenRef]map[*Conn]bool{}}
	s.serving, s.stop = context.WithCancelCause(context.Background())
	metrics, labels := promauto.With(o.Metrics), []string{"target"}
	s.open = metrics.NewGaugeVec(prometheus.GaugeOpts{
		Name: "break_glass_relay_connections", Help: "Connections that this gate has admitted and not yet closed.",
	}, labels)
	s.panics = metrics.NewCounterVec(prometheus.CounterOpts{
		Name: "break_glass_relay_panics_total", Help: "Internal errors that ended a connection. The process log has each stack trace.",
	}, labels)
	return s
}

// Run watches over the connections. When ctx ends it tells every client why, and returns once their records are stored.
func (s *Server) Run(ctx context.Context) {
	defer context.AfterFunc(ctx, func() { s.stop(ErrStopping) })()
	s.running.Go(s.keepStoringResults)
	s.watchTokens()
	s.endAll()
	s.running.Wait()
	s.unclosedRecordings.Wait()
	s.storeLastResults()
}
