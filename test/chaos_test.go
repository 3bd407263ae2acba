package test

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"maps"
	random "math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/test/harness"
)

var (
	faultCount = flag.Int("faults", 10, "how many faults TestChaos injects")
	chaosSeed  = flag.Uint64("seed", 1, "the seed that chooses them")
	faultWords = flag.String("only", "", "a pattern that their kinds must match")
	loadPace   = flag.Int("pace", 1, "how many times longer the load pauses, so that several runs can share a machine")
)

// A storm is the clients of a chaos run, and what they saw.
type storm struct {
	top   *harness.Topology
	admin *harness.Person
	apis  []string
	gates []string
	// settling is when the last fault was mended, until the cluster is well again.
	settling atomic.Pointer[time.Time]
	// splitVotes counts the faults that were allowed a second election.
	splitVotes int

	mu     sync.Mutex
	seen   harness.Observed
	tokens []client.Access
	// relayed counts the connections that are sending, by their grants.
	relayed map[client.Access]int
}

func (s *storm) note(f func(*harness.Observed)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f(&s.seen)
}

func via(api string, p *harness.Person) *client.Client {
	c := *p.Client
	c.Server = api
	return &c
}

func (s *storm) request(ctx context.Context, api string) (client.Access, error) {
	r := ask
	r.TTLMinutes = 1 // so that grants also expire in a long run
	access, err := via(api, s.admin).Start(ctx, r)
	s.note(func(o *harness.Observed) {
		if p, ok := errors.AsType[*client.Problem](err); ok && p.Code == "alert_not_delivered" {
			o.Denials = append(o.Denials, p.SessionID)
		} else if err == nil {
			o.Tokens, s.tokens = append(o.Tokens, harness.SeenToken{Session: access.SessionID, At: time.Now(), ExpiresAt: access.ExpiresAt}), append(s.tokens, access)
		}
	})
	return access, err
}

func (s *storm) use(gate string, access client.Access) error {
	allow := harness.SeenAllow{Session: access.SessionID, RequestID: rand.Text(), Began: time.Now()}
	err := use(gate, access.Token, "X-Request-Id", allow.RequestID)
	if err == nil {
		s.note(func(o *harness.Observed) { o.Allows = append(o.Allows, allow) })
	}
	return err
}

func (s *storm) revoke(ctx context.Context, api string, access client.Access) error {
	_, err := via(api, s.admin).Revoke(ctx, access.SessionID, "done")
	if err == nil {
		s.note(func(o *harness.Observed) {
			o.Revokes = append(o.Revokes, harness.SeenRevoke{Session: access.SessionID, At: time.Now()})
		})
	}
	return err
}

func (s *storm) extend(ctx context.Context, api string, access client.Access) {
	if _, err := via(api, s.admin).Extend(ctx, access.SessionID, client.ExtensionRequest{Reason: harness.MoreTime.Reason, Minutes: 1}); err == nil {
		s.note(func(o *harness.Observed) { o.Extensions = append(o.Extensions, access.SessionID) })
	}
}

// recent picks among the newest tokens, or half the time among those that are about to expire or just have.
func (s *storm) recent() (access client.Access, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	end := len(s.tokens)
	if due := slices.IndexFunc(s.tokens, func(a client.Access) bool { return time.Until(a.ExpiresAt) > time.Second }); due > 0 && random.N(2) == 0 {
		end = due
	}
	if end == 0 {
		return access, false
	}
	return s.tokens[end-1-random.N(min(end, 4))], true
}

// pause is the gap between two steps of the load. The load rests through a long wait for a node to catch up, which tests nothing more.
func (s *storm) pause(ctx context.Context, gap time.Duration) bool {
	for wait.For(ctx, gap*time.Duration(*loadPace)) {
		if since := s.settling.Load(); since == nil || time.Since(*since) < 3*time.Second {
			return true
		}
	}
	return false
}

