package harness

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/breakglass/breakglass/events"
)

// Leader returns the node that leads the log, once the cluster and each of its streams has a leader that all can hear.
func (top *Topology) Leader() (name string) {
	Eventually(top.T, func() (err error) {
		name, err = top.settledLeader()
		return err
	})
	return name
}

// Settle waits until every role is ready, the streams have leaders and the nodes are healthy.
func (top *Topology) Settle() error {
	return Poll(200*time.Millisecond, func() error {
		for _, name := range RoleCopies {
			if err := (&Process{URL: top.At(name, 8080)}).Ready(); err != nil {
				return annotate(err, name)
			}
		}
		if _, err := top.settledLeader(); err != nil {
			return err
		}
		for _, node := range NATSNodes {
			if err := cmp.Or(top.checkHealth(node), top.checkMetaGroup(node)); err != nil {
				return err
			}
		}
		return nil
	})
}

// checkMetaGroup fails if the node leads the cluster's own Raft group, and another lags in it.
// A fault at that time would be a second one, which three nodes cannot survive.
func (top *Topology) checkMetaGroup(node string) error {
	reply, err := Try("GET", top.At(node, 8222)+"/jsz", nil, "")
	if err != nil {
		return annotate(err, node)
	}
	var status struct {
		Meta struct {
			Leader   string
			Replicas []struct {
				Name    string
				Current bool
			}
		} `json:"meta_cluster"`
	}
	if err := json.Unmarshal([]byte(reply.Body), &status); err != nil {
		return annotate(err, node)
	}
	for _, replica := range status.Meta.Replicas {
		if status.Meta.Leader == node && !replica.Current {
			return errors.New("the cluster's own group is catching up on " + replica.Name)
		}
	}
	return nil
}

func (top *Topology) settledLeader() (name string, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	var broken, lagging error
	streams := top.Conn().JS.ListStreams(ctx)
	for stream := range streams.Info() {
		if err := annotate(checkLed(stream.Cluster), stream.Config.Name); err != nil {
			broken = err
			continue
		}
		for _, replica := range stream.Cluster.Replicas {
			if !replica.Current || replica.Active > 2*time.Second {
				lagging = errors.New(stream.Config.Name + " is catching up on " + replica.Name)
			}
		}
		if stream.Config.Name == events.Stream {
			name = stream.Cluster.Leader
		}
	}
	if name == "" && broken == nil {
		broken = errors.New("the log is not there")
	}
	return name, cmp.Or(streams.Err(), broken, lagging)
}

func checkLed(cluster *jetstream.ClusterInfo) error {
	if cluster == nil || cluster.Leader == "" {
		return errors.New("it has no leader")
	}
	for _, replica := range cluster.Replicas {
		if replica.Offline || replica.Active > RecoveryBound {
			return errors.New(replica.Name + " is silent")
		}
	}
	return nil
}
