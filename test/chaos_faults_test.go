package test

import (
	"fmt"
	random "math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/test/harness"
)

type fault struct {
	kind, victim string
	// stranded is a gate that can reach no node but the victim.
	stranded string
	// bound is how long after it a request must succeed.
	bound time.Duration
	// twoLeaders is set if the old leader may still have a majority when the next is chosen.
	twoLeaders bool
	mend       func()
}

// faultKinds is one round. Most of it is the roles, which are most of the processes.
var faultKinds = []string{
	"kill a role", "freeze a role", "kill the leader", "cut a role's links", "break a channel", "kill a node", "restart Postgres", "slow a role's links",
	"freeze the leader", "freeze a node", "part a gate and the leader", "part a node", "sever a node from the leader", "mute the leader", "freeze a role", "freeze a role's links",
	"kill a role", "part the leader", "cut the links to a node", "freeze a role", "kill a role", "deafen the leader", "break a channel", "mute a node",
	"kill a role", "freeze a role", "deafen a node", "kill a role", "part a gate and a node", "freeze a role",
}

func (s *storm) inject(t *testing.T, kind string, dice *random.Rand) fault {
	top, leader := s.top, s.top.Leader()
	f := fault{kind: kind, bound: harness.RecoveryBound, victim: harness.RoleCopies[dice.IntN(len(harness.RoleCopies))]}
	node := dice.IntN(3)
	if strings.HasSuffix(kind, "the leader") {
		f.victim = leader
	} else if strings.HasSuffix(kind, "a node") {
		f.victim = slices.DeleteFunc(slices.Clone(harness.NATSNodes), func(n string) bool { return n == leader })[node%2]
	}
	onLinks := func(links []*harness.Link, do func(*harness.Link) func()) {
		var mends []func()
		for _, link := range links {
			mends = append(mends, do(link))
		}
		f.mend = harness.Together(mends...)
	}
	switch kind {
	case "kill a role", "kill a node", "kill the leader":
		top.Kill(f.victim)
		f.mend = func() { top.Up(f.victim) }
	case "freeze a role", "freeze a node", "freeze the leader":
		top.Signal(f.victim, syscall.SIGSTOP)
		f.mend = func() { top.Signal(f.victim, syscall.SIGCONT) }
	case "cut a role's links":
		onLinks(top.Links[f.victim], (*harness.Link).Cut)
	case "freeze a role's links":
		onLinks(top.Links[f.victim], (*harness.Link).Freeze)
	case "slow a role's links":
		onLinks(top.Links[f.victim], func(l *harness.Link) func() { return l.Slow(150) })
	case "cut the links to a node":
		var links []*harness.Link
		for _, name := range harness.RoleCopies {
			links = append(links, top.Links[name][slices.Index(harness.NATSNodes, f.victim)])
		}
		onLinks(links, (*harness.Link).Cut)
	case "part the leader", "part a node":
		f.mend = top.Part(f.victim, harness.Inward, harness.Outward)
	case "sever a node from the leader":
		other := harness.NATSNodes[(slices.Index(harness.NATSNodes, leader)+1+node%2)%3]
		f.mend, f.bound = top.Sever(leader, other), harness.DeafBound
		f.twoLeaders = true
	case "mute the leader", "mute a node":
		f.mend = top.Part(f.victim, harness.Outward)
	case "deafen the leader", "deafen a node":
		f.mend, f.bound = top.Part(f.victim, harness.Inward), harness.DeafBound
	case "part a gate and the leader", "part a gate and a node":
		f.stranded = fmt.Sprint("gate-", 1+dice.IntN(2))
		confined := top.Confine(f.stranded, f.victim)
		eventually(t, (&harness.Process{URL: top.At(f.stranded, 8080)}).Ready)
		f.mend = harness.Together(confined, top.Part(f.victim, harness.Inward, harness.Outward))
	case "restart Postgres":
		top.Postgres.Stop()
		f.victim, f.mend = "postgres", func() { check(t, top.Postgres.Start(t.Context())) }
	case "break a channel":
		i := dice.IntN(3)
		channel := []*standin.Server{top.Slack, top.Postmark, top.PagerDuty}[i]
		channel.Fail([]standin.Fault{standin.Answer(500, ""), standin.Answer(401, "{}"), standin.Answer(200, "{}")}[node])
		f.victim, f.mend = []string{"slack", "postmark", "pagerduty"}[i], func() { channel.Fail(nil) }
	}
	return f
}

// settle readies the cluster for the next fault. If that takes too long the run has failed. It then restarts every node,
// so that the run can still show whether a promise was broken.
func (s *storm) settle(t *testing.T) {
	s.settling.Store(new(time.Now()))
	defer s.settling.Store(nil)
	err := s.top.Settle()
	if err == nil {
		return
	}
	t.Errorf("the cluster did not settle: %v\n%s", err, s.top.Logs.Tail(16<<10))
	for _, node := range harness.NATSNodes {
		s.top.Kill(node)
		s.top.Up(node)
	}
	check(t, s.top.Settle())
}
