package relay

import (
	"context"
	"log/slog"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/breakglass/breakglass/internal/base/budget"
)

// Options is what the relays need.
type Options struct {
	Targets []Target
	Gate    Gate
	Budget  *budget.Budget
	Metrics prometheus.Registerer
	Logger  *slog.Logger
}

// A server holds what all targets share.
type server struct {
	Options
	// serving ends when the gate begins to stop.
	serving context.Context
	results resultQueue
	// unclosedRecordings counts the recordings whose last part has not been stored yet.
	unclosedRecordings sync.WaitGroup

	mu          sync.Mutex
	connections map[TokenRef]map[*Conn]bool
	count       int
}

// New returns the loop that serves the targets. When its context ends it tells every client why,
// and returns once their records are stored.
func New(o Options) (run func(context.Context)) {
	metrics, labels := promauto.With(o.Metrics), []string{"target"}
	open := metrics.NewGaugeVec(prometheus.GaugeOpts{
		Name: "break_glass_relay_connections", Help: "Connections that this gate has admitted and not yet closed.",
	}, labels)
	panics := metrics.NewCounterVec(prometheus.CounterOpts{
		Name: "break_glass_relay_panics_total", Help: "Internal errors that ended a connection. The process log has each stack trace.",
	}, labels)
	return func(ctx context.Context) {
		serving, stop := context.WithCancelCause(context.WithoutCancel(ctx))
		defer context.AfterFunc(ctx, func() { stop(ErrStopping) })()
		s := &server{Options: o, serving: serving, connections: map[TokenRef]map[*Conn]bool{}}
		var running sync.WaitGroup
		for _, t := range o.Targets {
			name := string(t.Name)
			l := &listener{server: s, Target: t, open: open.WithLabelValues(name), panics: panics.WithLabelValues(name), clients: map[*Client]bool{}}
			running.Go(l.run)
		}
		running.Go(s.keepStoringResults)
		s.watchTokens()
		s.endAll()
		running.Wait()
		s.unclosedRecordings.Wait()
		s.storeLastResults()
	}
}
