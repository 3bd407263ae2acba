package cli

import (
	"context"
	"errors"
	"net"
	"os"
	"strings"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/setting"
)

// findWebGate verifies a gate that speaks HTTP. It returns the file of its authority, which is empty only on loopback with no TLS.
func findWebGate(ctx context.Context, t client.Target, c Connection, dir string) (authority string, err error) {
	if c.Destination != "" {
		return "", errors.New("only an ssh target uses LOGIN@HOST; put a command after --")
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", t.Address)
	if err != nil {
		return "", err
	}
	defer conn.Close()
	host, _, _ := net.SplitHostPort(t.Address) // it has been dialled
	if strings.HasPrefix(t.URL, "http:") && setting.Loopback(host) {
		return "", nil
	}
	return verifyGate(ctx, conn, host, trust{"SSL_CERT_FILE", os.Getenv("SSL_CERT_FILE")}, dir)
}

type applicationWay struct{ url string }

func findApplication(ctx context.Context, t client.Target, c Connection, dir string) (way, error) {
	_, err := findWebGate(ctx, t, c, dir)
	return applicationWay{t.URL}, err
}

func (applicationWay) command(given []string) []string { return given }

func (w applicationWay) environment(base []string, _ string) []string {
	return append(base, "BREAK_GLASS_TARGET_URL="+w.url)
}

func (w applicationWay) settings(token string) [][]string {
	return [][]string{{"url", w.url}, {"header", client.TokenHeader + ": " + token}}
}
