package broker

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/natsnode"
	"github.com/breakglass/breakglass/internal/base/wait"
)

const (
	// electionLimit allows for several elections in a row. NATS takes 4 to 9 s for each.
	electionLimit = 45 * time.Second
	openTimeout   = 3 * time.Second
	createTimeout = 5 * time.Second
)

// ErrNoLeader means that a cluster did not elect a leader in time.
var ErrNoLeader = errors.New("the NATS cluster has no leader")

// WaitOutElections makes c wait for a cluster's leader when it opens or creates a stream, instead of failing.
// It is for a command, which unlike the service does not try again by itself. announce is called as each wait begins.
func (c *Conn) WaitOutElections(announce func(message string)) { c.announceElection = announce }

func (c *Conn) waitsOutElections() bool {
	return c.announceElection != nil && !natsnode.IsAlone(c.JS.Conn())
}

func (c *Conn) openStream(ctx context.Context, name string) (stream jetstream.Stream, err error) {
	err = c.retryDuringElection(ctx, name, openTimeout, func(ctx context.Context) error {
		stream, err = c.JS.Stream(ctx, name)
		if err != nil || !c.waitsOutElections() {
			return err
		}
		return checkLeaders(ctx, stream)
	})
	return stream, err
}

// checkLeaders is needed because a node describes a stream even while nobody leads it.
func checkLeaders(ctx context.Context, stream jetstream.Stream) error {
	info := stream.CachedInfo()
	if info.Cluster != nil && info.Cluster.Leader == "" {
		return ErrNoLeader
	}
	if info.Config.Name != events.Stream {
		return nil
	}
	// Reading a message also needs the cluster's own leader. Every NATS user of ours may read the log.
	_, err := stream.GetMsg(ctx, info.State.LastSeq+1)
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return nil
	}
	return err
}

// createStream is safe to repeat, since NATS accepts a second request for a stream with the same settings.
func (c *Conn) createStream(ctx context.Context, config jetstream.StreamConfig) (stream jetstream.Stream, err error) {
	err = c.retryDuringElection(ctx, config.Name, createTimeout, func(ctx context.Context) error {
		stream, err = c.JS.CreateStream(ctx, config)
		return err
	})
	return stream, err
}

func (c *Conn) retryDuringElection(ctx context.Context, stream string, timeout time.Duration, request func(context.Context) error) error {
	deadline := time.Now().Add(electionLimit)
	for attempt := 1; ; attempt++ {
		limited, cancel := context.WithTimeout(ctx, timeout)
		err := request(limited)
		cancel()
		if ctx.Err() != nil || !suggestsElection(err) || !c.waitsOutElections() || c.wasForbidden(stream) {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("%w after %v; check that most of its nodes are running and can reach each other", ErrNoLeader, electionLimit)
		}
		if attempt == 1 {
			c.announceElection(fmt.Sprintf("Waiting up to %v for the NATS cluster to elect a leader for stream %s.", electionLimit, stream))
		}
		if !wait.For(ctx, 250*time.Millisecond) {
			return ctx.Err()
		}
	}
}

// suggestsElection reports whether err is one of the ways in which a cluster answers while it has no leader.
func suggestsElection(err error) bool {
	const noSuitablePeers, temporarilyUnavailable, streamOffline = 10005, 10008, 10118
	if refused, ok := errors.AsType[*jetstream.APIError](err); ok {
		// A new leader counts the other nodes as offline until it has heard from them.
		peersUnheard := refused.ErrorCode == noSuitablePeers && strings.Contains(refused.Description, "offline")
		return peersUnheard || refused.ErrorCode == temporarilyUnavailable || refused.ErrorCode == streamOffline
	}
	return errors.Is(err, ErrNoLeader) || errors.Is(err, context.DeadlineExceeded) || errors.Is(err, nats.ErrNoResponders)
}

// wasForbidden tells a request that NATS did not permit from one that nobody answered. Both time out.
func (c *Conn) wasForbidden(stream string) bool {
	last := c.JS.Conn().LastError()
	return errors.Is(last, nats.ErrPermissionViolation) && strings.Contains(last.Error(), "."+stream+`"`)
}