// load keeps requests, extensions, uses and revokes going on every copy until ctx ends.
func (s *storm) load(ctx context.Context, wg *sync.WaitGroup) {
	every := func(gap time.Duration, do func()) {
		wg.Go(func() {
			for s.pause(ctx, gap) {
				do()
			}
		})
	}
	for i := range 2 {
		every(time.Second, func() { _, _ = s.request(ctx, s.apis[i]) })
		every(2*time.Second, func() {
			if access, ok := s.recent(); ok {
				_ = s.revoke(ctx, s.apis[i], access)
			}
		})
		every(2*time.Second, func() {
			if access, ok := s.recent(); ok {
				s.extend(ctx, s.apis[i], access)
			}
		})
		for range 2 {
			every(50*time.Millisecond, func() {
				if access, ok := s.recent(); ok {
					_ = s.use(s.gates[i], access)
				}
			})
		}
	}
}

// probe goes round the faulty process, as a load balancer would.
func (s *storm) probe(ctx context.Context, victim string) error {
	i := 0
	if strings.HasSuffix(victim, "-1") {
		i = 1
	}
	access, err := s.request(ctx, s.apis[i])
	if err == nil {
		err = s.use(s.gates[i], access)
	}
	if err == nil {
		err = s.revoke(ctx, s.apis[i], access)
	}
	if client.Code(err) == "grant_revoked" || client.Code(err) == "conflict" { // the load was quicker
		return nil
	}
	return err
}

// outlast probes until a request succeeds. With full, the fault stays until one has been made at the bound itself.
// Each probe runs by itself, so that one which is held does not put off the next.
func (s *storm) outlast(t *testing.T, f fault, full bool) (recovered time.Duration) {
	began, results := time.Now(), make(chan harness.Probe, 64)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	launch := func() {
		probe, victim := harness.Probe{Fault: f.kind + " " + f.victim, After: time.Since(began), Bound: f.bound}, cmp.Or(f.stranded, f.victim)
		go func() {
			probe.Err = s.probe(ctx, victim)
			results <- probe
		}()
	}
	again, bound := time.NewTicker(time.Second), time.After(f.bound)
	defer again.Stop()
	isExtended := false
	for launch(); ; {
		select {
		case <-again.C:
			if recovered == 0 && time.Since(began) < f.bound-time.Second/2 {
				launch()
			}
		case <-bound:
			if recovered == 0 && !isExtended && s.top.Elections.SplitVote(began, f.victim) {
				t.Logf("the vote was split, so a second election is allowed")
				s.splitVotes++
				isExtended = true
				f.bound += harness.ElectionTimeout
				bound = time.After(harness.ElectionTimeout)
				continue
			}
			launch()
		case probe := <-results:
			s.note(func(o *harness.Observed) { o.Probes = append(o.Probes, probe) })
			if probe.Err != nil {
				fmt.Fprintf(s.top.Logs, "probe | begun after %v, failed after %v: %v\n", probe.After, time.Since(began), probe.Err)
			} else if recovered == 0 {
				recovered = time.Since(began)
			}
			if probe.After >= f.bound || probe.Err == nil && !full {
				return recovered
			}
		}
	}
}

