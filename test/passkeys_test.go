package test

import (
	"sync"
	"testing"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/softkey"
	"github.com/breakglass/breakglass/internal/identity/invite"
	"github.com/breakglass/breakglass/internal/store/sealed"
)

func TestOneAssertionMakesOneSession(t *testing.T) {
	t.Parallel()
	for name, counts := range map[string]bool{"synced": false, "hardware": true} {
		t.Run(name, func(t *testing.T) {
			w := start(t, options{})
			copies := []string{w.URL, w.Serve(events.API).URL}
			admin := w.Admin(alice)
			admin.Key.Counts = counts
			r, _ := admin.Signed(ask)
			codes := make([]string, 20)
			var wg sync.WaitGroup
			for i := range codes {
				wg.Go(func() {
					c := client.Client{Server: copies[i%2], Header: admin.Header}
					if _, err := c.Start(t.Context(), r); err != nil {
						codes[i] = "refused " + client.Code(err)
					}
				})
			}
			wg.Wait()
			tally := map[string]int{}
			for _, code := range codes {
				tally[code]++
			}
			equal(t, tally, map[string]int{"": 1, "refused step_up_used": 19})
			equal(t, len(must(admin.Active(t.Context()))(t)), 1)
			equal(t, len(w.Slack.Messages("cloned")), 0)
		})
	}
}

func TestAssertionIsBoundToItsRequest(t *testing.T) {
	w, ctx := start(t, options{Policy: twoScopes}), t.Context()
	admin, other := w.User(alice, "platform-admins", "owner").Enrolled(), w.Admin(bob)
	earlier := admin.Granted().SessionID
	base := ask
	base.TTLMinutes = 10
	signed, _ := admin.Signed(base)
	for name, change := range map[string]func(*client.Request){
		"reason":   func(r *client.Request) { r.Reason += "!" },
		"incident": func(r *client.Request) { r.IncidentRef = "INC-8" },
		"scope":    func(r *client.Request) { r.Scope = "global" },
		"ttl":      func(r *client.Request) { r.TTLMinutes = 11 },
		"grantee":  func(r *client.Request) { r.Grantee = bob },
		"renews":   func(r *client.Request) { r.Renews = earlier },
		"id": func(r *client.Request) {
			r.StepUp = &client.StepUp{ID: "x" + r.StepUp.ID, Assertion: r.StepUp.Assertion}
		},
		"assertion": func(r *client.Request) { r.StepUp = &client.StepUp{ID: r.StepUp.ID, Assertion: []byte(`{}`)} },
		"challenge": func(r *client.Request) {
			fresh, _ := admin.Signed(base)
			r.StepUp = &client.StepUp{ID: fresh.StepUp.ID, Assertion: r.StepUp.Assertion}
		},
	} {
		r := signed
		change(&r)
		t.Run(name, func(t *testing.T) { wantProblem(t, errOf(admin.Start(ctx, r)), 401, "step_up_failed") })
	}
	wantProblem(t, errOf(other.Start(ctx, signed)), 401, "step_up_failed")
	equal(t, len(must(admin.Active(ctx))(t)), 1)
	must(admin.Start(ctx, signed))(t)
}

func TestBadAssertions(t *testing.T) {
	w, ctx := start(t, options{}), t.Context()
	admin, other := w.Admin(alice), w.Admin(bob)
	wantProblem(t, errOf(w.User("new@example.com", "platform-admins").Start(ctx, ask)), 403, "passkey_required")

	admin.Key.Options.UserNotVerified = true
	wantProblem(t, errOf(admin.Start(ctx, ask)), 401, "step_up_failed", "did not verify")
	admin.Key.Options.UserNotVerified, admin.Key.Origin = false, "http://localhost:1"
	wantProblem(t, errOf(admin.Start(ctx, ask)), 401, "step_up_failed", "origin")
	admin.Key.Origin, admin.Passkey = w.Origin, other.Key
	wantProblem(t, errOf(admin.Start(ctx, ask)), 401, "step_up_failed", "not one of yours")
	impostor := softkey.New(w.Origin)
	impostor.Credential.ID, admin.Passkey = admin.Key.Credential.ID, impostor
	wantProblem(t, errOf(admin.Start(ctx, ask)), 401, "step_up_failed", "signature")

	type stepUpTicket struct {
		Expires int64 `json:"e"`
	}
	late, _ := admin.Signed(ask)
	late.StepUp.ID = sealed.New[stepUpTicket](w.Signer(events.API), "step-up").Seal(stepUpTicket{time.Now().Unix() - 1}, alice)
	wantProblem(t, errOf(admin.Start(ctx, late)), 401, "step_up_failed", "5 minutes old")
	equal(t, len(w.Messages(events.KindSession.All())), 0)
}

func TestSyncedPasskeyMayChangeItsFlags(t *testing.T) {
	w := start(t, options{})
	admin := w.Admin(alice)
	for _, synced := range []bool{true, false, true} {
		admin.Key.Options.BackupEligible, admin.Key.Options.BackupState = synced, synced
		admin.Granted()
		equal(t, must(admin.Passkeys(t.Context(), ""))(t)[0].Synced, synced)
	}
}

