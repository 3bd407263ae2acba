package ssh

import (
	"crypto/ed25519"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	gossh "golang.org/x/crypto/ssh"

	"github.com/breakglass/breakglass/internal/base/setting"
)

func TestKeyThatSomeoneMeantToRevokeIsNeverAccepted(t *testing.T) {
	key, err := gossh.NewPublicKey(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)).Public())
	if err != nil {
		t.Fatal(err)
	}
	public, path := strings.TrimSpace(string(gossh.MarshalAuthorizedKey(key))), filepath.Join(t.TempDir(), "known_hosts")
	for line, want := range map[string]string{
		"# @revoked nothing":                                  "<nil>",
		"@revoked * " + public + " with a long comment":       "is revoked",
		"\ufeff@revoked * " + public + "\r":                   "is revoked",
		"@revoked " + public:                                  "line 2",
		"@revoked " + public + " root@web-1":                  "line 2",
		"@revoke * " + public:                                 "line 2",
		"@revoked * " + public[:40] + "\n" + public[40:]:      "line 2",
		"@revoked * " + strings.Replace(public, " ", "\n", 1): "line 2",
	} {
		if err := os.WriteFile(path, []byte("web-1 "+public+"\n"+line+"\n"), 0o600); err != nil {
			t.Fatal(err)
		}
		known, err := readKnownHosts(setting.Path(path))
		if err == nil {
			err = known.verify("web-1:22", &net.TCPAddr{}, key)
		}
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q: got %v, want %s", line, err, want)
		}
	}
}
