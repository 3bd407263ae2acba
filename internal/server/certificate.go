package server

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/config"
)

// A certificate may be renewed while the service runs.
type certificate struct {
	// key is the setting that names it.
	key               string
	certPath, keyPath setting.Path
	current           atomic.Pointer[tls.Certificate]

	// content is that of the certificate's file, once it is known to be the current one's.
	content  []byte
	reported string
	warnedAt time.Time
}

func loadCertificate(key string, certPath, keyPath setting.Path) (*certificate, error) {
	pair, err := setting.KeyPair(certPath, keyPath)
	if err != nil {
		return nil, config.Fault(fmt.Errorf("%s: %w", key, err))
	}
	c := &certificate{key: key, certPath: certPath, keyPath: keyPath}
	c.current.Store(&pair)
	return c, nil
}

// settings serve the certificate, and its renewals.
func (c *certificate) settings() *tls.Config {
	return &tls.Config{GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return c.current.Load(), nil }, MinVersion: tls.VersionTLS12}
}

// reload keeps the old certificate unless the files hold a good new one. In the middle of a renewal they hold half of each.
func (c *certificate) reload(now time.Time) (changed bool, err error) {
	// Parsing hundreds of keys every two seconds would keep an idle process busy.
	content, _ := os.ReadFile(string(c.certPath)) // the error comes again below
	if len(content) > 0 && bytes.Equal(content, c.content) {
		return false, nil
	}
	pair, err := setting.KeyPair(c.certPath, c.keyPath)
	if err != nil {
		return false, err
	}
	if slices.EqualFunc(pair.Certificate, c.current.Load().Certificate, bytes.Equal) {
		c.content = content
		return false, nil
	}
	if now.Before(pair.Leaf.NotBefore) || now.After(pair.Leaf.NotAfter) {
		return false, fmt.Errorf("it is valid only from %s to %s", pair.Leaf.NotBefore.Format(time.RFC3339), pair.Leaf.NotAfter.Format(time.RFC3339))
	}
	c.current.Store(&pair)
	return true, nil
}

// ExpiresSoon reports whether a certificate has 14 days left, or for a short-lived one a sixth of its life.
func ExpiresSoon(leaf *x509.Certificate, now time.Time) bool {
	return leaf.NotAfter.Sub(now) < min(14*24*time.Hour, leaf.NotAfter.Sub(leaf.NotBefore)/6)
}

// watchCertificates looks at the files every two seconds, until ctx ends.
func (s *Server) watchCertificates(ctx context.Context) {
	gauge := promauto.With(s.metrics).NewGauge(prometheus.GaugeOpts{Name: "break_glass_certificate_expiring", Help: "1 while a certificate in use expires soon, or has."})
	for ok := true; ok; ok = wait.For(ctx, 2*time.Second) {
		expiring := 0.0
		for _, c := range append(slices.Collect(maps.Values(s.targets.Load().certificates)), s.certificate) {
			if c != nil && c.refresh(s.logger) {
				expiring = 1
			}
		}
		gauge.Set(expiring)
	}
}

func (c *certificate) refresh(logger *slog.Logger) (expiresSoon bool) {
	changed, err := c.reload(time.Now())
	leaf := c.current.Load().Leaf
	switch {
	case changed:
		logger.Info("loaded a new "+c.key, "expires", leaf.NotAfter)
		c.reported, c.warnedAt = "", time.Time{}
	case err != nil && err.Error() != c.reported:
		c.reported = err.Error()
		logger.Warn("the new "+c.key+" cannot be used, so the old one stays", "error", err)
	}
	expiresSoon = ExpiresSoon(leaf, time.Now())
	if expiresSoon && time.Since(c.warnedAt) > 24*time.Hour {
		c.warnedAt = time.Now()
		logger.Warn(c.key+" expires soon, or has; renew it", "expires", leaf.NotAfter)
	}
	return expiresSoon
}
