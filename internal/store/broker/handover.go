package broker

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/wait"
)

// When the link between two nodes breaks and both still reach a third, the hub, those two keep deposing each other's
// leaders until the hub happens to win every election. Handing it every leadership first avoids all the elections.
const (
	// roundsBeforeHandover makes that happen within 2 s. NATS's first election comes 3 s after the break at the earliest.
	roundsBeforeHandover = 3
	stepDownCluster      = "$JS.API.META.LEADER.STEPDOWN"
	stepDownStream       = "$JS.API.STREAM.LEADER.STEPDOWN."
)

// HandOverLeaderships watches the links between the nodes until ctx ends. While one is broken, it keeps every
// leadership on a node that reaches all the others. Any number of processes may do so, since they choose alike.
func HandOverLeaderships(ctx context.Context, c Config, logger *slog.Logger) {
	if !c.HasSystemUser() {
		return
	}
	probe, err := newLinkProbe(c)
	if err != nil {
		logger.Error("cannot watch the links between the NATS nodes", "error", err)
		return
	}
	defer probe.close()
	var hub string
	for rounds := 0; ctx.Err() == nil; {
		last := hub
		hub = probe.round(ctx).hub()
		if hub == "" || hub != last {
			rounds = 0
		}
		rounds++
		if rounds%roundsBeforeHandover != 0 {
			continue
		}
		moved, err := handOver(ctx, c, probe.connectionTo(hub))
		if len(moved) > 0 {
			logger.Warn("a link between two NATS nodes is broken; moved the leaders to a node that reaches both", "node", hub, "moved", moved)
		}
		if err != nil && ctx.Err() == nil {
			logger.Warn("a link between two NATS nodes is broken, and not every leader could be moved yet", "node", hub, "error", err)
		}
	}
}

// handOver makes the node that system is connected to the leader of every stream, and of the cluster.
// The requests go through that node, since only it is sure to reach each present leader.
func handOver(ctx context.Context, c Config, system *nats.Conn) (moved []string, err error) {
	if system == nil {
		return nil, nats.ErrDisconnected
	}
	node := system.ConnectedServerName()
	c.URL = system.ConnectedUrl()
	own, err := dial(c, slog.New(slog.DiscardHandler), nats.IgnoreDiscoveredServers())
	if err != nil {
		return nil, err
	}
	defer own.Close()

	var mu sync.Mutex
	move := func(nc *nats.Conn, what, subject string) {
		hasMoved, failure := stepDown(ctx, nc, subject, node)
		mu.Lock()
		defer mu.Unlock()
		if hasMoved {
			moved = append(moved, what)
		}
		if failure != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w", what, failure))
		}
	}
	var streams sync.WaitGroup
	for _, stream := range streamNames() {
		streams.Go(func() { move(own.JS.Conn(), stream, stepDownStream+stream) })
	}
	// The cluster's own leader moves last, since NATS moves no stream while it has none.
	streams.Wait()
	move(system, "the cluster", stepDownCluster)
	return moved, err
}

func streamNames() []string {
	return []string{events.Stream, RecordingsStream, SignIns.stream(), Lockouts.stream(), Passwords.stream()}
}

// stepDown asks a leader to step down in favour of node. It is no error if node leads already, or the stream does not exist.
func stepDown(ctx context.Context, nc *nats.Conn, subject, node string) (hasMoved bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, probeInterval)
	defer cancel()
	preferred, _ := json.Marshal(node) // any string can be encoded
	reply, err := nc.RequestWithContext(ctx, subject, fmt.Appendf(nil, `{"placement":{"preferred":%s}}`, preferred))
	if err != nil {
		if last := nc.LastError(); errors.Is(last, nats.ErrPermissionViolation) {
			return false, last
		}
		return false, err
	}
	var answer struct {
		Error *jetstream.APIError `json:"error"`
	}
	if err := json.Unmarshal(reply.Data, &answer); err != nil {
		return false, err
	}
	switch refused := answer.Error; {
	case refused == nil:
		return true, nil
	case refused.ErrorCode == jetstream.JSErrCodeStreamNotFound, strings.Contains(refused.Description, "already leader"):
		return false, nil
	default:
		return false, refused
	}
}

// CheckHandover reports why [HandOverLeaderships] would not work on a cluster of this many nodes. It moves no leader.
func (c *Conn) CheckHandover(ctx context.Context, config Config, nodes int) error {
	probe, err := newLinkProbe(config)
	if err != nil {
		return err
	}
	defer probe.close()
	wait.For(ctx, probeInterval) // for the nodes to learn of the subscriptions
	heard := probe.round(ctx)
	reached := heard.nodes()
	if len(reached) < nodes {
		return errors.Join(fmt.Errorf("through nats.url, the system user reaches %d of the %d nodes", len(reached), nodes), probe.lastError())
	}
	if hub := heard.hub(); hub != "" {
		return fmt.Errorf("a link between two nodes is broken, and only %s is sure to reach all the others", hub)
	}
	// A permitted request is refused by the leader, since no node has this name.
	const nobody = "a node that does not exist"
	mayAsk := func(nc *nats.Conn, subject string) error {
		_, err := stepDown(ctx, nc, subject, nobody)
		if _, isAnswer := errors.AsType[*jetstream.APIError](err); isAnswer {
			return nil
		}
		return err
	}
	for _, stream := range streamNames() {
		if err := mayAsk(c.JS.Conn(), stepDownStream+stream); err != nil {
			return err
		}
	}
	return mayAsk(probe.connectionTo(reached[0]), stepDownCluster)
}
