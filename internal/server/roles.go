package server

import (
	"context"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/breakglass/breakglass/alerting/slack"
	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/config"
	"github.com/breakglass/breakglass/internal/console"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/identity"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/projections"
	"github.com/breakglass/breakglass/services/alerter"
	"github.com/breakglass/breakglass/services/api"
	"github.com/breakglass/breakglass/services/gate"
	"github.com/breakglass/breakglass/services/granter"
	"github.com/breakglass/breakglass/services/projector"
	"github.com/breakglass/breakglass/webauthn"
)

func (s *Server) startRole(ctx context.Context, role events.Role, signer *events.Signer, routes *http.ServeMux) error {
	site, _ := webauthn.NewRelyingParty(s.config.Server.PublicURL.Base()) // checked on loading, for the roles that need it
	switch role {
	case events.API:
		return s.startAPI(ctx, signer, site, routes)
	case events.Alerter:
		run, err := alerter.New(alerter.Options{
			Ledger: s.ledger, Signer: signer, Channels: s.config.Alerts.Channels(), CheckInterval: time.Duration(s.config.Alerts.CheckInterval),
			NATS: s.conn.JS.Conn(), Space: s.space, StoreFailure: s.storeFailure, PublicURL: site.Origin(), Metrics: s.metrics, Logger: s.logger,
			Copy: s.config.CopyName(), Redirect: s.config.Alerts.Redirect,
		})
		if err != nil {
			return err
		}
		s.spawn(ctx, run)
	case events.Granter:
		own := s.config.Rules()
		if !s.config.Alerts.Given {
			own.Quorum = grant.Quorum{}
		}
		s.workers.Go(func() { granter.Run(ctx, s.ledger, signer, own) })
		s.workers.Go(func() { broker.HandOverLeaderships(ctx, s.config.NATS, s.logger) })
	case events.Projector:
		s.spawn(ctx, projector.Checkpoints(s.ledger, signer, s.metrics, s.logger))
		return s.startProjector(ctx)
	case events.Gate:
		run, relays := gate.MountWithRelays(s.starting, routes, gate.Options{
			Config: s.config.Gate, Ledger: s.ledger, Signer: signer, Proxies: web.NewProxies(s.config.Server.TrustedProxies),
			PublicURL: site.Origin(), UserHeader: s.config.Auth.UserHeader(), Space: s.space, Budget: s.budget, Draining: s.draining, Metrics: s.metrics, Logger: s.logger,
			Targets: s.targets.Load().served, Reloads: s.gateReloads, Conn: s.conn, Recordings: s.config.Recordings,
		})
		s.spawn(ctx, run)
		s.startRelays(ctx, relays)
	}
	return nil
}

func (s *Server) spawn(ctx context.Context, run func(context.Context)) {
	s.workers.Go(func() { run(ctx) })
}

func (s *Server) startAPI(ctx context.Context, signer *events.Signer, site webauthn.RelyingParty, routes *http.ServeMux) error {
	tables, err := s.openTables(projections.OpenReadOnly)
	if err != nil {
		return err
	}
	auth, proxies := &s.config.Auth, web.NewProxies(s.config.Server.TrustedProxies)
	shared := identity.Settings{Origin: site.Origin(), Proxies: proxies, SessionTTL: time.Duration(auth.SessionTTL), Guesses: auth.Emergency.RateLimit.Limit()}
	shared.Groups = s.config.Rules().Groups()
	var signIn *identity.Env
	if err := s.await("the sign-in buckets", func(ctx context.Context) (err error) {
		signIn, err = identity.NewEnv(ctx, shared, s.conn, s.ledger, signer, s.logger)
		return err
	}); err != nil {
		return err
	}
	methods, err := signIn.Open(ctx, auth.Methods())
	if err != nil {
		return config.Fault(err)
	}
	if err := console.Mount(routes, console.Options{
		Origin: site.Origin(), CookieDomain: s.config.Gate.CookieDomain, Methods: methods.Status, Logger: s.logger,
	}); err != nil {
		return err
	}
	s.workers.Go(func() { api.EndOrphans(ctx, s.ledger, signer) })
	s.workers.Go(func() { api.ConcludeAsks(ctx, s.ledger, signer) })
	s.startButton(ctx, signer)
	return api.Mount(routes, api.Options{
		Lifetime: ctx, Draining: s.draining, Budget: s.budget, Ledger: s.ledger, Signer: signer, Policy: s.config.Rules(), Methods: methods, Site: site,
		SignIn: signIn, Proxies: proxies, Tables: tables, Space: s.space, Conn: s.conn,
		CurrentTargets:   func() []client.Target { return s.targets.Load().offered },
		Unlisted:         func(target, destination string) string { return s.targets.Load().config.Unlisted(target, destination) },
		StepUpsPerMinute: s.config.Policy.MaxRequestsPerMinute, Logger: s.logger,
	})
}

func (s *Server) startButton(ctx context.Context, signer *events.Signer) {
	if !s.config.Alerts.Slack.HasButton() {
		return
	}
	gauge := promauto.With(s.metrics).NewGauge(prometheus.GaugeOpts{Name: "break_glass_slack_button_up", Help: "Whether this api is connected to Slack, for the Revoke button."})
	s.spawn(ctx, slack.Button{
		Config: &s.config.Alerts.Slack, Logger: s.logger,
		Revoke: api.RevokeFromSlack(s.ledger, signer), RevokeAll: api.RevokeAllFromSlack(s.ledger, signer),
		Connected: func(up bool) { gauge.Set(map[bool]float64{true: 1}[up]) },
	}.Listen)
}

func (s *Server) startProjector(ctx context.Context) error {
	tables, err := s.openTables(projections.Open)
	if err != nil {
		return err
	}
	if tables == nil {
		s.logger.Warn("postgres.url is not set, so there are no tables and no session list")
		return nil
	}
	// Beside other roles, a Postgres that is down must not take the process out of service.
	if len(s.signers) == 1 {
		s.checks = append(s.checks, func(ctx context.Context) error {
			if _, _, err := tables.Server(ctx); err != nil {
				return refusal.Down("Postgres", err)
			}
			return nil
		})
	}
	s.spawn(ctx, projector.New(projector.Options{Ledger: s.ledger, Tables: tables, Metrics: s.metrics, Logger: s.logger}))
	return nil
}

// openTables returns nil when no Postgres is configured.
func (s *Server) openTables(open func(url string) (*projections.Store, error)) (*projections.Store, error) {
	if s.config.Postgres.URL == "" {
		return nil, nil
	}
	tables, err := open(s.config.Postgres.URL)
	if err == nil {
		s.closers = append(s.closers, tables.Close)
	}
	return tables, err
}
