package server

import (
	"context"
	"slices"
	"sync"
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
// Otherwise it only takes back its own entries, so two copies that disagree do not take turns for ever. Nothing waits for it.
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

// A changeFilter picks the changes that are to be recorded now.
type changeFilter func(*grant.State, events.ConfigChange) bool

func everyChange(*grant.State, events.ConfigChange) bool { return true }

// reloadedChange keeps a reload from undoing, on record, a policy that another copy has started with since.
func reloadedChange(_ *grant.State, c events.ConfigChange) bool { return config.IsReloaded(c.Key) }

// withdrawnByThisCopy picks the removal of a target that this gate had recorded. A gate that reloads before the api
// cannot yet tell that from a target which has moved to another gate.
func (r *configRecorder) withdrawnByThisCopy(st *grant.State, c events.ConfigChange) bool {
	own := r.own.Load()
	item, _ := grant.ItemOf(c.Key)
	_, isServed := own.settings[events.Gate][item.Key("name")]
	return !isServed && st.Config(events.Gate).Writers[item].Copy == own.CopyName()
}

func (r *configRecorder) run(ctx context.Context) {
	var withdrawing sync.WaitGroup
	defer withdrawing.Wait()
	if slices.Contains(r.roles, events.Gate) {
		withdrawing.Go(func() { r.followOffers(ctx) })
	}
	for filter := everyChange; ; {
		select {
		case <-r.due:
		case <-ctx.Done():
			return
		}
		var isWanted bool
		r.ledger.View(func(st *grant.State) { isWanted = r.own.Load().isToBeRecorded(st) })
		if !isWanted {
			continue
		}
		for _, role := range r.roles {
			r.keepTrying(ctx, role, filter)
		}
		filter = reloadedChange
	}
}

// followOffers looks again at the gate's record whenever the api's has changed.
func (r *configRecorder) followOffers(ctx context.Context) {
	var seen time.Time
	hasChanged := func(st *grant.State) bool {
		before := seen
		seen = st.Config(events.API).Writers[grant.Item{}].At
		return !seen.Equal(before) && st.Config(events.Gate).IsWhole
	}
	for r.ledger.Await(ctx, hasChanged) == nil {
		r.keepTrying(ctx, events.Gate, r.withdrawnByThisCopy)
	}
}

func (r *configRecorder) keepTrying(ctx context.Context, role events.Role, filter changeFilter) {
	for reported := ""; ; {
		more, err := r.recordNext(ctx, role, filter)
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
func (r *configRecorder) recordNext(ctx context.Context, role events.Role, filter changeFilter) (more bool, err error) {
	own := r.own.Load()
	_, subject := events.NewConfigEvent(role, events.ConfigChanges{})
	err = r.ledger.Append(ctx, r.signers[role], subject, string(role), func(st *grant.State, _ time.Time) (events.Data, error) {
		d := events.ConfigChanges{Copy: own.CopyName()}
		changes := slices.DeleteFunc(own.Unrecorded(st, role, own.settings[role]), func(c events.ConfigChange) bool { return !filter(st, c) })
		d.Changes, d.More = grant.FirstChanges(changes)
		more = d.More
		if len(d.Changes) == 0 && st.Config(role).IsWhole {
			return nil, nil
		}
		event, _ := events.NewConfigEvent(role, d)
		return event, r.space.Check() // what is left is kept for revoking
	})
	return more, err
}
