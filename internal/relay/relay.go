// Package relay lets a stock client reach a target with a grant's token, while the gate holds the real credential.
// It admits, records, and ends connections with their grant. Each sub-package speaks one protocol.
package relay

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/recording"
)

// A Provider is the part of a target's config that belongs to its kind.
type Provider interface {
	Open(Env) (Protocol, error)
	// Check logs in to the upstream, and says as whom. Its error holds no secret.
	Check(ctx context.Context) (found string, err error)
	// Warning says what is unwise in the settings, or is "".
	Warning() string
}

// A KeyHolder provider has keys of its own, by which clients know the gate. So it needs no certificate.
type KeyHolder interface {
	// SetKeyDir is called first, with keys_dir and the target's name.
	SetKeyDir(dir, target string)
	// MakeKeys makes those that are missing, and says what the upstream needs.
	MakeKeys() (advice string, err error)
	// HostKey returns the public key that clients should expect.
	HostKey() (string, error)
}

// Env is what a protocol is given.
type Env struct {
	Name string
	// TLS is nil only on loopback.
	TLS *tls.Config
	// Secret is the same in every copy of the gate, and known to nobody else.
	Secret []byte
	Web    Web
}

// Web is what a protocol on HTTP takes from the rest of the config.
type Web struct {
	// Origin is the target's own, and Console the service's.
	Origin, Console, Scope string
	// Proxies are believed about a client's address. There are none unless the target is reached through one.
	Proxies web.Proxies
	// These are [gate]'s keys, as they stand for the target's scope.
	RecordQuery, SocketsOnlyRead, PreflightPasses bool
}

// A Protocol serves a target's clients.
type Protocol interface {
	// Serve speaks to one client, and returns when it is done with it. It passes nothing to the upstream
	// without the leave of a [Conn], and stops that connection's work when its context ends.
	Serve(v *Client)
}

// A Target is one that this process serves.
type Target struct {
	Config
	Provider Provider
	Listener net.Listener
	Protocol Protocol
}

// ErrLogUnavailable means that the log did not answer, which may pass.
var ErrLogUnavailable = errors.New("the event log (NATS) is unavailable, and nothing passes unrecorded")

// ErrStopping is why connections end when their gate does.
var ErrStopping = errors.New("this gate is stopping; connect again")

// A TokenRef names one token of a session.
type TokenRef struct {
	Session string
	Number  int
}

// A UseRef is where a use stands in the log.
type UseRef struct {
	Seq   uint64
	Index int
}

// An Attachment is stored with a batch of uses: the pieces before it, and the results in it.
type Attachment struct {
	Content, Index []recording.Piece
	Results        []events.UseResult
}

// A Gate is the gate, as a relay sees it. Each error is [ErrLogUnavailable], or a refusal that is fit to show.
type Gate interface {
	// Decide returns nil only for a use that is on disk with its attachment, and that the log allowed where it stands.
	Decide(ctx context.Context, token string, use events.Use, a Attachment) (TokenRef, UseRef, error)
	// Authenticate returns the pass of a real token, and why it would not open a scope, as far as the gate has read. It allows nothing.
	Authenticate(ctx context.Context, token, scope string) (TokenRef, error)
	// Grant returns the session that a pass is for.
	Grant(p TokenRef) grant.Session
	// Refuse records that a use is turned down for the refusal why. It returns why, or a reason that comes first.
	Refuse(ctx context.Context, token string, use events.Use, why error) error
	// Store puts an attachment on disk with no use.
	Store(p TokenRef, a Attachment) error
	// Reserve counts content against its grant's limit.
	Reserve(p TokenRef, bytes int) error
	// CheckCached says why a pass has stopped working, as far as the gate has read. It allows nothing.
	CheckCached(p TokenRef) error
	// CheckFresh is Foresee after a check with the log that began after the call.
	CheckFresh(ctx context.Context, p TokenRef) error
	// ReportNotStopped has ops told that a grant's work on a target may outlast it.
	ReportNotStopped(p TokenRef, target string, why error)
	// Changed is closed when the gate has next read something.
	Changed() <-chan struct{}
	// UnavailableFor is how long the log has not answered.
	UnavailableFor() time.Duration
}

// Options is what the relays need.
type Options struct {
	Targets []Target
	Gate    Gate
	Metrics prometheus.Registerer
	Logger  *slog.Logger
}

type server struct {
	Options
	// serving ends when the gate begins to stop.
	serving context.Context
	open    *prometheus.GaugeVec

	mu          sync.Mutex
	connections map[TokenRef]map[*Conn]bool
	count       int
}

// New returns the loop that serves the targets. When its context ends it tells every client, and returns once their records are stored.
func New(o Options) (run func(context.Context)) {
	r := &server{Options: o, connections: map[TokenRef]map[*Conn]bool{}, open: promauto.With(o.Metrics).NewGaugeVec(prometheus.GaugeOpts{
		Name: "break_glass_relay_connections", Help: "Connections that this gate has admitted and not yet closed.",
	}, []string{"target"})}
	return func(ctx context.Context) {
		serving, stop := context.WithCancelCause(context.WithoutCancel(ctx))
		defer context.AfterFunc(ctx, func() { stop(ErrStopping) })()
		r.serving = serving
		var wg sync.WaitGroup
		for _, t := range o.Targets {
			l := &listener{server: r, Target: t, open: r.open.WithLabelValues(string(t.Name))}
			wg.Go(l.run)
		}
		r.watch()
		r.endAll()
		wg.Wait()
	}
}
