package gate

import (
	"context"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/budget"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/internal/store/ledger"
	"github.com/breakglass/breakglass/internal/store/recording"
)

const (
	// logTimeout is how long a request waits for the log, which leaves time to answer within 2 s.
	logTimeout = 1500 * time.Millisecond
	// maxLookups bounds the reads of the log that unknown tokens can cause at once.
	maxLookups = 256
)

// Options is what a gate needs.
type Options struct {
	Config    Config
	Ledger    *ledger.Ledger
	Signer    *events.Signer
	Proxies   web.Proxies
	Space     *broker.SpaceWatch
	PublicURL string
	// UserHeader is where the proxy names the user, under Config.RequireIdentity.
	UserHeader string
	// Targets are relayed to, and recorded in the stream that Conn reaches.
	Targets []relay.Target
	// Reloads brings the targets that replace those.
	Reloads    <-chan Reload
	Conn       *broker.Conn
	Recordings recording.Config
	Budget     *budget.Budget
	// Draining is closed when the process begins to stop, which ends the watches.
	Draining <-chan struct{}
	Metrics  prometheus.Registerer
	Logger   *slog.Logger
}

type gate struct {
	Options
	// relayed is apart from recorder, so that a proxy's request never waits for a recording.
	recorder, relayed *recorder
	quotas            *quotas
	firstUses         *firstUses
	lookups           chan struct{}
	metrics           metrics
}

// Mount adds the routes of a gate with no targets to mux, and returns the loop that stores its records.
func Mount(mux *http.ServeMux, o Options) (run func(context.Context)) {
	run, _ = MountWithRelays(context.Background(), mux, o)
	return run
}

// MountWithRelays adds the gate's routes to mux, and returns two loops: one stores its records, and one serves its targets.
// The second stores records as it ends, and so must end first.
func MountWithRelays(starting context.Context, mux *http.ServeMux, o Options) (run, relays func(context.Context)) {
	g := &gate{
		Options: o, recorder: newRecorder(o, "", nil), relayed: newRecorder(o, "relay-", newRecordings(o)),
		quotas: newQuotas(), firstUses: newFirstUses(), lookups: make(chan struct{}, maxLookups), metrics: newMetrics(o.Metrics),
	}
	mux.HandleFunc("/v1/gate/{scope}", func(w http.ResponseWriter, r *http.Request) { g.forwardAuth(w, r, false) })
	mux.HandleFunc("/v1/gate/{scope}/writes", func(w http.ResponseWriter, r *http.Request) { g.forwardAuth(w, r, true) })
	mux.HandleFunc("POST /v1/introspect", g.introspect)
	mux.HandleFunc("GET /v1/watch", g.watch)
	return func(ctx context.Context) {
		var wg sync.WaitGroup
		wg.Go(func() { g.quotas.reportRefusals(ctx, g.refusalWriter()) })
		wg.Go(func() { g.keepReportingFirstUses(ctx) })
		wg.Go(func() { g.relayed.run(ctx) })
		g.recorder.run(ctx)
		wg.Wait()
	}, g.relays(starting)
}
