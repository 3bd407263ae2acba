package grant_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
	"github.com/breakglass/breakglass/test/logbook"
)

func TestWhoMayExtend(t *testing.T) {
	type setting struct {
		*logbook.Book
		policy *grant.Policy
		who    *grant.Identity
		id     string
	}
	for want, change := range map[string]func(setting){
		"59 minutes": func(setting) {},
		"59 minutes, for another": func(s setting) {
			s.who.User = "colleague"
		},
		"policy.allow_extension":   func(s setting) { s.policy.AllowExtension = false },
		"one of the groups admins": func(s setting) { s.who.Groups = nil },
		"requires approval":        func(s setting) { s.policy.Scopes[0].Approvers = []string{"leads"} },
		"no longer gives all":      func(s setting) { s.policy.Scopes[0].Roles = []string{"viewer"} },
		"no longer gives":          func(s setting) { s.policy.Scopes[0].Name = "renamed" },
		"may last 1 min in all":    func(s setting) { s.policy.Scopes[0].MaxTTLMinutes = 1 },
		"119 minutes":              func(s setting) { s.policy.Scopes[0].MaxTTLMinutes = 240 },
		"second factor":            func(s setting) { s.policy.MFARequired = true },
		"too soon to alert ops":    func(s setting) { s.Now = s.Now.Add(50 * time.Second) },
		"is expired":               func(s setting) { s.Now = s.Now.Add(time.Minute) },
		"is revoked":               func(s setting) { s.On(s.id, "ops", events.GrantRevoked{}) },
		"another extension":        func(s setting) { s.AskToExtend(s.id, "admin", 1) },
		"enrolled before the request": func(s setting) {
			s.who.User = "newcomer"
			s.Enrol("newcomer", "")
		},
		"admin was removed": func(s setting) {
			s.Add(events.PersonSubject("admin"), "boss", events.PersonRemoved{Whose: events.Whose{User: "admin"}, EndsGrants: true})
		},
		"which is the limit": func(s setting) {
			for range 20 {
				s.On(s.id, "granter", events.ExtensionDenied{Round: s.AskToExtend(s.id, "admin", 1)})
			}
		},
	} {
		b := logbook.New(t)
		b.Enrol("colleague", "")
		s := setting{
			Book: b, id: b.Grant("admin"), who: &grant.Identity{User: "admin", Groups: []string{"admins"}},
			policy: &grant.Policy{AllowExtension: true, Scopes: []grant.Scope{{Name: "org", Eligible: []string{"admins"}, Roles: []string{"admin"}, MaxTTLMinutes: 60}}},
		}
		change(s)
		minutes, err := s.policy.ExtensionRoom(b.State, *s.who, b.Session(s.id), b.Now)
		got := fmt.Sprint(minutes, " minutes, for another")
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

// Each event here comes between an extension's receipts and its verdict, which was dated in time but is stored late.
func TestNothingIsExtendedAfterItsEnd(t *testing.T) {
	remove := func(user string) func(*logbook.Book, string) {
		return func(b *logbook.Book, _ string) {
			b.Add(events.PersonSubject(user), "boss", events.PersonRemoved{Whose: events.Whose{User: user}, EndsGrants: true})
		}
	}
	for name, c := range map[string]struct {
		between func(b *logbook.Book, id string)
		want    refusal.Code
	}{
		"nothing":                {func(*logbook.Book, string) {}, grant.Allowed},
		"a revoke":               {func(b *logbook.Book, id string) { b.On(id, "ops", events.GrantRevoked{}) }, refusal.GrantRevoked},
		"the grantee's removal":  {remove("admin"), refusal.GrantRevoked},
		"the extender's removal": {remove("colleague"), refusal.GrantExpired},
		"the expiry":             {func(b *logbook.Book, id string) { b.On(id, "granter", events.GrantExpired{}) }, refusal.GrantExpired},
		"a review":               {func(b *logbook.Book, id string) { b.On(id, "security", events.GrantReviewed{}) }, refusal.GrantExpired},
		"a denial":               {func(b *logbook.Book, id string) { b.On(id, "api", events.ExtensionDenied{Round: 1}) }, refusal.GrantExpired},
	} {
		b := logbook.New(t)
		b.Enrol("colleague", "")
		id, began := b.Grant("admin"), b.Now
		b.AskToExtend(id, "colleague", 10, "slack", "postmark")
		verdict := b.Session(id).Decide(b.Now, grant.Quorum{}, nil)
		b.Now = began.Add(2 * time.Minute)
		c.between(b, id)
		b.Now = began
		e, _ := b.Try(events.SessionSubject(id), "granter", verdict)
		if n, isOwed := b.Notice(e.Subject, e.ID); isOwed && c.want != grant.Allowed && (!n.AllChannels || events.TypeOf(n.Data) != "ExtensionDenied") {
			t.Errorf("after %s, ops is told %+v", name, n)
		}
		if got := b.Session(id).CheckToken(1, began.Add(3*time.Minute), grant.EndOfLog); got != c.want {
			t.Errorf("after %s: got %s, want %s", name, got, c.want)
		}
	}
}

func TestUseIsJudgedByTheExpiryAtItsPosition(t *testing.T) {
	b := logbook.New(t)
	id, began := b.Grant("admin"), b.Now
	round := b.AskToExtend(id, "admin", 10, "slack", "postmark")
	extended := b.On(id, "granter", b.Session(id).Decide(b.Now, grant.Quorum{}, nil)).Seq
	b.Seq++ // a batch of uses
	b.Now = began.Add(2 * time.Minute)
	withdrawn := b.On(id, "api", b.Session(id).Withdraw(round, b.Now)).Seq
	s, late := b.Session(id), began.Add(3*time.Minute)
	for seq, want := range map[uint64]refusal.Code{extended - 1: refusal.GrantExpired, extended + 1: grant.Allowed, withdrawn + 1: refusal.GrantExpired} {
		if got := s.CheckToken(1, late, seq); got != want {
			t.Errorf("at %d: got %s, want %s", seq, got, want)
		}
	}
	if !s.ExpiresAt.Equal(b.Now) {
		t.Errorf("the grant worked until %v, and its record says %v", b.Now, s.ExpiresAt)
	}
	if then := view.Rewind(view.Session(s.At(late)), began.Add(90*time.Second), 0); then.Status != "active" || !then.ExpiresAt.Equal(began.Add(11*time.Minute)) {
		t.Errorf("before the withdrawal it was %s until %v", then.Status, then.ExpiresAt)
	}
}

func TestLateExtensionIsWithdrawnUnlessALaterOneBuildsOnIt(t *testing.T) {
	for _, isSecondGranted := range []bool{false, true} {
		b := logbook.New(t)
		id, began := b.Grant("admin"), b.Now
		b.AskToExtend(id, "admin", 10, "slack", "postmark")
		b.On(id, "granter", b.Session(id).Decide(b.Now, grant.Quorum{}, nil))
		b.AskToExtend(id, "admin", 20, "slack", "postmark")
		if d := b.Session(id).Withdraw(1, b.Now); d != nil {
			t.Errorf("while the second is pending: got %+v", d)
		}
		want := 31 * time.Minute
		if isSecondGranted {
			b.On(id, "granter", b.Session(id).Decide(b.Now, grant.Quorum{}, nil))
		} else {
			b.On(id, "api", b.Session(id).Withdraw(2, b.Now))
			want = time.Minute
		}
		if d := b.Session(id).Withdraw(1, b.Now); d != nil {
			b.On(id, "api", d)
		}
		if got := b.Session(id).ExpiresAt.Sub(began); got != want {
			t.Errorf("the grant lasts %v, want %v", got, want)
		}
	}
}

func TestOlderGranterEndsAnExtendedGrantAtItsFirstExpiry(t *testing.T) {
	b := logbook.New(t)
	id := b.Grant("admin")
	b.AskToExtend(id, "admin", 10, "slack", "postmark")
	b.On(id, "granter", b.Session(id).Decide(b.Now, grant.Quorum{}, nil))
	if _, err := b.Try(events.SessionSubject(id), "granter", events.GrantExpired{}); err == nil {
		t.Error("it expired before its first expiry")
	}
	b.Now = b.Now.Add(time.Minute)
	b.On(id, "granter", events.GrantExpired{})
	if s := b.Session(id); s.CheckToken(1, b.Now, grant.EndOfLog) != refusal.GrantExpired || !s.Ended.At.Equal(b.Now) {
		t.Errorf("got %+v", s)
	}
}

// The events come from the real decisions and from a liar who holds every key, and may be stored long after their dates.
// The receipts and the end are tallied here, apart from the fold.
func TestNoOrderExtendsWithoutReceiptsOrAfterTheEnd(t *testing.T) {
	reached := map[grant.ExtensionStatus]int{}
	rapid.Check(t, func(t *rapid.T) {
		var (
			s        grant.Session
			seq      uint64
			now      = epoch
			receipts = map[int]map[string]bool{}
			asked    = map[int]events.Event{}
			granted  = map[int]bool{}
			hasEnded bool
		)
		apply := func(at time.Time, d events.Data) error {
			seq++
			e := events.Event{Seq: seq, Subject: events.SessionSubject(id), At: at, Actor: "admin", Data: d}
			next, err := s.Apply(e)
			if err != nil {
				return err
			}
			switch d := d.(type) {
			case events.ExtensionRequested:
				asked[d.Round], receipts[d.Round] = e, map[string]bool{}
			case events.AlertDelivered:
				if d.Round > 0 {
					receipts[d.Round][d.Channel] = true
				}
			case events.GrantRevoked, events.GrantExpired:
				hasEnded = true
			}
			if verdict, _ := d.(events.GrantExtended); s.Issued.Happened() && next.ExpiresAt.After(s.ExpiresAt) {
				request, _ := asked[verdict.Round].Data.(events.ExtensionRequested)
				isInTime := at.Sub(asked[verdict.Round].At) < 30*time.Second && s.ExpiresAt.Sub(at) >= 10*time.Second
				if hasEnded || granted[verdict.Round] || len(receipts[verdict.Round]) < 2 || !isInTime || next.ExpiresAt.Sub(s.ExpiresAt) != time.Duration(request.Minutes)*time.Minute {
					t.Fatalf("%+v at %v moved the expiry from %v, with the receipts %v", d, at, s.ExpiresAt, receipts)
				}
				granted[verdict.Round] = true
			}
			s = next
			return nil
		}
		honest := func(at time.Time, d events.Data) {
			if d == nil {
				return
			}
			if err := apply(at, d); err != nil {
				t.Fatalf("the fold ignores what the rules decided: %v", err)
			}
		}
		alerts := func(at time.Time) events.AlertPolicy {
			return events.AlertPolicy{Channels: []string{"slack", "postmark"}, Required: 2, Deadline: at.Add(time.Hour)}
		}
		honest(now, events.GrantRequested{Terms: events.Terms{Grantee: "admin", TTLMinutes: 2}, StepUp: events.StepUp{ID: id}, TokenHash: "x", Alerts: alerts(now)})
		honest(now, events.AlertDelivered{Channel: "slack", MessageID: "1"})
		honest(now, events.AlertDelivered{Channel: "postmark", MessageID: "1"})
		honest(now, s.Decide(now, grant.Quorum{}, nil))
		date := func(t *rapid.T) time.Time {
			return now.Add(-rapid.SampledFrom([]time.Duration{0, 0, 0, 20 * time.Second, 2 * time.Minute}).Draw(t, "delay"))
		}
		round := func(t *rapid.T) int {
			return len(s.Extensions) + rapid.SampledFrom([]int{0, 0, 0, 0, -1, 1}).Draw(t, "round")
		}
		t.Repeat(map[string]func(*rapid.T){
			"tick": func(t *rapid.T) {
				now = now.Add(rapid.SampledFrom([]time.Duration{time.Microsecond, time.Second, 10 * time.Second, 50 * time.Second}).Draw(t, "by"))
			},
			"ask": func(t *rapid.T) {
				at, minutes := date(t), rapid.SampledFrom([]int{1, 1, 120, 238, 239, 0, -1}).Draw(t, "minutes")
				_ = apply(at, events.ExtensionRequested{Round: round(t) + 1, Minutes: minutes, Alerts: alerts(at), StepUp: events.StepUp{ID: fmt.Sprint(seq)}})
			},
			"receipts": func(t *rapid.T) {
				for _, channel := range []string{"slack", "postmark"} {
					_ = apply(date(t), events.AlertDelivered{Channel: channel, MessageID: "1", Round: round(t)})
				}
			},
			"settle": func(t *rapid.T) {
				at := date(t)
				honest(at, s.Decide(at, grant.Quorum{}, nil))
			},
			"withdraw": func(t *rapid.T) {
				if len(s.Extensions) > 0 {
					honest(now, s.Withdraw(rapid.IntRange(1, len(s.Extensions)).Draw(t, "round"), now))
				}
			},
			"lie": func(t *rapid.T) {
				n := round(t)
				_ = apply(date(t), rapid.SampledFrom([]events.Data{
					events.GrantExtended{Round: n, ExpiresAt: s.Extension(n).Until()}, events.GrantExtended{Round: n, ExpiresAt: s.ExpiresAt.Add(time.Hour)},
					events.ExtensionDenied{Round: n}, events.ExtensionWithdrawn{Round: n}, events.GrantExpired{}, events.GrantRevoked{}, events.GrantClaimed{TokenHash: "y"},
				}).Draw(t, "event"))
			},
			"": func(t *rapid.T) {
				works := s.CheckToken(len(s.Tokens), now, grant.EndOfLog) == grant.Allowed
				if (hasEnded && works) || s.ExpiresAt.Sub(s.Issued.At) > 240*time.Minute || (len(s.Tokens) > 1 && s.CheckToken(1, now, grant.EndOfLog) == grant.Allowed) {
					t.Fatalf("at %v: %+v", now, s)
				}
				reached[s.Extension(len(s.Extensions)).Status]++
			},
		})
	})
	if len(reached) != 5 {
		t.Errorf("the runs reached only %v", reached)
	}
}
