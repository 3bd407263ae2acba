package ssh

import (
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strings"

	gossh "golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/knownhosts"

	"github.com/breakglass/breakglass/internal/base/disk"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/relay"
)

const (
	errUnknownKey relay.EndReason = "the host's key is not known"
	errChangedKey relay.EndReason = "the host's key has changed"
	errRevokedKey relay.EndReason = "the host's key is revoked"
)

// hostPatterns matches the start of a line whose names are not hashed. OpenSSH reads those in either case.
var hostPatterns = regexp.MustCompile(`(?m)^[ \t]*(@\S+[ \t]+)?[^\s|@]\S*`)

// knownHosts is read for each connection, so that a new host needs no restart.
type knownHosts struct {
	lines []string
	check gossh.HostKeyCallback
}

func readKnownHosts(path setting.Path) (k knownHosts, err error) {
	content, err := readLarge(string(path))
	if err != nil {
		return k, fmt.Errorf("known_hosts: %w", err)
	}
	content = strings.ReplaceAll(content, "\n\ufeff", "\n") // files that were joined each bring their own byte order mark
	content = hostPatterns.ReplaceAllStringFunc(content, strings.ToLower)
	k.lines = strings.Split(content, "\n")
	if i := slices.IndexFunc(k.lines, isBrokenMarkedLine); i >= 0 {
		return k, fmt.Errorf("known_hosts: %s, line %d: write it on one line as `@revoked HOSTS TYPE KEY`, or the same with @cert-authority", path, i+1)
	}
	// The library reads only files, and only clean ones.
	clean, err := disk.Pipe(content)
	if err != nil {
		return k, err
	}
	defer clean.Close()
	name := fmt.Sprint("/dev/fd/", clean.Fd())
	if k.check, err = knownhosts.New(name); err != nil {
		return k, fmt.Errorf("%s; each line is `HOSTS TYPE KEY`", strings.ReplaceAll(err.Error(), name, string(path)))
	}
	return k, nil
}

// isBrokenMarkedLine finds what the library would pass over, and so accept a key that someone meant to revoke.
func isBrokenMarkedLine(line string) bool {
	fields := strings.Fields(line)
	if len(fields) == 0 || !strings.HasPrefix(fields[0], "@") {
		return false
	}
	if len(fields) < 4 || (fields[0] != "@revoked" && fields[0] != "@cert-authority") {
		return true
	}
	wire, err := base64.StdEncoding.DecodeString(fields[3])
	if err != nil {
		return true
	}
	_, err = gossh.ParsePublicKey(wire)
	return err != nil
}

// listed returns the keys that the file has for a host itself, and whether it has an authority for it.
func (k knownHosts) listed(address string) (keys []gossh.PublicKey, hasAuthority bool) {
	nobodys, _ := gossh.NewPublicKey(make(ed25519.PublicKey, ed25519.PublicKeySize)) // it has the right size
	mismatch, _ := errors.AsType[*knownhosts.KeyError](k.check(address, &net.TCPAddr{}, nobodys))
	if mismatch == nil {
		return nil, false
	}
	for _, known := range mismatch.Want {
		if strings.HasPrefix(strings.TrimSpace(k.lines[known.Line-1]), "@cert-authority") {
			hasAuthority = true
		} else {
			keys = append(keys, known.Key)
		}
	}
	return keys, hasAuthority
}

// entryFor falls back, as OpenSSH does, to a host's lines with no port if it has none with its own.
func (k knownHosts) entryFor(to destination) string {
	for _, address := range []string{to.address(), net.JoinHostPort(to.host, "22")} {
		if keys, hasAuthority := k.listed(address); len(keys) > 0 || hasAuthority {
			return address
		}
	}
	return to.address()
}

// algorithms asks a host first for a key that can be checked: it has several, and any other would look changed.
func (k knownHosts) algorithms(address string) []string {
	keys, hasAuthority := k.listed(address)
	rank := func(algorithm string) int {
		isOfKey := func(key gossh.PublicKey) bool {
			return key.Type() == algorithm || (key.Type() == gossh.KeyAlgoRSA && strings.HasPrefix(algorithm, "rsa-sha2"))
		}
		switch isCertificate := strings.Contains(algorithm, "-cert-"); {
		case isCertificate && hasAuthority:
			return 1
		case isCertificate:
			return 4
		case slices.ContainsFunc(keys, isOfKey):
			return 0
		case algorithm == gossh.KeyAlgoED25519: // the one that ssh would show
			return 2
		}
		return 3
	}
	return slices.SortedStableFunc(slices.Values(gossh.SupportedAlgorithms().HostKeys), func(a, b string) int { return rank(a) - rank(b) })
}

func (k knownHosts) verify(address string, remote net.Addr, key gossh.PublicKey) error {
	err := k.check(address, remote, key)
	if err == nil {
		return nil
	}
	shown := key.Type() + " " + gossh.FingerprintSHA256(key)
	if _, revoked := errors.AsType[*knownhosts.RevokedError](err); revoked {
		return fmt.Errorf("%w: %s shows %s, which known_hosts marks @revoked", errRevokedKey, knownhosts.Normalize(address), shown)
	}
	keys, hasAuthority := k.listed(address)
	if len(keys) == 0 && !hasAuthority {
		return fmt.Errorf("%w: known_hosts has no line for %s, which shows %s", errUnknownKey, knownhosts.Normalize(address), shown)
	}
	return fmt.Errorf("%w, or someone is intercepting the connection: %s shows %s, which does not match known_hosts (%v)", errChangedKey, knownhosts.Normalize(address), shown, err.Error())
}
