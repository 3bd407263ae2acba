package grant_test

import (
	"testing"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/test/logbook"
)

func TestJudge(t *testing.T) {
	b := logbook.New(t)
	id := b.Grant("admin", func(terms *events.Terms) { terms.Covers = []string{"billing"} })
	issued := b.Seq
	claimed := b.On(id, "admin", events.GrantClaimed{TokenHash: "second"}).Seq
	revoked := b.On(id, "other", events.GrantRevoked{}).Seq
	s := b.Session(id)

	for name, c := range map[string]struct {
		use  events.Use
		seq  uint64
		want refusal.Code
	}{
		"before the issue":          {events.Use{Token: 1}, issued, refusal.TokenInvalid},
		"after the issue":           {events.Use{Token: 1, Scope: "org"}, issued + 1, grant.Allowed},
		"the last instant":          {events.Use{Token: 1, At: s.ExpiresAt.Add(-time.Microsecond)}, issued + 1, grant.Allowed},
		"at the expiry":             {events.Use{Token: 1, At: s.ExpiresAt}, issued + 1, refusal.GrantExpired},
		"a covered scope":           {events.Use{Token: 1, Scope: "billing"}, issued + 1, grant.Allowed},
		"another scope":             {events.Use{Token: 1, Scope: "global"}, issued + 1, refusal.WrongScope},
		"its holder":                {events.Use{Token: 1, Holder: new("admin")}, issued + 1, grant.Allowed},
		"no holder":                 {events.Use{Token: 1, Holder: new("")}, issued + 1, refusal.WrongHolder},
		"a made-up header":          {events.Use{Token: 1, MadeUpHeader: "X"}, issued + 1, refusal.Forbidden},
		"a token before its claim":  {events.Use{Token: 2}, claimed, refusal.TokenInvalid},
		"a token that was replaced": {events.Use{Token: 1}, claimed + 1, refusal.TokenInvalid},
		"before the revocation":     {events.Use{Token: 2}, revoked, grant.Allowed},
		"after the revocation":      {events.Use{Token: 2}, revoked + 1, refusal.GrantRevoked},
	} {
		if got := s.Judge(c.use, c.seq); got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}

func TestRemovalEndsOnlyWhatRestsOnThePerson(t *testing.T) {
	b := logbook.New(t)
	to := func(grantee string) func(*events.Terms) { return func(terms *events.Terms) { terms.Grantee = grantee } }
	ends := map[string]bool{
		b.Grant("leaver"): true, b.Ask("leaver"): true, b.Grant("admin", to("leaver")): true, b.Ask("leaver", to("admin")): true,
		b.Grant("leaver", to("admin")): false, b.Grant("admin"): false,
	}
	own := b.Grant("leaver")
	removed := b.Add(events.PersonSubject("leaver"), "admin", events.PersonRemoved{Whose: events.Whose{User: "leaver"}, EndsGrants: true}).Seq
	b.Enrol("leaver", "admin")
	ends[b.Grant("leaver")] = false // they have come back
	for id, want := range ends {
		if s := b.Session(id); (s.EndOrphan(b.Now) != nil) != want {
			t.Errorf("%s, by %s for %s: want ended = %v", s.Status, s.Requester, s.Grantee, want)
		}
	}
	if s, use := b.Session(own), (events.Use{Token: 1}); s.Judge(use, removed) != grant.Allowed || s.Judge(use, removed+1) != refusal.GrantRevoked {
		t.Error("the removal did not end the grant at its own place in the log")
	}
}

func TestTheFoldNoticesEachEndOfAToken(t *testing.T) {
	for name, c := range map[string]struct {
		write func(b *logbook.Book, id string)
		ends  bool
	}{
		"a revocation": {func(b *logbook.Book, id string) { b.On(id, "other", events.GrantRevoked{}) }, true},
		"a claim":      {func(b *logbook.Book, id string) { b.On(id, "admin", events.GrantClaimed{TokenHash: "second"}) }, true},
		"a reading":    {func(b *logbook.Book, id string) { b.On(id, "admin", events.RecordingRead{Recording: id}) }, false},
		"a removal": {func(b *logbook.Book, _ string) {
			b.Add(events.PersonSubject("admin"), "other", events.PersonRemoved{Whose: events.Whose{User: "admin"}, EndsGrants: true})
		}, true},
		"an issue": {func(b *logbook.Book, _ string) { b.Grant("admin", func(*events.Terms) {}) }, false},
	} {
		b := logbook.New(t)
		c.write(b, b.Grant("admin", func(*events.Terms) {}))
		if b.EndedAccess() != c.ends {
			t.Errorf("%s: want %v", name, c.ends)
		}
	}
}
