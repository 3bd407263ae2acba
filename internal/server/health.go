package server

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"net/netip"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/config"
)

type health struct {
	Status string `json:"status"`
}

var errStarting = refusal.New(refusal.Unavailable, "the service is starting, and has not yet read the event log (NATS); try again shortly")

func startingRoutes() *http.ServeMux {
	return baseRoutes(
		func(context.Context) error { return errStarting },
		func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Retry-After", "1") // which tells the command line that nothing was done
			if web.WantsPage(r) {
				web.Page{Title: "Not ready yet", Says: []string{errStarting.Error()}}.Serve(w, http.StatusServiceUnavailable)
				return
			}
			web.Refuse(w, web.Problem(errStarting))
		},
	)
}

func baseRoutes(ready func(context.Context) error, otherwise http.HandlerFunc) *http.ServeMux {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { web.JSON(w, http.StatusOK, health{"alive"}) })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		if err := ready(r.Context()); err != nil {
			web.Refuse(w, web.Problem(err))
			return
		}
		web.JSON(w, http.StatusOK, health{"ready"})
	})
	mux.HandleFunc("/", otherwise)
	return mux
}

func (s *Server) readiness(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	if err := s.ledger.Damaged(); err != nil {
		return err
	}
	if err := s.storeFailure(); err != nil {
		return refusal.New(refusal.Unavailable, "%v", err)
	}
	if err := s.ledger.Sync(ctx, events.KindSession.All()); err != nil {
		return err
	}
	for _, check := range s.checks {
		if err := check(ctx); err != nil {
			return err
		}
	}
	return nil
}

// AskReady calls /readyz of the process that runs on this host with cfg.
func AskReady(ctx context.Context, cfg *config.Config) error {
	host, port, _ := net.SplitHostPort(cfg.Server.Listen) // checked on loading
	if addr, err := netip.ParseAddr(host); host == "" || err == nil && addr.IsUnspecified() {
		host = "127.0.0.1"
	}
	scheme := "http://"
	if cfg.Server.TLSCert != "" {
		scheme = "https://"
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, scheme+net.JoinHostPort(host, port)+"/readyz", nil)
	if err != nil {
		return err
	}
	// The certificate is for the public name, and the question carries nothing secret.
	local := &http.Client{Timeout: 4 * time.Second, Transport: &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}}
	res, err := local.Do(req)
	if err != nil {
		return err
	}
	defer res.Body.Close()
	if res.StatusCode != http.StatusOK {
		problem := client.Problem{Detail: res.Status}
		_ = json.NewDecoder(io.LimitReader(res.Body, 1<<20)).Decode(&problem) // then the status must do
		return errors.New("not ready: " + problem.Detail)
	}
	return nil
}
