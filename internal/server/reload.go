package server

import (
	"context"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/services/gate"
)

type reloadMetrics struct{ failed, needsRestart, succeededAt prometheus.Gauge }

func newReloadMetrics(registry prometheus.Registerer) reloadMetrics {
	gauge := func(name, help string) prometheus.Gauge {
		return promauto.With(registry).NewGauge(prometheus.GaugeOpts{Name: name, Help: help})
	}
	return reloadMetrics{
		gauge("break_glass_config_reload_failed", "1 if the last reload was refused, so that the earlier targets are still in force."),
		gauge("break_glass_config_needs_restart", "1 if the last reload found changed keys that only a restart applies."),
		gauge("break_glass_config_reload_timestamp_seconds", "When the last reload succeeded, or 0."),
	}
}

// Reload has s read its targets again. It does not wait: the process log says what came of it.
func (s *Server) Reload() {
	select {
	case s.reloadWanted <- struct{}{}:
	default: // one is due already
	}
}

func (s *Server) reload(ctx context.Context) {
	before := s.targets.Load()
	cfg, needRestart, err := before.config.Reload()
	s.reloads.needsRestart.Set(float64(min(len(needRestart), 1)))
	if len(needRestart) > 0 {
		s.logger.Warn("these keys have changed, and take effect only after a restart", "keys", needRestart)
	}
	var next *targetSet
	if err == nil {
		next, err = s.openTargets(cfg, before)
	}
	if err != nil {
		s.reloads.failed.Set(1)
		s.logger.Error("the config was not reloaded, and nothing has changed", "error", err)
		return
	}
	// The gate comes first, so that the api offers no target that is not served yet.
	if s.signers[events.Gate] != nil {
		done := make(chan struct{})
		select {
		case s.gateReloads <- gate.Reload{Targets: next.served, Done: done}:
			<-done
		case <-ctx.Done():
		}
	}
	s.targets.Store(next)
	s.recorder.set(cfg)
	s.logWarnings(cfg)
	s.reloads.failed.Set(0)
	s.reloads.succeededAt.SetToCurrentTime()
	s.logger.Info("reloaded the targets", "before", len(before.config.Targets), "now", len(cfg.Targets))
}
