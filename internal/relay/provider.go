package relay

import (
	"context"
	"crypto/tls"
	"net"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/disk"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/base/web"
)

// A Provider is the part of a target's config that belongs to its kind.
type Provider interface {
	// SetSite is called before any other method.
	SetSite(Site)
	Open(Env) (Protocol, error)
	// Check logs in to the upstream, and says as whom. Its error holds no secret.
	Check(ctx context.Context) (found string, err error)
	// CheckFiles reads the files that the settings name, and contacts nothing. Its error holds no secret.
	CheckFiles() error
	// Warning says what is unwise in the settings, or returns "".
	Warning() string
	// Describe adds to t how people reach it. origin is its address as a URL, for a kind that speaks HTTP.
	// A command must not hold the token, which would stay in a shell's history.
	Describe(t *client.Target, origin string)
	// Reaches names the server and the account to which a connection with this [Request.Host] leads, or returns ""
	// if it is not allowed. A reload ends the connections for which that changes.
	Reaches(host string) string
}

// A Site is what the rest of the config says about a target.
type Site struct {
	Name, KeysDir, Origin, PublicHost string
	// Roles are those that a grant for the target can have. There are none if the file has no policy.
	Roles  []string
	Dialer Dialer
}

// A Sharer is a provider whose targets can share an address, since a client's first words say which one it wants.
type Sharer interface {
	// RouteKey is what [Choose] must be given for this target.
	RouteKey() string
}

// CredentialWarning says if every user can read a file that has the gate's credential, or returns "".
func CredentialWarning(file setting.Path) string {
	if disk.IsOpenToAll(string(file)) {
		return string(file) + " holds the gate's credential, and is open to every user; chmod 600 it"
	}
	return ""
}

// A TLSOnly provider needs a certificate even on loopback.
type TLSOnly interface{ NeedsCertificate() }

// An Inspector is a provider that can look for trouble which its check does not show.
type Inspector interface {
	Inspect(ctx context.Context) ([]Concern, error)
}

// A Concern is something on an upstream that would get in the way in an emergency.
type Concern struct{ Detail, Remedy string }

// A Fleet is a provider with many destinations, of which a client names one.
type Fleet interface {
	// Unlisted says why a destination would be refused, or returns nil.
	Unlisted(destination string) error
	// Try is [Provider.Check] for one destination.
	Try(ctx context.Context, destination string) (found string, err error)
}

// A KeyHolder is a provider with keys of its own, by which clients recognise the gate. It needs no certificate.
type KeyHolder interface {
	// MakeKeys makes the keys that are missing, and says how to set up the upstream for them.
	MakeKeys() (advice string, err error)
	// HostKey returns the public key that clients should expect.
	HostKey() (string, error)
}

// Env is what a protocol is given.
type Env struct {
	Name string
	// Secret is the same in every copy of the gate, and known to nobody else.
	Secret []byte
	Web    Web
	// Previous is what served a target of this name before a reload, or nil. Its connections may still be open.
	Previous Protocol
}

// Web is what a protocol on HTTP takes from the rest of the config.
type Web struct {
	// Origin is the target's own, and Console is the service's.
	Origin, Console, Scope string
	// Proxies are trusted to name a client's address. There are none unless the target is reached through one.
	Proxies web.Proxies
	// These are the keys of [gate], as they apply to the target's scope.
	RecordQuery, SocketsOnlyRead, PreflightPasses bool
}

// A Protocol serves a target's clients.
type Protocol interface {
	// Serve speaks to one client of the target's address, and returns when it is done. When the context of a [Conn]
	// ends, it must stop that connection's work. The client, and any Conn that is still open, are closed afterwards.
	Serve(*Client)
}

// A Target is one that this process serves.
type Target struct {
	Config
	Provider Provider
	Protocol Protocol
	// Listener is the same for all targets at one address, and stays the same over a reload.
	Listener net.Listener
	// Certificate returns the current one for PublicHost. It is nil only on loopback, or for a [KeyHolder].
	Certificate func() *tls.Certificate
	PublicHost  string
	// JumpHost is the account and the address of the one that Via names.
	JumpHost string
}
