package relaytest

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"strings"
	"sync"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/breakglass/breakglass/internal/base/budget"
	"github.com/breakglass/breakglass/internal/relay"
)

// A Relay is the relay core, serving one target for a [Gate].
type Relay struct {
	*Gate
	// Stop ends it as SIGTERM does, and waits for that.
	Stop func()

	metrics *prometheus.Registry
	logsMu  sync.Mutex
	logs    strings.Builder
}

// Start serves a protocol on a listener until the test ends.
func Start(t testing.TB, listener net.Listener, protocol relay.Protocol, certificate ...tls.Certificate) *Relay {
	r := &Relay{Gate: NewGate(), metrics: prometheus.NewRegistry()}
	target := relay.Target{Config: relay.Config{Name: "target", Kind: "test", Scope: "org"}, Listener: listener, Protocol: protocol}
	if certificate != nil {
		target.Certificate = func() *tls.Certificate { return &certificate[0] }
	}
	shares := budget.New()
	shares.Relayed = budget.MaxRelayed // a pipe takes no file descriptor
	server := relay.New(relay.Options{Gate: r.Gate, Budget: shares, Metrics: r.metrics, Logger: slog.New(slog.NewTextHandler(logWriter{r}, nil))})
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	server.SetTargets([]relay.Target{target})
	running.Go(func() { server.Run(ctx) })
	r.Stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(r.Stop)
	return r
}

type logWriter struct{ *Relay }

func (w logWriter) Write(b []byte) (int, error) {
	w.logsMu.Lock()
	defer w.logsMu.Unlock()
	return w.logs.Write(b)
}

// Logs returns what the relay has logged.
func (r *Relay) Logs() string {
	r.logsMu.Lock()
	defer r.logsMu.Unlock()
	return r.logs.String()
}

// Metric returns the value of a counter or a gauge, or -1 if there is none by that name.
func (r *Relay) Metric(name string) float64 {
	families, _ := r.metrics.Gather() // a failure shows as a missing metric
	for _, family := range families {
		if family.GetName() == name {
			metric := family.GetMetric()[0]
			return metric.GetCounter().GetValue() + metric.GetGauge().GetValue()
		}
	}
	return -1
}