func TestChaos(t *testing.T) {
	top := harness.NewTopology(t, true)
	top.AddLinks()
	top.AddSettings(top.AddChannels(options{PagerDuty: true})+"[alerts]\n"+anyTwo+"\n"+fourEyes("")+"[auth.proxy]\nfrom = [\"127.0.0.1\"]\n", harness.RoleCopies...)
	top.PagerDuty.LiftRateLimit()
	targets := addTargets(t, top)
	top.Up(slices.Concat(harness.RoleCopies, harness.NATSNodes, []string{"front"})...)
	top.Healthy(harness.RoleCopies...)
	s := &storm{relayed: map[client.Access]int{}, top: top, admin: top.OnCall(), apis: []string{top.At("api-1", 8080), top.At("api-2", 8080)}, gates: []string{top.At("gate-1", 8080), top.At("gate-2", 8080)}}
	loading, stop := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	defer wg.Wait()
	defer stop()
	s.load(loading, &wg)
	s.loadWithAsks(loading, &wg)
	s.loadWithRelays(loading, &wg, targets)

	dice, slowest := random.New(random.NewPCG(*chaosSeed, 0)), map[string]time.Duration{}
	wanted := regexp.MustCompile(*faultWords)
	kinds := slices.DeleteFunc(slices.Clone(faultKinds), func(kind string) bool { return !wanted.MatchString(kind) })
	for i := range *faultCount {
		logged := top.Logs.Len()
		f := s.inject(t, kinds[i%len(kinds)], dice)
		least := time.After(time.Duration(200+dice.IntN(1000)) * time.Millisecond)
		held := (uint64(i)+*chaosSeed)%uint64(len(kinds)+1) == uint64(min(len(kinds), 3)) // one more than a round, so that each kind gets its turn
		stopRevoking := func() {}
		if f.twoLeaders {
			held, stopRevoking = true, s.keepRevokingRelayed(t.Context())
		}
		recovered := s.outlast(t, f, held)
		stopRevoking()
		slowest[f.kind] = max(slowest[f.kind], recovered)
		if recovered == 0 || recovered > f.bound+5*time.Second {
			t.Logf("meanwhile the services said:\n%s", top.Logs.Tail(top.Logs.Len()-logged))
		}
		if f.stranded != "" {
			s.revokeRelayed(t.Context())
			least = time.After(time.Second) // in which more is sent on each connection
		}
		<-least
		f.mend()
		mended := time.Now()
		s.settle(t)
		t.Logf("%d: %s %s; a request succeeded after %v; once mended, all was well after %v",
			i+1, f.kind, f.victim, recovered.Round(time.Millisecond), time.Since(mended).Round(time.Millisecond))
	}
	stop()
	wg.Wait()
	eventually(t, func() error {
		live, err := s.admin.Active(t.Context())
		return errors.Join(err, errIf(slices.ContainsFunc(live, func(s client.Session) bool { return s.Status == "pending" }), "a request has no verdict"))
	})

	seen := s.seen
	seen.Events, seen.Uses = top.AsksAndSessions(), top.Uses()
	seen.Accepted = [][]standin.Message{top.Slack.Messages(), top.Postmark.Messages(), top.PagerDuty.Messages()}
	targets.observe(t, top, &seen)
	if len(seen.Approvals) == 0 || len(seen.Extensions) == 0 || len(seen.Recorded) == 0 {
		t.Error("no ask was approved, no grant was extended, or nothing was relayed")
	}
	for _, violation := range seen.Violations() {
		t.Error(violation)
	}
	eventually(t, top.TablesEqualLog)
	// verify holds every row against the log, so passing before and after shows that the tables equal a rebuild.
	for _, command := range []string{"verify", "rebuild", "verify"} {
		result := harness.Finish(t, top.Command("projector-1", command)).Want(t, 0)
		lacks(t, result.Stdout, "NOT compared", "stray")
	}
	t.Logf("seed %d: %d faults, %d tokens, %d extensions, %d denials, %d revokes, %d allowed uses, %d asks approved and %d declined, %d statements, commands and lines run",
		*chaosSeed, *faultCount, len(seen.Tokens), len(seen.Extensions), len(seen.Denials), len(seen.Revokes), len(seen.Allows), len(seen.Approvals), len(seen.Declines), len(seen.Ran))
	t.Logf("split votes that were allowed a second election: %d", s.splitVotes)
	for _, kind := range slices.Sorted(maps.Keys(slowest)) {
		t.Logf("slowest first success, %s: %v", kind, slowest[kind].Round(100*time.Millisecond))
	}
}

