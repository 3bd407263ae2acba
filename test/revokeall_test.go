package test

import (
	"slices"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/test/harness"
)

const postgresIsDown = "postgres://nobody@127.0.0.1:1/none"

func wantRevoked(t *testing.T, w *harness.World, grants ...client.Access) {
	t.Helper()
	for _, access := range grants {
		wantProblem(t, w.Use(access.Token).Err(), 403, "grant_revoked")
	}
}

func TestRevokingOneGrantOffersToRevokeTheRestInSlack(t *testing.T) {
	w := start(t, options{Slack: button, PostgresURL: postgresIsDown})
	admin, other := w.Admin(alice), w.Admin(bob).Granted()
	grants := []client.Access{admin.Granted(), admin.Granted(), admin.Granted()}
	awaitSockets(t, w, 1)
	check(t, w.Slack.Press(w.Await(w.Slack, "asks for", "Session "+grants[0].SessionID), standin.SlackMember))
	told := w.Await(w.Slack, "one grant has ended, but "+alice+" still holds 2 others", grants[1].SessionID, grants[2].SessionID)
	w.Await(w.Slack, "asks for", "Revoked by slack:", "still held 2 other grants")
	equal(t, len(w.Slack.Messages("no org access now")), 0)

	check(t, w.Slack.PressRevokeAll(told, "U0GUEST0001"))
	w.Await(w.Slack, "U0GUEST0001, is not in alerts.slack.revokers")
	check(t, w.Use(grants[1].Token).Err())
	check(t, w.Slack.PressRevokeAll(told, standin.SlackMember))
	w.Await(w.Slack, "revoked 2 grants of "+alice)
	wantRevoked(t, w, grants...)
	check(t, w.Use(other.Token).Err())

	again := admin.Granted().SessionID
	for _, s := range []*standin.Server{w.Slack, w.Postmark} {
		contains(t, w.Await(s, "asks for", "Session "+again).Headline, "AGAIN, after a revoke")
	}
}

func TestRevokeAllSaysWhatBecameOfEach(t *testing.T) {
	const scopes = "[[policy.scopes]]\nname = \"org\"\n[[policy.scopes]]\nname = \"payments\"\neligible = [\"platform-admins\", \"payers\"]"
	w, ctx := start(t, options{Policy: scopes, PostgresURL: postgresIsDown}), t.Context()
	admin, ops, r := w.Admin(alice), w.User(bob, "security"), ask
	r.Scope = "payments"
	org, payments := admin.Granted(), must(admin.Start(ctx, r))(t)
	statuses := func(sessions []client.Session) (all []string) {
		for _, s := range sessions {
			all = append(all, s.Scope+" "+s.Status)
		}
		return slices.Sorted(slices.Values(all))
	}

	for _, grantee := range []string{alice, "nobody@example.com"} {
		equal(t, len(wantProblem(t, errOf(w.User("guest").RevokeAll(ctx, grantee, "why not")), 403, "forbidden", "policy.revokers").Sessions), 0)
	}
	wantProblem(t, errOf(ops.RevokeAll(ctx, " ", "not expected")), 422, "invalid", "grantee")
	wantProblem(t, errOf(ops.RevokeAll(ctx, alice, "")), 422, "invalid", "reason")
	partly := wantProblem(t, errOf(w.User("payer", "payers").RevokeAll(ctx, alice, "not expected")), 403, "forbidden", "still holds 1 grant")
	equal(t, statuses(partly.Sessions), []string{"payments revoked"})

	release := make(chan struct{})
	w.Postmark.Fail(standin.Hold(release))
	pending := admin.Hold(ask)
	admin.AwaitStatus(pending.ID, "pending")
	equal(t, statuses(must(ops.RevokeAll(ctx, " "+strings.ToUpper(alice), "not expected"))(t)), []string{"org revoked", "org revoked"})
	close(release)
	wantProblem(t, errOf(pending.Answer()), 409, "conflict", "revoked by "+bob)
	wantRevoked(t, w, org, payments)
	contains(t, ops.Send("POST", "/v1/admin/break-glass/revoke", `{"grantee":"`+alice+`","reason":"again"}`).Body, `{"sessions":[]}`)

	w.StopNATS()
	wantProblem(t, errOf(ops.RevokeAll(ctx, alice, "not expected")), 503, "unavailable")
}

