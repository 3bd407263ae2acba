package grant_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/test/logbook"
)

// The counts are kept as the log is folded. Here they are held against a walk over every session.
func TestCountsAgreeWithTheSessions(t *testing.T) {
	b, dice := logbook.New(t), rand.New(rand.NewPCG(1, 0))
	var ids []string
	seen := map[string]bool{}
	for range 600 {
		if dice.IntN(5) == 0 || ids == nil {
			request := b.Signed("admin", func(terms *events.Terms) { terms.Scope = []string{"org", "global"}[dice.IntN(2)] })
			request.ReviewWithinSeconds = dice.Int64N(200)
			ids = append(ids, b.On(request.StepUp.ID, "admin", request).Subject.Key())
			b.Deliver(request.StepUp.ID, "slack", "postmark")
		}
		issued := events.GrantIssued{ExpiresAt: b.Now.Add(time.Minute)}
		then := []events.Data{issued, issued, issued, events.GrantDenied{}, events.GrantRevoked{}, events.GrantExpired{}, events.GrantReviewed{}}
		_, _ = b.Try(events.SessionSubject(ids[max(len(ids)-1-dice.IntN(3), 0)]), "other", then[dice.IntN(len(then))]) // the rules ignore many
		b.Now = b.Now.Add(time.Duration(dice.IntN(15)) * time.Second)

		want := grant.Counts{ByScope: map[string]grant.ScopeCounts{}, NoticesOwed: len(b.Notices(events.PersonSubject("admin")))}
		one := func(what string, holds bool) int {
			seen[what] = seen[what] || holds
			return map[bool]int{true: 1}[holds]
		}
		for s := range b.Sessions() {
			s = s.At(b.Now)
			tally := want.ByScope[s.Scope]
			tally.Issued += one("issued", s.Issued.Happened())
			tally.Denied += one("denied", s.Status == grant.Denied)
			tally.Revoked += one("revoked", s.Status == grant.Revoked)
			tally.Expired += one("expired", s.Status == grant.Expired)
			tally.Reviewed += one("reviewed", s.Reviewed.Happened())
			want.ByScope[s.Scope] = tally
			want.Active += one("active", s.Status == grant.Active)
			want.ReviewsOverdue += one("overdue", s.AwaitsReview() && !b.Now.Before(s.ReviewDue()))
			want.NoticesOwed += len(b.Notices(events.SessionSubject(s.ID)))
		}
		if got := b.Counts(b.Now); !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, want %+v", got, want)
		}
	}
	if slices.Contains(slices.Collect(maps.Values(seen)), false) {
		t.Errorf("the run reached only %v", seen)
	}
}

func TestOneKeyCannotFillTheLogWithSignIns(t *testing.T) {
	b, recorded := logbook.New(t), 0
	from := func(address string) events.FallbackSignedIn {
		return events.FallbackSignedIn{Whose: events.Whose{User: "root"}, Caller: events.Caller{Method: "emergency", ClientIP: address}}
	}
	for range 6000 { // ten a second, for ten minutes
		if d := b.SignIn(from("a"), b.Now); d != nil {
			b.Add(events.PersonSubject("root"), "root", d)
			recorded++
		}
		b.Now = b.Now.Add(100 * time.Millisecond)
	}
	if recorded != 109 || b.SignIn(from("b"), b.Now) == nil {
		t.Errorf("%d were recorded, and from another address %v", recorded, b.SignIn(from("b"), b.Now))
	}
}

func TestOneAccountCannotSignInFromEveryAddress(t *testing.T) {
	b, recorded := logbook.New(t), 0
	for i := range 300 {
		b.Now = b.Now.Add(time.Second)
		signedIn := events.FallbackSignedIn{Whose: events.Whose{User: "key"}, Caller: events.Caller{ClientIP: fmt.Sprintf("2001:db8::%x", i)}}
		if d := b.SignIn(signedIn, b.Now); d != nil {
			b.Add(events.PersonSubject("key"), "key", d)
			recorded++
		}
	}
	if recorded != 14 {
		t.Errorf("%d were recorded in 5 minutes, want 10 and then one a minute", recorded)
	}
}
