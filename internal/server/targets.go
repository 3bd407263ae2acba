package server

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"net"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/config"
	"github.com/breakglass/breakglass/internal/relay"
)

// A targetSet is all that a reload replaces. It never changes once it is in use.
type targetSet struct {
	config *config.Config
	// offered are the api's targets, and served the gate's.
	offered      []client.Target
	served       []relay.Target
	listeners    map[config.Socket]net.Listener
	certificates map[[2]setting.Path]*certificate
}

// openTargets takes over the listeners and certificates of the set before. After an error, that one is as it was.
func (s *Server) openTargets(cfg *config.Config, before *targetSet) (set *targetSet, err error) {
	set = &targetSet{config: cfg, listeners: map[config.Socket]net.Listener{}, certificates: map[[2]setting.Path]*certificate{}}
	if s.signers[events.API] != nil {
		set.offered, err = cfg.Offered()
		if err != nil {
			return nil, config.Fault(err)
		}
	}
	if s.signers[events.Gate] == nil {
		return set, nil
	}
	protocols := map[setting.Name]relay.Protocol{}
	for _, t := range before.served {
		protocols[t.Name] = t.Protocol
	}
	for _, c := range cfg.Served() {
		env := relay.Env{Name: string(c.Name), Secret: s.signers[events.Gate].Secret("target " + string(c.Name)), Web: cfg.Web(&c), Previous: protocols[c.Name]}
		if err := set.add(c, env, before); err != nil {
			set.closeListenersNotIn(before)
			return nil, err
		}
	}
	return set, nil
}

func (set *targetSet) add(c config.Target, env relay.Env, before *targetSet) (err error) {
	t := relay.Target{Config: c.Config, Provider: c.Provider(), PublicHost: c.PublicHost(set.config.Server.PublicURL), JumpHost: set.config.JumpHost(&c)}
	if c.TLSCert != "" {
		t.Certificate, err = set.certificateFor(c, before)
		if err != nil {
			return err
		}
	}
	t.Protocol, err = t.Provider.Open(env)
	if err != nil {
		return config.Fault(fmt.Errorf("target %s: %w", c.Name, err))
	}
	socket := config.SocketOf(c.Listen)
	t.Listener = cmp.Or(set.listeners[socket], before.listeners[socket])
	if t.Listener == nil {
		t.Listener, err = net.Listen("tcp", c.Listen)
		if err != nil {
			return fmt.Errorf("target %s: %w", c.Name, err)
		}
	}
	set.listeners[socket], set.served = t.Listener, append(set.served, t)
	return nil
}

// certificateFor loads each pair of files once, however many targets name it.
func (set *targetSet) certificateFor(c config.Target, before *targetSet) (current func() *tls.Certificate, err error) {
	files := [2]setting.Path{c.TLSCert, c.TLSKey}
	loaded := cmp.Or(set.certificates[files], before.certificates[files])
	if loaded == nil {
		loaded, err = loadCertificate("tls_cert of target "+string(c.Name), c.TLSCert, c.TLSKey)
		if err != nil {
			return nil, err
		}
	}
	set.certificates[files] = loaded
	return loaded.current.Load, nil
}

func (set *targetSet) closeListenersNotIn(other *targetSet) {
	for socket, listener := range set.listeners {
		if other.listeners[socket] == nil {
			listener.Close()
		}
	}
}

func (s *Server) closeListeners() {
	for _, d := range s.doors {
		d.listener.Close()
	}
	s.targets.Load().closeListenersNotIn(new(targetSet))
}

// startRelays ends them as the process begins to stop, while the ledger is still there for their last records.
func (s *Server) startRelays(work context.Context, run func(context.Context)) {
	ctx, stop := context.WithCancel(work)
	s.relays.Go(func() { run(ctx) })
	s.stopRelays = stop
}