func TestRevokeAllWorksOnADamagedLog(t *testing.T) {
	w := start(t, options{Unchecked: true})
	admin := w.Admin(alice)
	admin.Granted()
	admin.Granted()
	w.Forge(events.Alerter, events.Event{Subject: events.ChannelsSubject, Data: events.DamageFound{CutThrough: 1000, Closed: true}})
	eventually(t, func() error { return errIf(errOf(admin.Active(t.Context())) == nil, "it has not closed yet") })
	sessions := must(w.User(bob, "security").RevokeAll(t.Context(), alice, "not expected"))(t)
	equal(t, []string{sessions[0].Status, sessions[1].Status}, []string{"revoked", "revoked"})
}

func TestRevokeAllOnTheCommandLine(t *testing.T) {
	w := start(t, options{Sections: emergencyAccounts("")})
	admin := w.Admin(alice)
	grants := []client.Access{admin.Granted(), admin.Granted(), admin.Granted()}
	term := terminal{t: t, home: t.TempDir(), env: []string{"BREAKGLASS_SERVER=" + w.URL, "BREAKGLASS_EMERGENCY_KEY=" + rootKey}}
	term.run("revoke", grants[0].SessionID, "--reason", "not expected").Want(t, 0, "still holds 2 other grants", "--user")
	term.run("revoke", grants[1].SessionID, "--user", alice, "--reason", "not expected").Want(t, 2, "not both")
	term.run("revoke", "--user", alice, "--reason", "not expected").Want(t, 0, grants[1].SessionID+"  revoked", grants[2].SessionID+"  revoked")
	wantRevoked(t, w, grants...)
	term.run("revoke", "--user", "alcie", "--reason", "not expected").Want(t, 0, "Nothing was revoked")
}

func TestConsoleShowsAPersonsOtherGrantsAndTheRenewal(t *testing.T) {
	w, ctx := startAlone(t, options{Postgres: true}), t.Context()
	admin := w.Admin(alice)
	renew := func(earlier client.Access) client.Access {
		r := ask
		r.Renews = earlier.SessionID
		renewal := must(admin.Start(ctx, r))(t)
		must(admin.Revoke(ctx, earlier.SessionID, "renewed"))(t)
		return renewal
	}
	first := admin.Granted()
	second := renew(first)
	third, other := renew(second), admin.Granted()
	equal(t, must(admin.Session(ctx, first.SessionID))(t).RenewedBy, second.SessionID)

	b := harness.NewBrowser(t).As(bob, "security")
	b.Go(w.Origin + "/sessions/" + first.SessionID)
	b.Sees("This grant was renewed", "is active", "still holds 2 other grants")
	b.Inspect("session-renewed")
	contains(t, b.Eval(`document.querySelector("#renewed a").href`), third.SessionID)
	b.Click("#revoke-all button")
	b.Sees("any of this person’s grants", "has ended too")
	wantRevoked(t, w, third, other)

	eventually(t, w.TablesEqualLog)
	w.AwaitMetrics(w.URL, "notices_owed 0", "projector_lag 0") // or the projector would mend it
	must(w.SQL().Exec(ctx, `UPDATE rbac_break_glass_sessions SET renewed_by = $1 WHERE session_id = $2`, other.SessionID, first.SessionID))(t)
	w.Host("verify").Want(t, 1, first.SessionID+", in renewed_by")
	w.Host("rebuild").Want(t, 0)
	w.Host("verify").Want(t, 0, "tables agree")
}
