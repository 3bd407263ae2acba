package cli

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"

	"github.com/breakglass/breakglass/internal/base/setting"
)

// A trust is the variable in which a person names a private authority, and its value. With none, the system's are used.
type trust struct{ variable, file string }

// verifyGate checks a gate's certificate as a browser would, and returns a file in dir with the authority that vouched for it.
func verifyGate(ctx context.Context, conn net.Conn, host string, own trust, dir string) (authority string, err error) {
	config := &tls.Config{ServerName: host}
	if config.RootCAs, err = setting.Path(own.file).Certificates(); err != nil {
		return "", fmt.Errorf("%s: %w", own.variable, err)
	}
	secured := tls.Client(conn, config)
	err = secured.HandshakeContext(ctx)
	if _, wrongName := errors.AsType[x509.HostnameError](err); wrongName {
		return "", fmt.Errorf("%w; the operator must correct the target's tls_cert or address", err)
	}
	if err != nil {
		return "", setting.AdviseOnAuthority(err, own.variable)
	}
	var authorities []byte
	for _, chain := range secured.ConnectionState().VerifiedChains {
		authorities = append(authorities, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: chain[len(chain)-1].Raw})...)
	}
	authority = filepath.Join(dir, "authority.pem")
	return authority, os.WriteFile(authority, authorities, 0o600)
}
