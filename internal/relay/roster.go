package relay

import (
	"cmp"
	"crypto/tls"
	"slices"
	"sync"
)

// A roster is the targets at one address, from one reload to the next. They are of one kind, and there is at least one.
type roster struct {
	targets []*Target
	byKey   map[string]*Target
	// needsKey is set once the address has had several targets, at once or in turn. A client that names one which has been removed
	// must not reach the one that is left.
	needsKey bool

	secure   *tls.Config
	securing sync.Once
}

func newRoster(targets []*Target, before *roster) *roster {
	r := &roster{targets: targets, byKey: map[string]*Target{}, needsKey: len(targets) > 1}
	if before != nil {
		r.needsKey = r.needsKey || before.needsKey || before.targets[0].Name != targets[0].Name
	}
	for _, t := range targets {
		if sharer, ok := t.Provider.(Sharer); ok {
			r.byKey[sharer.RouteKey()] = t
		}
	}
	return r
}

// certificateFor serves the first target's to a client that names no target's host.
func (r *roster) certificateFor(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	host := HostOf(hello.ServerName)
	i := slices.IndexFunc(r.targets, func(t *Target) bool { return t.PublicHost == host })
	return r.targets[max(i, 0)].Certificate(), nil
}

// TLS returns the settings with which the client's address is served, or nil if it has no certificate.
// protocols are for ALPN, and must be the same for every client.
func (c *Client) TLS(protocols ...string) *tls.Config {
	r := c.arrivedAt
	r.securing.Do(func() {
		if r.targets[0].Certificate != nil {
			r.secure = &tls.Config{GetCertificate: r.certificateFor, MinVersion: tls.VersionTLS12, NextProtos: protocols}
		}
	})
	return r.secure
}

// Choose returns the target that now has this route key at the client's address, and its protocol.
// An address that has only ever had one target gives it for any key. If there is none, t is nil: see [Client.RefuseUnknown].
func Choose[P Protocol](c *Client, key string) (protocol P, t *Target) {
	r := c.listener.roster.Load()
	t = r.byKey[key]
	if !r.needsKey {
		t = cmp.Or(t, r.targets[0])
	}
	if t == nil || c.listener.accepting.Err() != nil {
		return protocol, nil
	}
	protocol, isSameKind := t.Protocol.(P)
	if !isSameKind {
		return protocol, nil
	}
	return protocol, t
}

// Candidates returns the protocols at the client's address that a message with no route key may be meant for.
// Those are the only one, or else the ones that an active grant has used through any gate.
func Candidates[P Protocol](c *Client) (protocols []P) {
	r := c.listener.roster.Load()
	inUse := c.listener.targetsInUse()
	for _, t := range r.targets {
		if protocol, ok := t.Protocol.(P); ok && (len(r.targets) == 1 || inUse[string(t.Name)]) {
			protocols = append(protocols, protocol)
		}
	}
	return protocols
}
