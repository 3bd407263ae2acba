package harness

import (
	"fmt"
	"slices"
)

// AddLinks puts a link that can be cut on the way from each role's process, and each NATS node, to each NATS node. Call it before Up.
func (top *Topology) AddLinks() {
	for _, name := range slices.Concat(RoleCopies, NATSNodes) {
		port := ":4222"
		if slices.Contains(NATSNodes, name) {
			port = ":6222"
			// Nodes pass on each other's addresses, and would find a way round the links.
			service := top.Project.Services[name]
			service.Command = append(slices.Clone(service.Command), "--cluster_advertise", fmt.Sprint("127.0.0.1:", Port(top.T)))
			service.Command = append(service.Command, "--debug") // only then does a node log its elections
			top.Project.Services[name] = service
		}
		for _, node := range NATSNodes {
			top.Links[name] = append(top.Links[name], NewLink(top.T, fmt.Sprintf("127.0.0.1:%d", top.port(node+port))))
		}
	}
}

// A Way is a direction between one NATS node and the others.
type Way int

// The ways.
const (
	Inward Way = iota
	Outward
)

// Part drops all that goes these ways between a node and the others, and tells neither end. Its clients still reach it.
func (top *Topology) Part(node string, ways ...Way) (mend func()) {
	var mends []func()
	for i, other := range NATSNodes {
		// Either may have opened a connection.
		own, theirs := top.Links[node][i], top.Links[other][slices.Index(NATSNodes, node)]
		if other != node && slices.Contains(ways, Inward) {
			mends = append(mends, own.Freeze(), theirs.Mute())
		}
		if other != node && slices.Contains(ways, Outward) {
			mends = append(mends, own.Mute(), theirs.Freeze())
		}
	}
	return Together(mends...)
}

// Sever drops all that goes between two nodes, each of which still reaches the third.
func (top *Topology) Sever(one, other string) (mend func()) {
	there, back := top.Links[one][slices.Index(NATSNodes, other)], top.Links[other][slices.Index(NATSNodes, one)]
	return Together(there.Freeze(), there.Mute(), back.Freeze(), back.Mute())
}

// Confine leaves a role's process no node but this one.
func (top *Topology) Confine(name, node string) (mend func()) {
	var mends []func()
	for i, other := range NATSNodes {
		if other != node {
			mends = append(mends, top.Links[name][i].Cut())
		}
	}
	return Together(mends...)
}

// Together returns a function that calls each of them.
func Together(calls ...func()) func() {
	return func() {
		for _, call := range calls {
			call()
		}
	}
}