func TestTheCheckerCanFail(t *testing.T) {
	w := start(t, options{})
	s := &storm{admin: w.Admin(alice), apis: []string{w.URL, w.URL}, gates: []string{w.URL, w.URL}}
	check(t, s.probe(t.Context(), ""))
	of := func(name string) func(events.Event) bool {
		return func(e events.Event) bool { return events.TypeOf(e.Data) == name }
	}
	for want, corrupt := range map[string]func(*harness.Observed){
		"":                          func(*harness.Observed) {},
		"did not follow two alerts": func(o *harness.Observed) { o.Tokens[0].At = o.Tokens[0].At.Add(-time.Minute) },
		"no provider accepted":      func(o *harness.Observed) { o.Accepted[1] = nil },
		"issued after 0 receipts":   func(o *harness.Observed) { o.Events = slices.DeleteFunc(o.Events, of("AlertDelivered")) },
		"issued late":               func(o *harness.Observed) { o.Events[3].At = o.Events[3].At.Add(30 * time.Second) },
		"2 verdicts": func(o *harness.Observed) {
			o.Events = append(o.Events, events.Event{Subject: o.Events[0].Subject, Data: events.GrantDenied{}})
		},
		"no verdict":                func(o *harness.Observed) { o.Events = o.Events[:3] },
		"GrantRevoked is lost":      func(o *harness.Observed) { o.Events = slices.DeleteFunc(o.Events, of("GrantRevoked")) },
		"GrantDenied is lost":       func(o *harness.Observed) { o.Denials = []string{o.Tokens[0].Session} },
		"is not in the log":         func(o *harness.Observed) { o.Uses = nil },
		"after its grant had ended": func(o *harness.Observed) { o.Allows[0].Began = o.Revokes[0].At.Add(time.Microsecond) },
		"200, and began after its":  func(o *harness.Observed) { o.Tokens[0].ExpiresAt = o.Allows[0].Began.Add(-time.Microsecond) },
		"a request still failed: down": func(o *harness.Observed) {
			o.Probes = []harness.Probe{{After: harness.RecoveryBound, Bound: harness.RecoveryBound, Err: errors.New("down")}}
		},
		"GrantIssued is lost":   func(o *harness.Observed) { o.Approvals = []string{"another"} },
		"GrantExtended is lost": func(o *harness.Observed) { o.Extensions = []string{o.Tokens[0].Session} },
		"granted out of turn": func(o *harness.Observed) {
			o.Events = append(o.Events, events.Event{Subject: o.Events[0].Subject, Data: events.GrantExtended{Round: 1}})
		},
		"declined is lost": func(o *harness.Observed) { o.Declines = []string{"an ask"} },
		"closed or not reserved": func(o *harness.Observed) {
			request := o.Events[0].Data.(events.GrantRequested)
			request.AskID = "an ask"
			o.Events[0].Data = request
		},
		"ran more than once":       func(o *harness.Observed) { o.Ran = append(o.Ran, o.Ran...) },
		"was sent after its grant": func(o *harness.Observed) { o.Sent[0].Began = o.Revokes[0].At.Add(time.Microsecond) },
		"Typed:true": func(o *harness.Observed) {
			o.Sent[0].Typed, o.Sent[0].Began = true, o.Revokes[0].At.Add(time.Microsecond)
		},
		"ran with no allowed use": func(o *harness.Observed) { o.Uses[0].Path = "/other" },
		"ran with no recording":   func(o *harness.Observed) { o.Recorded = nil },
		"too little":              func(o *harness.Observed) { o.Allows = nil },
	} {
		o := harness.Observed{
			Tokens: slices.Clone(s.seen.Tokens), Revokes: slices.Clone(s.seen.Revokes), Allows: slices.Clone(s.seen.Allows),
			Accepted: [][]standin.Message{w.Slack.Messages(), w.Postmark.Messages()}, Events: w.Events(events.KindSession.All()), Uses: w.Uses(),
		}
		o.Ran, o.Recorded = []string{o.Uses[0].Path}, []string{o.Uses[0].Path}
		o.Sent = []harness.SeenWork{{Session: o.Allows[0].Session, Mark: o.Ran[0], Began: o.Allows[0].Began}}
		corrupt(&o)
		if found := o.Violations(); (found == nil) != (want == "") || !strings.Contains(fmt.Sprint(found), want) {
			t.Errorf("want %q, got %v", want, found)
		}
	}
}
