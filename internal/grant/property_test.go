package grant_test

import (
	"errors"
	"flag"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
)

// A fixed seed makes a run repeatable; -rapid.seed explores others.
func init() {
	if err := errors.Join(flag.Set("rapid.seed", "20"), flag.Set("rapid.checks", "3000")); err != nil {
		panic(err)
	}
}

const id = "01ARZ3NDEKTSV4RRFFQ69G5FAV"

var epoch = time.Date(2026, 1, 1, 3, 0, 0, 0, time.UTC)

// The events come from the real decisions and from a liar who holds every key. What counts as
// a receipt or a verdict is tallied here, apart from the fold.
func TestNoOrderIssuesWithoutReceiptsOrTwice(t *testing.T) {
	reached := map[grant.Status]int{}
	policy := grant.Policy{Reviewers: []string{"security"}}
	other := grant.Identity{User: "other", Groups: policy.Reviewers}
	rapid.Check(t, func(t *rapid.T) {
		var (
			s        grant.Session
			seq      uint64
			now      = epoch
			required = rapid.IntRange(0, 3).Draw(t, "required")
			window   = rapid.SampledFrom([]time.Duration{time.Second, 30 * time.Second, time.Hour}).Draw(t, "window")
			deadline = epoch.Add(min(window, 30*time.Second))
			receipts = map[string]bool{}
			verdicts int
			expiries int
		)
		request := events.GrantRequested{
			Terms: events.Terms{Grantee: "admin", TTLMinutes: 1}, StepUp: events.StepUp{ID: id},
			Alerts: events.AlertPolicy{Channels: []string{"slack", "postmark", "slack", "pagerduty"}, Required: required, Deadline: epoch.Add(window)},
		}
		apply := func(actor string, d events.Data) error {
			seq++
			next, err := s.Apply(events.Event{Seq: seq, Subject: events.SessionSubject(id), At: now, Actor: actor, Data: d})
			if err != nil {
				return err
			}
			switch d.(type) {
			case events.GrantIssued:
				verdicts++
				if len(receipts) < max(required, 1) || !now.Before(deadline) || next.ExpiresAt.After(now.Add(time.Minute)) {
					t.Fatalf("issued at %v until %v with receipts %v", now, next.ExpiresAt, receipts)
				}
			case events.GrantDenied:
				verdicts++
			case events.GrantRevoked:
				verdicts = max(verdicts, 1)
			case events.GrantExpired:
				expiries++
			}
			if s.Status != "" && !s.Live() && next.Status != s.Status {
				t.Fatalf("went from %s to %s", s.Status, next.Status)
			}
			s = next
			return nil
		}
		honest := func(d events.Data, refused error) {
			if d != nil && refused == nil {
				if err := apply(other.User, d); err != nil {
					t.Fatalf("the fold ignores what the rules decided: %v", err)
				}
			}
		}
		channel := rapid.SampledFrom([]string{"slack", "postmark", "pagerduty", "pigeon"})
		if err := apply("admin", request); err != nil {
			t.Fatal(err)
		}
		t.Repeat(map[string]func(*rapid.T){
			"tick": func(t *rapid.T) {
				now = now.Add(rapid.SampledFrom([]time.Duration{time.Microsecond, time.Second, 29 * time.Second, time.Minute}).Draw(t, "by"))
			},
			"receipt": func(t *rapid.T) {
				d := events.AlertDelivered{Channel: channel.Draw(t, "channel"), MessageID: rapid.SampledFrom([]string{"1", "2", ""}).Draw(t, "id")}
				if d.Channel != "pigeon" && d.MessageID != "" && now.Before(deadline) {
					receipts[d.Channel] = true
				}
				_ = apply("alerter", d)
			},
			"failure": func(t *rapid.T) {
				_ = apply("alerter", events.AlertFailed{Channel: channel.Draw(t, "channel"), Final: rapid.Bool().Draw(t, "final")})
			},
			"settle": func(t *rapid.T) {
				if honest(s.Decide(now, grant.Quorum{}, nil), nil); s.Status == grant.Pending && !now.Before(deadline) {
					t.Fatal("no verdict after the deadline")
				}
			},
			"lapse":  func(*rapid.T) { honest(s.TimeOut(now), nil) },
			"revoke": func(*rapid.T) { honest(policy.Revoke(s, other, "why", now)) },
			"review": func(*rapid.T) { honest(policy.Review(s, other, "notes", events.ReviewConcern, now)) },
			"lie": func(t *rapid.T) {
				_ = apply("admin", rapid.SampledFrom([]events.Data{
					events.GrantIssued{ExpiresAt: now.Add(time.Minute)}, events.GrantIssued{ExpiresAt: now.Add(time.Hour)},
					events.GrantDenied{}, events.GrantExpired{}, events.GrantClaimed{TokenHash: "x"}, events.GrantReviewed{}, request,
				}).Draw(t, "event"))
			},
			"": func(t *rapid.T) {
				if verdicts > 1 || expiries > 1 || s.ReviewedBy == "admin" || s.At(now).Status == grant.Active && !now.Before(s.ExpiresAt) {
					t.Fatalf("%d verdicts, %d expiries, %+v", verdicts, expiries, s)
				}
				reached[s.Status]++
			},
		})
	})
	if len(reached) != 5 {
		t.Errorf("the runs reached only %v", reached)
	}
}

func TestFoldHoldsItsFloors(t *testing.T) {
	open := func(change func(*events.GrantRequested)) (grant.Session, error) {
		d := events.GrantRequested{
			Terms: events.Terms{Grantee: "admin", TTLMinutes: 240}, StepUp: events.StepUp{ID: id}, TokenHash: "x",
			Alerts: events.AlertPolicy{Channels: []string{"slack"}, Deadline: epoch.Add(time.Minute)},
		}
		change(&d)
		return grant.Session{}.Apply(events.Event{Seq: 1, Subject: events.SessionSubject(id), At: epoch, Actor: "admin", Data: d})
	}
	for name, change := range map[string]func(*events.GrantRequested){
		"over four hours":      func(d *events.GrantRequested) { d.TTLMinutes = 241 },
		"a borrowed step-up":   func(d *events.GrantRequested) { d.StepUp.ID = "01ARZ3NDEKTSV4RRFFQ69G5FAW" },
		"someone else's token": func(d *events.GrantRequested) { d.Grantee = "other" },
	} {
		if _, err := open(change); err == nil {
			t.Errorf("%s opened a session", name)
		}
	}
	s, err := open(func(*events.GrantRequested) {})
	if err != nil {
		t.Fatal(err)
	}
	if _, err := s.Apply(events.Event{Seq: 2, At: epoch.Add(-time.Hour), Data: events.AlertDelivered{Channel: "slack", MessageID: "1"}}); err == nil {
		t.Error("a post-dated request banked a receipt")
	}
}
