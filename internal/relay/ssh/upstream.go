package ssh

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	mathrand "math/rand/v2"
	"net"
	"os"
	"strings"
	"time"

	gossh "golang.org/x/crypto/ssh"

	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/relay"
)

const (
	dialTimeout = 10 * time.Second
	// A certificate is good from a little before now, for a host whose clock is behind.
	certificateLife, backdating = time.Minute, 5 * time.Minute
)

const (
	errUnreachable relay.EndReason = "the host cannot be reached"
	errRefused     relay.EndReason = "the host refused the gate's certificate"
	errHostLeft    relay.EndReason = "the host closed the connection"
)

type target struct {
	*Config
	authority, hostKey gossh.Signer
}

// certify makes a key for one connection, which opens one login and no forwarding.
func (t *target) certify(login, keyID string) (gossh.Signer, error) {
	_, private, _ := ed25519.GenerateKey(nil) // it cannot fail
	key, err := gossh.NewSignerFromKey(private)
	if err != nil {
		return nil, err
	}
	now := time.Now()
	certificate := &gossh.Certificate{
		Key: key.PublicKey(), Serial: mathrand.Uint64(), CertType: gossh.UserCert, KeyId: keyID, ValidPrincipals: []string{login},
		ValidAfter: uint64(now.Add(-backdating).Unix()), ValidBefore: uint64(now.Add(certificateLife).Unix()),
		Permissions: gossh.Permissions{Extensions: map[string]string{"permit-pty": ""}},
	}
	if err := certificate.SignCert(rand.Reader, t.authority); err != nil {
		return nil, err
	}
	return gossh.NewCertSigner(certificate, key)
}

// dial returns a connection on which the host can open nothing.
func (t *target) dial(ctx context.Context, to destination, keyID string) (gossh.Conn, error) {
	known, err := readKnownHosts(t.KnownHosts)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errUnknownKey, err)
	}
	signer, err := t.certify(to.login, keyID)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	raw, err := new(net.Dialer).DialContext(ctx, "tcp", to.address())
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errUnreachable, err)
	}
	defer relay.CloseWhenDone(ctx, raw)()
	entry := known.entryFor(to)
	conn, channels, requests, err := gossh.NewClientConn(raw, entry, &gossh.ClientConfig{
		User: to.login, Auth: []gossh.AuthMethod{gossh.PublicKeys(signer)}, HostKeyCallback: known.verify, HostKeyAlgorithms: known.algorithms(entry),
	})
	if err != nil {
		return nil, explain(ctx, err, to)
	}
	return gossh.NewClient(conn, channels, requests), nil // it rejects every channel and request from the host
}

func explain(ctx context.Context, err error, to destination) error {
	if _, ours := errors.AsType[relay.EndReason](err); ours {
		return errors.Unwrap(err)
	}
	switch {
	case ctx.Err() != nil:
		return fmt.Errorf("%w: %s did not let the gate in within %v", errUnreachable, to.address(), dialTimeout)
	case strings.Contains(err.Error(), "unable to authenticate"):
		return fmt.Errorf("%w for %s; see that its sshd_config has the TrustedUserCAKeys line, that the account may log in, and that its clock is right", errRefused, to)
	}
	return fmt.Errorf("%w: %w", errUnreachable, err)
}

// readLarge is [text.ReadFile] for a file that lists a whole fleet.
func readLarge(path string) (string, error) {
	const limit = 64 << 20
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	content, err := io.ReadAll(io.LimitReader(text.Decode(f), limit+1))
	if len(content) > limit {
		return "", fmt.Errorf("%s is larger than %s", path, text.Size(limit))
	}
	return strings.NewReplacer("\r\n", "\n", "\r", "\n", "\u00a0", " ").Replace(string(content)), err
}
