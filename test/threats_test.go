package test

import (
	"encoding/base64"
	"regexp"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/softkey"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/internal/store/bucket"
)

// These hold the rows of docs/audit/threat-model.md that no other test does.

func TestStolenSignInOrTokenOpensNothingNew(t *testing.T) {
	w, ctx := start(t, options{Sections: passwordsOn}), t.Context()
	admin := w.User(alice, "platform-admins", "key-admins").Enrolled()
	must(admin.SetCredential(ctx, client.NewCredential{ActorID: bob, Password: password}))(t)
	access, thief := admin.Granted(), w.User(alice, "platform-admins", "key-admins")
	for _, err := range []error{
		errOf(thief.Start(ctx, ask)), errOf(thief.Claim(ctx, access.SessionID)), errOf(thief.Enrol(ctx, softkey.New(w.Origin), "", "")),
		errOf(thief.Invite(ctx, bob)), errOf(thief.SetCredential(ctx, client.NewCredential{ActorID: bob, Password: password})),
		thief.UnlockCredential(ctx, bob), thief.RemoveCredential(ctx, bob), thief.RemovePerson(ctx, bob),
		thief.RemovePasskey(ctx, must(thief.Passkeys(ctx, alice))(t)[0].ID),
	} {
		wantProblem(t, err, 401, "step_up_required")
	}
	renewal := ask
	renewal.Renews = access.SessionID
	holder := w.With(alice, client.TokenHeader, access.Token, "Authorization", "Bearer "+access.Token, "Cookie", client.TokenCookie+"="+access.Token)
	wantProblem(t, errOf(holder.Start(ctx, renewal)), 401, "unauthenticated")
	wantProblem(t, errOf(holder.Claim(ctx, access.SessionID)), 401, "unauthenticated")
}

func TestReadingNATSGivesNoTokenCookieOrInvite(t *testing.T) {
	w, ctx := start(t, options{Sections: passwordsOn}), t.Context()
	admin, owner := w.User(alice, "platform-admins", "key-admins").Enrolled(), w.With(bob)
	must(admin.SetCredential(ctx, client.NewCredential{ActorID: bob, Password: password}))(t)
	check(t, owner.Login(login, password).Err())
	token, invite := admin.Granted().Token, must(admin.Invite(ctx, bob))(t).Invite
	check(t, w.Gate("org", question(token, "X-Forwarded-Uri", "/"+token, "X-Request-Id", token)).Err())

	stored := logText(w)
	for _, b := range []broker.Bucket{broker.SignIns, broker.Lockouts, broker.Passwords} {
		check(t, bucket.Raw{KV: must(w.Conn().EnsureBucket(ctx, b))(t)}.Each(ctx, func(key, value string) {
			unsealed, _ := base64.RawURLEncoding.DecodeString(value) // a seal hides nothing
			stored += " " + key + " " + value + " " + string(unsealed)
		}))
	}
	name, cookie, _ := strings.Cut(owner.Header.Get("Cookie"), "=")
	contains(t, stored, "Lineage")
	lacks(t, stored, token[30:], cookie, invite[4:], password)
	for _, hash := range regexp.MustCompile(`[0-9a-f]{64}`).FindAllString(stored, -1) {
		wantProblem(t, w.Use(token[:30]+hash).Err(), 401, "token_invalid")
		for _, guess := range []string{hash, hash + ".", hash + "." + hash} {
			wantProblem(t, errOf(w.With("", "Cookie", name+"="+guess).Me(ctx)), 401, "unauthenticated")
		}
	}
}

func TestWritingToPostgresAffectsNoGrant(t *testing.T) {
	w, ctx := start(t, options{Postgres: true, Unchecked: true}), t.Context()
	admin := w.Admin(alice)
	live, ended := admin.Granted(), admin.Granted()
	must(admin.Revoke(ctx, ended.SessionID, "done"))(t)
	eventually(t, w.TablesEqualLog)
	must(w.SQL().Exec(ctx, `UPDATE rbac_break_glass_sessions SET reason = 'edited', status = CASE status WHEN 'active' THEN 'revoked' ELSE 'active' END`))(t)
	check(t, w.Use(live.Token).Err())
	wantProblem(t, w.Use(ended.Token).Err(), 403, "grant_revoked")
	lacks(t, admin.Send("GET", "/sessions/"+ended.SessionID, "").Body, "edited", `data-status="active"`)
}

func TestStolenAPIKeyAloneIsIssuedNothing(t *testing.T) {
	w := start(t, options{Manual: true})
	w.Serve(events.API, events.Granter)
	admin := w.Admin(alice)
	request, _ := admin.Request(events.Now())
	d := request.Data.(events.GrantRequested)
	d.Alerts.Channels, d.Alerts.Required = nil, 0
	request.Data = d
	w.Forge(events.API, request)
	equal(t, admin.AwaitVerdict(request.Subject.Key()).Status, "denied")
}
