package ssh

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	gossh "golang.org/x/crypto/ssh"

	"github.com/breakglass/breakglass/internal/base/disk"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/relay"
)

// The endings of a target's two keys: the authority that its hosts trust, and the key by which clients know the gate.
const authorityKey, gateKey = "-ca", "-host"

// SetSite implements [relay.Provider].
func (c *Config) SetSite(site relay.Site) {
	c.keyPrefix, c.dialer = filepath.Join(site.KeysDir, "ssh-"+site.Name), site.Dialer
}

// MakeKeys implements [relay.KeyHolder].
func (c *Config) MakeKeys() (advice string, err error) {
	if exists(c.keyPrefix+gateKey+".pub") && !exists(c.keyPrefix+gateKey) && !exists(c.keyPrefix+authorityKey) {
		return "Only its public host key is here, which is all that a host with no gate needs.\n", nil
	}
	if c.IdentityFile != "" {
		return "Add the public half of " + string(c.IdentityFile) + " to the authorized keys of each login on its hosts.\n", c.makeKey(gateKey)
	}
	for _, ending := range []string{authorityKey, gateKey} {
		if err := c.makeKey(ending); err != nil {
			return "", err
		}
	}
	name := filepath.Base(c.keyPrefix) + authorityKey + ".pub"
	return fmt.Sprintf("Copy %s.pub to /etc/ssh/ on each of its hosts, add this line to their sshd_config, and reload sshd:\n\n  TrustedUserCAKeys /etc/ssh/%s\n", c.keyPrefix+authorityKey, name), nil
}

func (c *Config) makeKey(ending string) error {
	path := c.keyPrefix + ending
	switch {
	case exists(path+".pub") && exists(path):
		return nil
	case exists(path + ".pub"):
		return fmt.Errorf("%s is missing; copy it from another gate, or move %[1]s.pub away to have a new key made", path)
	}
	if !exists(path) {
		_, private, _ := ed25519.GenerateKey(nil) // it cannot fail
		block, err := gossh.MarshalPrivateKey(private, filepath.Base(path))
		if err != nil {
			return err
		}
		if err := disk.WriteFile(path, pem.EncodeToMemory(block), 0o600); err != nil {
			return err
		}
	}
	key, err := c.loadKey(ending)
	if err != nil {
		return err
	}
	return disk.WriteFile(path+".pub", gossh.MarshalAuthorizedKey(key.PublicKey()), 0o644)
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

func (c *Config) loadKey(ending string) (gossh.Signer, error) {
	content, err := text.ReadFile(c.keyPrefix + ending)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w; run `breakglass keygen`, or copy it from another gate", err)
	}
	if err != nil {
		return nil, err
	}
	key, err := gossh.ParsePrivateKey([]byte(content))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", c.keyPrefix+ending, err)
	}
	return key, nil
}

func (c *Config) loadPublicKey(ending string) (gossh.PublicKey, error) {
	content, err := text.ReadFile(c.keyPrefix + ending + ".pub")
	if err != nil {
		return nil, fmt.Errorf("%w; run `breakglass keygen`, or copy it from a gate", err)
	}
	key, _, _, _, err := gossh.ParseAuthorizedKey([]byte(content))
	if err != nil {
		return nil, fmt.Errorf("%s.pub: %w", c.keyPrefix+ending, err)
	}
	return key, nil
}

// loadPair also finds a key that was replaced without its public half, which is what hosts and clients are given. A gate needs none itself.
func (c *Config) loadPair(ending string) (gossh.Signer, error) {
	private, err := c.loadKey(ending)
	if err != nil {
		return nil, err
	}
	if public, err := c.loadPublicKey(ending); err == nil && !bytes.Equal(public.Marshal(), private.PublicKey().Marshal()) {
		return nil, fmt.Errorf("%s.pub belongs to another key than %[1]s; remove it, and run `breakglass keygen`", c.keyPrefix+ending)
	}
	return private, nil
}

// readIdentity reads a key for each login, so that it can be replaced at any time. Its errors show nothing of the file.
func readIdentity(path setting.Path) (crypto.Signer, error) {
	content, err := text.ReadFile(string(path))
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errNoIdentity, err)
	}
	parsed, err := gossh.ParseRawPrivateKey([]byte(strings.TrimSpace(content)))
	if _, isLocked := errors.AsType[*gossh.PassphraseMissingError](err); isLocked {
		return nil, fmt.Errorf("%w: %s has a passphrase; remove that with ssh-keygen -p", errNoIdentity, path)
	}
	key, isSigner := parsed.(crypto.Signer)
	if err != nil || !isSigner {
		return nil, fmt.Errorf("%w: %s is not an Ed25519, ECDSA or RSA private key, in OpenSSH's format or PEM", errNoIdentity, path)
	}
	return key, nil
}

// HostKey implements [relay.KeyHolder].
func (c *Config) HostKey() (string, error) {
	key, err := c.loadPublicKey(gateKey)
	if err != nil {
		return "", err
	}
	return strings.TrimSpace(string(gossh.MarshalAuthorizedKey(key))), nil
}
