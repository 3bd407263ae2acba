package broker

import (
	"context"
	"errors"
	"log/slog"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/natsnode"
	"github.com/breakglass/breakglass/internal/base/wait"
)

// A node that is cut off from the others keeps its clients. If it led the log, it answers their reads for up to 20 s more,
// while the others may have chosen a new leader, and stored a revoke. So a leader is believed only for a while after its last word
// from a majority, which is its lease, and a revoke is not reported done until any earlier leader's has run out.
const (
	leaseTime = 3500 * time.Millisecond
	// minLease is the least that is left of one for a read.
	minLease = time.Second
	// stepDownTime is how long a replaced leader may go on once it can reach the others. It hears at its next heartbeat, within 1 s.
	stepDownTime = 2 * time.Second
)

var (
	errNoQuorum   = errors.New("the NATS node has lost touch with most of its cluster")
	errTwoLeaders = errors.New("the NATS node has only just rejoined its cluster, and may still answer as the leader")
)

type lease struct {
	until      time.Time
	reconnects uint64
}

// Lease returns until when the log's leader, as this process reaches it, may be believed.
func (c *Conn) Lease(ctx context.Context) (until time.Time, err error) {
	if natsnode.IsAlone(c.JS.Conn()) {
		return time.Now().Add(time.Hour), nil
	}
	reconnects := c.Reconnects()
	if held := c.lease.Load(); held != nil && held.reconnects == reconnects && time.Until(held.until) > minLease {
		return held.until, nil
	}
	// Callers pile up in an outage, and a request for each would keep a struggling cluster down.
	renewal := c.renewals.DoChan(strconv.FormatUint(reconnects, 10), func() (any, error) {
		info, until, err := askForLease(context.WithoutCancel(ctx), c.JS)
		if info != nil && info.Cluster != nil {
			err = c.checkOneLeader(info.Cluster.Leader == c.JS.Conn().ConnectedServerName(), reconnects, err)
		}
		if err == nil {
			c.lease.Store(&lease{until, reconnects})
		}
		return until, err
	})
	select {
	case renewed := <-renewal:
		return renewed.Val.(time.Time), renewed.Err
	case <-ctx.Done():
		return time.Time{}, ctx.Err()
	}
}

// checkOneLeader refuses another node's lease while this process's own node, which led without a majority, may not have
// stepped down. Both would answer a read, and the stale answer would come first. refused is why the lease is no good already.
func (c *Conn) checkOneLeader(isFromOwnNode bool, reconnects uint64, refused error) error {
	switch stale := c.staleLeader.Load(); {
	case refused != nil && isFromOwnNode:
		c.staleLeader.Store(&lease{time.Now().Add(stepDownTime), reconnects})
	case refused == nil && !isFromOwnNode && stale != nil && stale.reconnects == reconnects && time.Now().Before(stale.until):
		return errTwoLeaders
	}
	return refused
}

// Reconnects tells one connection from the next, which may be to another node.
func (c *Conn) Reconnects() uint64 { return c.JS.Conn().Stats().Reconnects }

// WaitOutLeases returns once no leader that lacks the message at seq can be believed. That takes no time, but just after an election.
func (c *Conn) WaitOutLeases(ctx context.Context, seq uint64) error {
	if natsnode.IsAlone(c.JS.Conn()) {
		return nil
	}
	until := time.Now().Add(leaseTime)
	if info, _, err := askForLease(ctx, c.JS); err == nil && info.State.LastSeq >= seq {
		until = time.Now().Add(leaseTime - ledFor(info))
	}
	wait.For(ctx, time.Until(until))
	return ctx.Err()
}

// ledFor returns the least time for which the node that gave info has led. Before 2.12, NATS does not say.
func ledFor(info *jetstream.StreamInfo) time.Duration {
	cluster := info.Cluster
	switch {
	case cluster == nil || len(cluster.Replicas) == 0:
		return leaseTime
	case cluster.LeaderSince == nil:
		return 0
	}
	return max(info.TimeStamp.Sub(*cluster.LeaderSince), 0)
}

func askForLease(ctx context.Context, js jetstream.JetStream) (*jetstream.StreamInfo, time.Time, error) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	for attempt := 1; ; attempt++ {
		asked := time.Now()
		stream, err := js.Stream(ctx, events.Stream)
		if err != nil {
			return nil, time.Time{}, err
		}
		info := stream.CachedInfo()
		// A node that knows of no leader answers too, and its answer may have overtaken the leader's.
		if info.Cluster != nil && info.Cluster.Leader == "" && attempt < 5 && wait.For(ctx, 20*time.Millisecond) {
			continue
		}
		until := asked.Add(leaseTime - sinceQuorum(info.Cluster))
		if time.Until(until) < minLease {
			return info, time.Time{}, errNoQuorum
		}
		return info, until, nil
	}
}

// sinceQuorum returns how long ago the leader had last heard from enough replicas to make a majority, or leaseTime if it never has.
func sinceQuorum(cluster *jetstream.ClusterInfo) time.Duration {
	if cluster == nil || (cluster.Leader != "" && len(cluster.Replicas) == 0) {
		return 0
	}
	var heard []time.Duration
	for _, replica := range cluster.Replicas {
		if replica.Active > 0 {
			heard = append(heard, replica.Active)
		}
	}
	needed := (len(cluster.Replicas) + 1) / 2
	if cluster.Leader == "" || len(heard) < needed {
		return leaseTime
	}
	slices.Sort(heard)
	return heard[needed-1]
}

// StayWithQuorum leaves a node through which the log has no quorum as soon as it has one through another, until ctx ends.
func (c *Conn) StayWithQuorum(ctx context.Context, logger *slog.Logger) {
	nc := c.JS.Conn()
	isCutOff := func() bool {
		_, err := c.Lease(ctx)
		return err != nil && nc.IsConnected()
	}
	// An election may have ended meanwhile, which a shared request that began earlier would not show.
	isStillCutOff := func() bool {
		_, _, err := askForLease(ctx, c.JS)
		return err != nil && nc.IsConnected()
	}
	for lastWell := time.Now(); wait.For(ctx, 250*time.Millisecond); {
		switch {
		case !isCutOff():
			lastWell = time.Now()
		case hasQuorumElsewhere(ctx, nc, lastWell) && isStillCutOff():
			logger.Warn("leaving a NATS node that is cut off from its cluster", "node", nc.ConnectedServerName())
			_ = nc.ForceReconnect() // it fails only if closed
		}
	}
}

// hasQuorumElsewhere wants word from a majority after a time, since a leader that has only just been cut off still has a lease.
func hasQuorumElsewhere(ctx context.Context, nc *nats.Conn, after time.Time) bool {
	own, err := url.Parse(nc.ConnectedUrl())
	if err != nil {
		return false
	}
	o := nc.Opts
	o.Url, o.Servers, o.AllowReconnect, o.RetryOnFailedConnect = "", nil, false, false
	o.DisconnectedErrCB, o.ReconnectedCB = nil, nil
	for _, server := range nc.Servers() {
		if other, err := url.Parse(server); err == nil && other.Host != own.Host {
			other.User = own.User
			o.Servers = append(o.Servers, other.String())
		}
	}
	if o.Servers == nil {
		return false
	}
	elsewhere, err := o.Connect()
	if err != nil {
		return false
	}
	defer elsewhere.Close()
	js, err := jetstream.New(elsewhere)
	if err != nil {
		return false
	}
	_, until, err := askForLease(ctx, js)
	return err == nil && until.Add(-leaseTime).After(after)
}
