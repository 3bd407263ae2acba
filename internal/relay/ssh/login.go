package ssh

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"syscall"

	gossh "golang.org/x/crypto/ssh"

	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/relay"
)

// maxBanner is how much of a host's banners is kept.
const maxBanner = 4 << 10

// A login is one attempt to log in to a host or a jump host. It notes how far it got, to explain a refusal.
type login struct {
	to         destination
	knownHosts setting.Path
	dialer     relay.Dialer
	keys       []gossh.Signer
	// refused is the error if the host takes none of the keys.
	refused error
	// showBanner gets the banner, made harmless. Without it, the banner is quoted in the error.
	showBanner func(string)

	hostKey                 gossh.PublicKey
	hostKeyOnce             sync.Once
	banner                  string
	wasOffered, wasAccepted bool
}

func (l *login) offerIdentity(path setting.Path) error {
	private, err := readIdentity(path)
	if err != nil {
		return err
	}
	key, err := l.signerOf(private)
	if err != nil {
		return fmt.Errorf("%w: %s: %w", errNoIdentity, path, err)
	}
	l.keys = []gossh.Signer{key}
	l.refused = fmt.Errorf("%w for %s. It does not say why. Check that the account exists and may log in, and that its authorized keys have %s",
		errRefusedKey, l.to, gossh.FingerprintSHA256(key.PublicKey()))
	return nil
}

func (l *login) signerOf(private crypto.Signer) (gossh.Signer, error) {
	return gossh.NewSignerFromSigner(notingSigner{private, &l.wasAccepted})
}

// A notingSigner notes that it was used. A client signs only once the host has said that it accepts the key.
type notingSigner struct {
	crypto.Signer
	wasUsed *bool
}

func (s notingSigner) Sign(random io.Reader, digest []byte, options crypto.SignerOpts) ([]byte, error) {
	*s.wasUsed = true
	return s.Signer.Sign(random, digest, options)
}

// run returns a client that rejects every channel and request from the host.
func (l *login) run(ctx context.Context) (*gossh.Client, error) {
	known, err := readKnownHosts(l.knownHosts)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errUnknownKey, err)
	}
	ctx, cancel := context.WithTimeout(ctx, relay.DialTimeout)
	defer cancel()
	raw, err := l.dialer.DialContext(ctx, "tcp", l.to.address())
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errUnreachable, err)
	}
	defer relay.CloseWhenDone(ctx, raw)()
	entry := known.entryFor(l.to)
	offer := gossh.PublicKeysCallback(func() ([]gossh.Signer, error) {
		l.wasOffered = true
		return l.keys, nil
	})
	verify := func(address string, remote net.Addr, key gossh.PublicKey) error {
		l.hostKeyOnce.Do(func() { l.hostKey = key }) // it is called again for each new key exchange
		return known.verify(address, remote, key)
	}
	conn, channels, requests, err := gossh.NewClientConn(raw, entry, &gossh.ClientConfig{
		User: l.to.login, Auth: []gossh.AuthMethod{offer}, HostKeyCallback: verify, HostKeyAlgorithms: known.algorithms(entry),
		BannerCallback: l.noteBanner,
	})
	banner := text.Visible(strings.TrimSpace(strings.ReplaceAll(l.banner, "\r\n", "\n")))
	if banner != "" && l.showBanner != nil {
		l.showBanner(strings.ReplaceAll(banner, "\n", "\r\n") + "\r\n")
	}
	switch {
	case err == nil:
		return gossh.NewClient(conn, channels, requests), nil
	case banner != "" && l.showBanner == nil:
		return nil, fmt.Errorf("%w. Its banner says: %s", l.explain(ctx, err), text.Line(banner, 300))
	}
	return nil, l.explain(ctx, err)
}

func (l *login) noteBanner(message string) error {
	l.banner += message[:min(len(message), maxBanner-len(l.banner))]
	return nil
}

func (l *login) explain(ctx context.Context, err error) error {
	if _, ours := errors.AsType[relay.EndReason](err); ours {
		return errors.Unwrap(err)
	}
	unmatched, hasNoAlgorithm := errors.AsType[*gossh.AlgorithmNegotiationError](err)
	isRefusal := strings.Contains(err.Error(), "unable to authenticate") // the library gives it no type of its own
	hasHungUp := errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE) || errors.Is(err, io.ErrClosedPipe)
	switch {
	case ctx.Err() != nil:
		return fmt.Errorf("%w: %s did not let the gate in within %v", errUnreachable, l.to.address(), relay.DialTimeout)
	case hasNoAlgorithm:
		return fmt.Errorf("%w: %s shares no algorithm for the %s with the gate; it offers %s",
			errRefusedLogin, l.to.address(), unmatched.What, text.Line(strings.Join(unmatched.RequestedAlgorithms, ", "), 200))
	case l.wasAccepted:
		return fmt.Errorf("%w for %s, although it accepted the gate's key. The account may be expired or barred, or need a second factor", errRefusedLogin, l.to)
	case isRefusal && !l.wasOffered:
		return fmt.Errorf("%w for %s: it takes no public keys; set PubkeyAuthentication yes", errRefusedLogin, l.to)
	case isRefusal:
		return l.refused
	case hasHungUp && !l.wasOffered:
		return fmt.Errorf("%w: %s hung up before the gate could log in. It may be at its MaxStartups, or block the gate's address, as PerSourcePenalties does",
			errHostLeft, l.to.address())
	}
	return fmt.Errorf("%w: %s", errUnreachable, text.Line(err.Error(), 300))
}
