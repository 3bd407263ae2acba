package kubernetes

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/relay/proxy"
)

// An account is the gate's own in a cluster, as its files stand at one moment.
type account struct {
	token string
	link
}

// A link is all that a connection to the cluster depends on. The last three are PEM.
type link struct {
	server                        setting.URL
	serverName                    string
	authorities, certificate, key string
}

// An access is an account that is ready to use.
type access struct {
	account
	upstream   *url.URL
	transports proxy.Transports
}

func (c *Config) readAccount() (a account, err error) {
	if c.Kubeconfig != "" {
		if a, err = readKubeconfig(string(c.Kubeconfig)); err != nil {
			return a, fmt.Errorf("kubeconfig: %w", err)
		}
		return a, nil
	}
	a.server = c.Upstream
	if a.token, err = readToken(string(c.TokenFile)); err != nil {
		return a, fmt.Errorf("token_file: %w", err)
	}
	if c.CAFile != "" {
		if a.authorities, err = readFilled(string(c.CAFile)); err != nil {
			return a, fmt.Errorf("ca_file: %w", err)
		}
	}
	return a, nil
}

func readFilled(path string) (string, error) {
	content, err := text.ReadFile(path)
	if err == nil && strings.TrimSpace(content) == "" {
		err = fmt.Errorf("%s is empty", path)
	}
	return strings.TrimSpace(content), err
}

func readToken(path string) (string, error) {
	token, err := readFilled(path)
	if err == nil && !isToken(token) {
		err = fmt.Errorf("%s must hold one token, on one line, and nothing else", path)
	}
	return token, err
}

func isToken(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r <= ' ' || r > '~' })
}

func (c *Config) readAccess() (access, error) {
	a, err := c.readAccount()
	if err != nil {
		return access{}, err
	}
	return c.accessBy(a)
}

func (c *Config) accessBy(a account) (access, error) {
	secure := &tls.Config{ServerName: a.serverName}
	if a.authorities != "" {
		secure.RootCAs = x509.NewCertPool()
		if !secure.RootCAs.AppendCertsFromPEM([]byte(a.authorities)) {
			return access{}, errors.New("the cluster's certificate authority is not a PEM certificate")
		}
	}
	if a.certificate != "" || a.key != "" {
		pair, err := tls.X509KeyPair([]byte(a.certificate), []byte(a.key))
		if err != nil {
			return access{}, fmt.Errorf("the client certificate: %w", err)
		}
		secure.Certificates = []tls.Certificate{pair}
	}
	upstream, err := url.Parse(a.server.Base())
	return access{a, upstream, proxy.NewTransports(c.site.Dialer, secure, time.Duration(c.Timeout))}, err
}

// currentAccess reads the files again, since tokens and certificates rotate. While they are unusable, as in the middle of that, the last good ones stand.
func (k *cluster) currentAccess() access {
	k.mu.Lock()
	defer k.mu.Unlock()
	now, err := k.readAccount()
	switch {
	case err != nil:
	case now.link == k.access.link:
		k.access.token = now.token
	default:
		if fresh, err := k.accessBy(now); err == nil {
			k.access = fresh
		}
	}
	return k.access
}
