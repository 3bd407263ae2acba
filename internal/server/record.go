package server

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/config"
	"github.com/breakglass/breakglass/internal/grant"
)

// A configRecorder puts the config of a process's roles on record, at its start and after each reload.
// It writes at no other time, so that two copies which disagree do not take turns for ever. Nothing waits for it.
type configRecorder struct {
	*Server
	roles []events.Role
	own   atomic.Pointer[ownConfig]
	due   chan struct{}
}

type ownConfig struct {
	*config.Config
	settings map[events.Role]grant.Settings
}

func (s *Server) newConfigRecorder() *configRecorder {
	r := &configRecorder{Server: s, due: make(chan struct{}, 1)}
	r.roles = slices.DeleteFunc(events.ConfigRoles(), func(role events.Role) bool { return s.signers[role] == nil })
	r.set(s.config)
	for _, role := range r.roles {
		promauto.With(s.metrics).NewGaugeFunc(prometheus.GaugeOpts{
			Name: "break_glass_config_differs", Help: "1 while this role's config differs from the one on record.", ConstLabels: prometheus.Labels{"role": string(role)},
		}, func() (differs float64) {
			own := r.own.Load()
			s.ledger.View(func(st *grant.State) {
				if own.isToBeRecorded(st) && len(own.Unrecorded(st, role, own.settings[role])) > 0 {
					differs = 1
				}
			})
			return differs
		})
	}
	return r
}

// isToBeRecorded holds once any config is on record, so that removing the key hides nothing.
func (c *ownConfig) isToBeRecorded(st *grant.State) bool {
	return c.Server.RecordConfig || st.HasConfig()
}

func (r *configRecorder) set(cfg *config.Config) {
	own := &ownConfig{cfg, map[events.Role]grant.Settings{}}
	for _, role := range r.roles {
		own.settings[role] = cfg.Recorded(role, r.signers[role])
	}
	r.own.Store(own)
	select {
	case r.due <- struct{}{}:
	default: // it is due already
	}
}

func (r *configRecorder) run(ctx context.Context) {
	for {
		select {
		case <-r.due:
		case <-ctx.Done():
			return
		}
		for _, role := range r.roles {
			r.keepTrying(ctx, role)
		}
	}
}

func (r *configRecorder) keepTrying(ctx context.Context, role events.Role) {
	for reported := ""; ; {
		more, err := r.recordNext(ctx, role)
		switch {
		case err == nil && !more, ctx.Err() != nil:
			return
		case err == nil:
			continue
		case err.Error() != reported:
			reported = err.Error()
			r.logger.Warn("the config is not on record yet; trying again", "role", role, "error", err)
		}
		wait.For(ctx, 500*time.Millisecond)
	}
}

// recordNext writes one event, unless the log already has the role's config. It reports whether more must follow.
func (r *configRecorder) recordNext(ctx context.Context, role events.Role) (more bool, err error) {
	own := r.own.Load()
	var isWanted bool
	r.ledger.View(func(st *grant.State) { isWanted = own.isToBeRecorded(st) })
	if !isWanted {
		return false, nil
	}
	_, subject := events.NewConfigEvent(role, events.ConfigChanges{})
	err = r.ledger.Append(ctx, r.signers[role], subject, string(role), func(st *grant.State, _ time.Time) (events.Data, error) {
		d := events.ConfigChanges{Copy: own.CopyName()}
		d.Changes, d.More = grant.FirstChanges(own.Unrecorded(st, role, own.settings[role]))
		more = d.More
		if len(d.Changes) == 0 && st.Config(role).IsWhole {
			return nil, nil
		}
		event, _ := events.NewConfigEvent(role, d)
		return event, r.space.Check() // what is left is kept for revoking
	})
	return more, err
}
