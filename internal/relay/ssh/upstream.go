package ssh

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"fmt"
	"io"
	mathrand "math/rand/v2"
	"os"
	"strings"
	"time"

	gossh "golang.org/x/crypto/ssh"

	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/relay"
)

// A certificate is good from a little before now, for a host whose clock is behind.
const certificateLife, backdating = time.Minute, 5 * time.Minute

const (
	errUnreachable        relay.EndReason = "the host cannot be reached"
	errRefusedCertificate relay.EndReason = "the host refused the gate's certificate"
	errRefusedKey         relay.EndReason = "the host refused the gate's key"
	errRefusedLogin       relay.EndReason = "the host refused the login"
	errHostLeft           relay.EndReason = "the host closed the connection"
	errNoIdentity         relay.EndReason = "the gate cannot read the identity_file"
)

type target struct {
	*Config
	// authority is nil if there is an identity file.
	authority, hostKey gossh.Signer
}

// dial returns a connection on which the host can open nothing. It gives the host's banner to showBanner, if that is set.
func (t *target) dial(ctx context.Context, to destination, keyID string, showBanner func(string)) (_ gossh.Conn, err error) {
	l := &login{to: to, knownHosts: t.KnownHosts, dialer: t.dialer, showBanner: showBanner}
	if t.IdentityFile != "" {
		err = l.offerIdentity(t.IdentityFile)
	} else {
		err = t.offerCertificates(l, keyID)
	}
	if err != nil {
		return nil, err
	}
	client, err := l.run(ctx)
	if err != nil {
		return nil, err
	}
	return client, nil
}

// offerCertificates makes keys for one connection, which open one login and no forwarding.
// A host in FIPS mode takes only the P-256 one, and a hardened host may take only the other.
func (t *target) offerCertificates(l *login, keyID string) error {
	_, edwards, _ := ed25519.GenerateKey(nil) // neither can fail
	nist, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	l.refused = fmt.Errorf("%w for %s. It does not say why. Check that the account exists and may log in, "+
		"that sshd_config has the TrustedUserCAKeys line and allows a CA key of type %s, and that its clock is right",
		errRefusedCertificate, l.to, t.authority.PublicKey().Type())
	for _, private := range []crypto.Signer{edwards, nist} {
		key, err := l.signerOf(private)
		if err != nil {
			return err
		}
		now := time.Now()
		certificate := &gossh.Certificate{
			Key: key.PublicKey(), Serial: mathrand.Uint64(), CertType: gossh.UserCert, KeyId: keyID, ValidPrincipals: []string{l.to.login},
			ValidAfter: uint64(now.Add(-backdating).Unix()), ValidBefore: uint64(now.Add(certificateLife).Unix()),
			Permissions: gossh.Permissions{Extensions: map[string]string{"permit-pty": ""}},
		}
		if err := certificate.SignCert(rand.Reader, t.authority); err != nil {
			return err
		}
		certified, err := gossh.NewCertSigner(certificate, key)
		if err != nil {
			return err
		}
		l.keys = append(l.keys, certified)
	}
	return nil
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
