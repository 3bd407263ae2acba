package broker

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/breakglass/breakglass/internal/base/wait"
)

const (
	probeInterval = 500 * time.Millisecond
	probeSubject  = "_BREAKGLASS.links."
)

// A link leads from one node to another, by their names. One from a node to itself shows that the probe reaches it.
type link struct{ from, to string }

// links are those that carried a message in one round.
type links map[link]bool

// nodes returns those that the probe reached, in order.
func (l links) nodes() (names []string) {
	for link := range l {
		if link.from == link.to {
			names = append(names, link.from)
		}
	}
	slices.Sort(names)
	return names
}

// hub returns the first node that has a link to and from every other, if some node does not. Otherwise it returns "".
// A node that is down, or cut off from all the others, makes no hub: an ordinary election deals with that.
func (l links) hub() string {
	nodes := l.nodes()
	hubs := slices.DeleteFunc(slices.Clone(nodes), func(node string) bool {
		return slices.ContainsFunc(nodes, func(other string) bool { return !l[link{node, other}] || !l[link{other, node}] })
	})
	if len(hubs) == 0 || len(hubs) == len(nodes) {
		return ""
	}
	return hubs[0]
}

// A linkProbe has a connection to each node, and sends a message from each to all of them. It uses the system account,
// whose messages take the same routes as the elections do.
type linkProbe struct {
	subject string
	conns   []*nats.Conn

	mu    sync.Mutex
	heard links
}

func newLinkProbe(c Config) (*linkProbe, error) {
	p := &linkProbe{subject: probeSubject + rand.Text(), heard: links{}}
	for url := range strings.SplitSeq(c.URL, ",") {
		if strings.TrimSpace(url) == "" {
			continue
		}
		if err := p.connect(c.asSystemUser(url)); err != nil {
			p.close()
			return nil, err
		}
	}
	return p, nil
}

func (p *linkProbe) connect(c Config) error {
	// The process's own connection already logs a node that is lost.
	conn, err := dial(c, slog.New(slog.DiscardHandler), nats.RetryOnFailedConnect(true), nats.IgnoreDiscoveredServers())
	if err != nil {
		return err
	}
	nc := conn.JS.Conn()
	p.conns = append(p.conns, nc)
	_, err = nc.Subscribe(p.subject, func(m *nats.Msg) {
		if to := nc.ConnectedServerName(); to != "" {
			p.mu.Lock()
			defer p.mu.Unlock()
			p.heard[link{string(m.Data), to}] = true
		}
	})
	return err
}

// round takes one [probeInterval].
func (p *linkProbe) round(ctx context.Context) links {
	for _, nc := range p.conns {
		if from := nc.ConnectedServerName(); from != "" {
			_ = nc.Publish(p.subject, []byte(from)) // a failure shows as a node that is not reached
		}
	}
	wait.For(ctx, probeInterval)
	p.mu.Lock()
	defer p.mu.Unlock()
	heard := p.heard
	p.heard = links{}
	return heard
}

// connectionTo returns nil if there is none at the moment.
func (p *linkProbe) connectionTo(node string) *nats.Conn {
	for _, nc := range p.conns {
		if nc.ConnectedServerName() == node {
			return nc
		}
	}
	return nil
}

func (p *linkProbe) lastError() error {
	for _, nc := range p.conns {
		if err := nc.LastError(); err != nil && !errors.Is(err, nats.ErrNoServers) {
			return err
		}
	}
	return nil
}

func (p *linkProbe) close() {
	for _, nc := range p.conns {
		nc.Close()
	}
}
