package test

import (
	"encoding/json"
	"fmt"
	"testing"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/softkey"
)

// removal returns the event that offboards user, as today's api writes it.
func removal(t *testing.T, user string) events.Event {
	var d events.PersonRemoved
	check(t, json.Unmarshal(fmt.Appendf(nil, `{"user":%q,"ends_grants":true}`, user), &d))
	return events.Event{Subject: events.PersonSubject(user), Actor: alice, Data: d}
}

func TestGrantsEndThoughTheAPIDiesJustAfterARemoval(t *testing.T) {
	w := start(t, options{Manual: true, Postgres: true})
	api, gate := w.Serve(events.API), w.Serve(events.Gate, events.Alerter, events.Granter, events.Projector).URL
	admin := w.Admin(alice)
	theirs, others := w.Admin(bob).Granted(), admin.Granted()
	api.Kill()
	w.Forge(events.API, removal(t, bob))

	wantProblem(t, use(gate, theirs.Token), 403, "grant_revoked")
	check(t, use(gate, others.Token))
	w.Await(w.Slack, bob+" removed from", theirs.SessionID+" is refused by the gates, and is being revoked")

	w.Serve(events.API)
	equal(t, admin.AwaitStatus(theirs.SessionID, "revoked").RevokedBy, alice)
	equal(t, outcomes(admin.AwaitUses(theirs.SessionID, 1)), []string{"grant_revoked"})
}

// The first release left such a log behind if the admin hung up.
func TestGrantThatOutlivedARemovalIsRevoked(t *testing.T) {
	w := start(t, options{Manual: true})
	api, gate := w.Serve(events.API), w.Serve(events.Gate, events.Alerter, events.Granter).URL
	theirs := w.Admin(bob).Granted()
	api.Kill()
	w.Forge(events.API, events.Event{Subject: events.PersonSubject(bob), Actor: alice, Data: events.PersonRemoved{Whose: events.Whose{User: bob}}})
	check(t, use(gate, theirs.Token))
	contains(t, w.Await(w.Slack, bob+" removed from").Text, theirs.SessionID+" is NOT revoked yet")

	w.Serve(events.API)
	w.User(alice, "security").AwaitStatus(theirs.SessionID, "revoked")
	equal(t, w.Uses()[0].Outcome, "allowed")
}

func TestRemovalThatOvertakesARequestIsNoFault(t *testing.T) {
	w, ctx := start(t, options{}), t.Context()
	admin, leaver := w.User(alice, "key-admins", "platform-admins").Enrolled(), w.Admin(bob)
	own, _ := leaver.Request(events.Now())
	forThem, _ := admin.Request(events.Now(), func(terms *events.Terms) { terms.Grantee = bob })
	check(t, admin.RemovePerson(ctx, bob))
	for _, request := range []events.Event{own, forThem} {
		w.Forge(events.API, request)
		equal(t, admin.AwaitVerdict(request.Subject.Key()).Status, "denied")
	}
	w.Host("verify").Want(t, 0, "in progress when its passkey was removed")
}

func TestIssueAfterARemovalIsAFault(t *testing.T) {
	w := start(t, options{Manual: true})
	w.Serve(events.API)
	admin, leaver := w.User(alice, "key-admins").Enrolled(), w.Admin(bob)
	check(t, admin.RemovePerson(t.Context(), bob))
	leaver.Expiring(time.Minute)
	w.Host("verify").Want(t, 1, "issued a request whose passkey had been removed")
}

func TestRemovedAdminsInviteIsWithdrawn(t *testing.T) {
	w, ctx := start(t, options{Sections: passwordsOn}), t.Context()
	admin, leaver, puppet := w.User(alice, "key-admins").Enrolled(), w.User(bob, "key-admins", "platform-admins").Enrolled(), w.With("puppet")
	must(leaver.SetCredential(ctx, client.NewCredential{ActorID: "puppet", Password: password, Groups: []string{"platform-admins"}}))(t)
	invite := must(leaver.Invite(ctx, "puppet"))(t).Invite
	check(t, admin.RemovePerson(ctx, bob))
	w.Await(w.Postmark, bob+" removed from", "the password of puppet")
	check(t, puppet.Login(login, password).Err())
	wantProblem(t, errOf(puppet.Enrol(ctx, softkey.New(w.Origin), "planted", invite)), 403, "forbidden", "has been removed")
	contains(t, w.Logs.String(), "with no X-Forwarded-For")
}
