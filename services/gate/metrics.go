package gate

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/grant"
)

type metrics struct {
	decisions map[refusal.Code]prometheus.Counter
	latency   prometheus.Histogram
}

func newMetrics(registry prometheus.Registerer) metrics {
	decisions := promauto.With(registry).NewCounterVec(prometheus.CounterOpts{
		Name: "break_glass_gate_decisions_total", Help: "This gate's decisions, by outcome: allowed, passed (a read with no token), or a refusal's code.",
	}, []string{"outcome"})
	m := metrics{decisions: map[refusal.Code]prometheus.Counter{}, latency: promauto.With(registry).NewHistogram(prometheus.HistogramOpts{
		Name: "break_glass_gate_decision_seconds", Help: "How long this gate took to record and decide.",
		Buckets: []float64{.0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2},
	})}
	for _, outcome := range []refusal.Code{
		grant.Allowed, passed, refusal.TokenRequired, refusal.TokenInvalid, refusal.GrantExpired, refusal.GrantRevoked,
		refusal.WrongScope, refusal.WrongHolder, refusal.Forbidden, refusal.Unavailable, refusal.Unrecordable, refusal.RecordLimit,
	} {
		m.decisions[outcome] = decisions.WithLabelValues(string(outcome))
	}
	return m
}

func (m metrics) observe(outcome refusal.Code, began time.Time) {
	m.decisions[outcome].Inc()
	m.latency.Observe(time.Since(began).Seconds())
}