func TestCounterThatGoesBackIsRefusedAndTold(t *testing.T) {
	w := start(t, options{})
	admin := w.Admin(alice)
	admin.Key.Credential.Counter = 10
	admin.Granted()
	for _, counter := range []uint32{10, 4, 0} {
		admin.Key.Credential.Counter = counter
		wantProblem(t, errOf(admin.Start(t.Context(), ask)), 401, "step_up_failed", "counter")
	}
	w.Await(w.Slack, "cloned", "4, after 10")
	w.Await(w.Postmark, "cloned", "4, after 10")
	admin.Key.Credential.Counter = 11
	admin.Granted()
}

func TestEnrolment(t *testing.T) {
	w, ctx := start(t, options{}), t.Context()
	user, first, second := w.User(alice), softkey.New(w.Origin), softkey.New(w.Origin)
	stale := invite.New(alice, "", events.Now().Add(-24*time.Hour)).Seal(w.Signer(events.API), w.Origin).Invite
	code := w.Invite(alice)

	wantProblem(t, errOf(user.Enrol(ctx, first, "", "")), 403, "passkey_required")
	wantProblem(t, errOf(user.Enrol(ctx, first, "", w.Invite(bob))), 403, "forbidden", "someone else")
	wantProblem(t, errOf(user.Enrol(ctx, first, "", stale)), 403, "forbidden", "expired")
	wantProblem(t, errOf(user.Enrol(ctx, first, "", code[:len(code)-4])), 403, "forbidden", "copied")
	first.Options.UserNotVerified = true
	wantProblem(t, errOf(user.Enrol(ctx, first, "", code)), 422, "invalid", "did not verify")
	first.Options.UserNotVerified = false

	laptop := must(user.Enrol(ctx, first, "laptop", " "+code[:40]+"\r\n"+code[40:]+"\n"))(t)
	wantProblem(t, errOf(user.Enrol(ctx, second, "phone", code)), 409, "conflict", "used")
	wantProblem(t, errOf(user.Enrol(ctx, second, "phone", "")), 401, "step_up_required")
	wantProblem(t, errOf(w.User(bob).Enrol(ctx, first, "", w.Invite(bob))), 409, "conflict", "enrolled already")
	user.Passkey = first
	must(user.Enrol(ctx, second, "phone", ""))(t)
	w.Await(w.Postmark, "passkey added", "phone", "their passkey laptop")

	wantProblem(t, w.User(bob).Enrolled().RemovePasskey(ctx, laptop.ID), 403, "forbidden")
	check(t, user.RemovePasskey(ctx, laptop.ID))
	w.Await(w.Postmark, "removed", "laptop")
	left := must(user.Passkeys(ctx, ""))(t)
	equal(t, len(left), 1)
	wantProblem(t, user.RemovePasskey(ctx, left[0].ID), 401, "step_up_failed")
}

func TestAdminInvitesAndRemoves(t *testing.T) {
	w, ctx := start(t, options{}), t.Context()
	admin, user := w.User(alice, "key-admins").Enrolled(), w.User(bob)
	made := must(admin.Invite(ctx, "Second@Example.com"))(t)
	key := must(user.Enrol(ctx, softkey.New(w.Origin), "", made.URL))(t)
	w.Await(w.Slack, "passkey added for "+bob, "invite from "+alice)
	equal(t, len(must(admin.Passkeys(ctx, ""))(t)), 2)
	wantProblem(t, errOf(user.Passkeys(ctx, alice)), 403, "forbidden")
	check(t, admin.RemovePasskey(ctx, key.ID))
	equal(t, must(user.Me(ctx))(t).Passkeys, 0)
}

func TestAssertionsAreRateLimited(t *testing.T) {
	w := start(t, options{Policy: "max_requests_per_minute = 2"})
	admin, other := w.Admin(alice), w.Admin(bob)
	for range 5 {
		admin.Signed(ask) // a challenge alone does not count
	}
	admin.Granted()
	admin.Granted()
	wantProblem(t, errOf(admin.Start(t.Context(), ask)), 429, "rate_limited")
	other.Granted()
}

func TestAdminFindsAPasskeyAmongMany(t *testing.T) {
	w := start(t, options{Manual: true, Unchecked: true})
	w.FillPeople(51)
	w.Serve(events.API)
	admin := w.User(alice, "key-admins")
	equal(t, len(must(admin.Passkeys(t.Context(), ""))(t)), 51)
	first := admin.Send("GET", "/admin", "").Body
	contains(t, first, "These are the first 50", "person-0@")
	lacks(t, first, "person-9@")
	found := admin.Send("GET", "/admin?person=SON-9", "").Body
	contains(t, found, "person-9@")
	lacks(t, found, "These are the first", "person-0@")
	equal(t, len(must(w.User(bob).FindPasskeys(t.Context(), "person", 50))(t).Passkeys), 0)
}
