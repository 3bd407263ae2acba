package broker

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

func TestLeaderNeedsWordFromAMajority(t *testing.T) {
	const s, never = time.Second, 0
	for _, c := range []struct {
		leader string
		heard  []time.Duration
		want   time.Duration
	}{
		{"alone", nil, 0},
		{"a", []time.Duration{9 * s, s}, s},
		{"a", []time.Duration{never, 2 * s}, 2 * s},
		{"a", []time.Duration{never, never}, leaseTime},
		{"a", []time.Duration{s, 9 * s, 8 * s, never}, 8 * s},
		{"", []time.Duration{s, s}, leaseTime},
		{"", nil, leaseTime},
	} {
		cluster := &jetstream.ClusterInfo{Leader: c.leader}
		for _, active := range c.heard {
			cluster.Replicas = append(cluster.Replicas, &jetstream.PeerInfo{Active: active})
		}
		if got := sinceQuorum(cluster); got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func TestLeaderThatDoesNotSayHowLongItHasLedIsTakenForNew(t *testing.T) {
	now, replicas := time.Now(), []*jetstream.PeerInfo{{}, {}}
	for cluster, want := range map[*jetstream.ClusterInfo]time.Duration{
		nil:                  leaseTime,
		{Leader: "alone"}:    leaseTime,
		{Replicas: replicas}: 0,
		{Replicas: replicas, LeaderSince: new(now.Add(-time.Second))}: time.Second,
		{Replicas: replicas, LeaderSince: new(now.Add(time.Second))}:  0,
	} {
		if got := ledFor(&jetstream.StreamInfo{Cluster: cluster, TimeStamp: now}); got != want {
			t.Errorf("%+v: got %v", cluster, got)
		}
	}
}

// slowCluster has a leader that takes half a second to answer.
type slowCluster struct {
	jetstream.JetStream
	conn  nats.Conn
	asked atomic.Int32
}

type leadersAnswer struct{ jetstream.Stream }

func (leadersAnswer) CachedInfo() *jetstream.StreamInfo { return new(jetstream.StreamInfo) }

func (c *slowCluster) Conn() *nats.Conn { return &c.conn }

func (c *slowCluster) Stream(ctx context.Context, _ string) (jetstream.Stream, error) {
	c.asked.Add(1)
	time.Sleep(500 * time.Millisecond)
	return leadersAnswer{}, ctx.Err()
}

func TestCallersShareOneRequestForALease(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster, asked := new(slowCluster), time.Now()
		c := &Conn{JS: cluster}
		impatient, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
		defer cancel()
		if _, err := c.Lease(impatient); err == nil {
			t.Error("got a lease before the leader answered")
		}
		var callers sync.WaitGroup
		for range 100 {
			callers.Go(func() {
				// Joining late must not make it last longer.
				if until, err := c.Lease(t.Context()); err != nil || until.Sub(asked) != leaseTime {
					t.Errorf("got %v, %v", until.Sub(asked), err)
				}
			})
		}
		callers.Wait()
		if n := cluster.asked.Load(); n != 1 {
			t.Errorf("the leader was asked %d times", n)
		}
	})
}

func TestALeaseFromOneNodeIsNotUsedWithTheNext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster := new(slowCluster)
		c := &Conn{JS: cluster}
		var callers sync.WaitGroup
		for range 2 {
			callers.Go(func() { _, _ = c.Lease(t.Context()) })
			synctest.Wait()
			cluster.conn.Reconnects++
		}
		callers.Wait()
		if _, err := c.Lease(t.Context()); err != nil || cluster.asked.Load() != 3 {
			t.Errorf("three connections made %d requests: %v", cluster.asked.Load(), err)
		}
	})
}

// racedCluster has a node with no leader, which answers first a number of times.
type racedCluster struct {
	jetstream.JetStream
	leaderless int
}

type leaderlessAnswer struct{ jetstream.Stream }

func (leaderlessAnswer) CachedInfo() *jetstream.StreamInfo {
	return &jetstream.StreamInfo{Cluster: new(jetstream.ClusterInfo)}
}

func (c *racedCluster) Stream(context.Context, string) (jetstream.Stream, error) {
	c.leaderless--
	if c.leaderless >= 0 {
		return leaderlessAnswer{}, nil
	}
	return leadersAnswer{}, nil
}

func TestANodeWithNoLeaderDoesNotHideTheLeadersAnswer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for leaderless, want := range map[int]error{3: nil, 1000: errNoQuorum} {
			if _, _, err := askForLease(t.Context(), &racedCluster{leaderless: leaderless}); !errors.Is(err, want) {
				t.Errorf("after %d such answers: got %v", leaderless, err)
			}
		}
	})
}
