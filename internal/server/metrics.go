package server

import (
	"fmt"
	"net"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/server/metrics"
)

// serveMetrics comes after the ledger has caught up: a count that is still rising from the past would look like a new grant.
func (s *Server) serveMetrics(routes *http.ServeMux) error {
	s.metrics.MustRegister(
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		metrics.FromLog{Ledger: s.ledger, Space: s.space, Scopes: grant.ScopeNames(s.config.Rules().Scopes)},
	)
	running := prometheus.NewGaugeVec(prometheus.GaugeOpts{Name: "break_glass_role_up", Help: "1 for each role that this process runs."}, []string{"role"})
	s.metrics.MustRegister(running)
	for _, role := range s.roleNames() {
		running.WithLabelValues(string(role)).Set(1)
	}
	if address := s.config.Server.MetricsListen; address != "" {
		listener, err := net.Listen("tcp", address)
		if err != nil {
			return fmt.Errorf("server.metrics_listen: %w", err)
		}
		routes = http.NewServeMux()
		server := s.httpServer(routes)
		(&visitors{crowd: s.budget.Connections}).watch(server)
		go func() { _ = server.Serve(listener) }() // ends with Close
		s.closers = append(s.closers, func() { server.Close() })
	}
	routes.Handle("GET /metrics", promhttp.HandlerFor(s.metrics, promhttp.HandlerOpts{}))
	return nil
}
