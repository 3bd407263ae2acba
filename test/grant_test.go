package test

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/standin"
)

func TestGrantRevokeReview(t *testing.T) {
	w, ctx := start(t, options{Postgres: true}), t.Context()
	admin, reviewer := w.Admin(alice), w.User("reviewer@example.com", "Security")
	admin.Header.Set("X-Forwarded-For", "203.0.113.9, 198.51.100.7")

	access := admin.Granted()
	id := access.SessionID
	if !regexp.MustCompile(`^bg_` + id + `_[0-9a-f]{64}$`).MatchString(access.Token) {
		t.Fatalf("token %q", access.Token)
	}
	s := must(admin.Session(ctx, strings.ToLower(id)))(t)
	equal(t, s.Status, "active")
	equal(t, s.ExpiresAt.Sub(*s.IssuedAt), time.Hour)
	equal(t, *s.ExpiresAt, access.ExpiresAt)
	for _, channel := range []*standin.Server{w.Slack, w.Postmark} {
		alert := w.Await(channel, id)
		contains(t, alert.Text, alice, "org", "1 h", "INC-7", ask.Reason, "198.51.100.7", w.Origin+"/sessions/"+id)
		lacks(t, alert.Text, "203.0.113.9")
	}
	equal(t, len(must(admin.Active(ctx))(t)), 1)

	wantProblem(t, errOf(reviewer.Review(ctx, id, "too early")), 409, "conflict")
	wantProblem(t, errOf(admin.Revoke(ctx, id, " \u200b ")), 422, "invalid", "reason")
	equal(t, must(admin.Revoke(ctx, id, "done"))(t).RevokedBy, alice)
	wantProblem(t, errOf(admin.Revoke(ctx, id, "again")), 409, "conflict")
	equal(t, len(must(admin.Active(ctx))(t)), 0)

	wantProblem(t, errOf(w.User(alice, "security").Review(ctx, id, "mine")), 403, "forbidden", "neither")
	equal(t, must(reviewer.Review(ctx, id, "as described"))(t).ReviewNotes, "as described")
	wantProblem(t, errOf(reviewer.Review(ctx, id, "again")), 409, "conflict")

	w.WantEvents(id, "GrantRequested", "AlertDelivered", "AlertDelivered", "GrantIssued", "GrantRevoked", "GrantReviewed")
	equal(t, must(admin.Events(ctx, id))(t)[0].Actor, alice)
	for _, word := range []string{"Granted", "Revoked", "Reviewed"} {
		equal(t, w.Await(w.Slack, id, word).Thread, s.Alerts[0].MessageID)
	}
	w.Await(w.Postmark, id, "closing summary")
	equal(t, len(w.Postmark.Messages(id)), 2)
	for _, m := range w.Messages(events.Everything) {
		lacks(t, string(m.Body), access.Token[30:])
	}
}

func TestNoGrantUntilBothChannelsAccept(t *testing.T) {
	w := start(t, options{Manual: true})
	w.Serve(events.API, events.Alerter)
	granter, admin := w.Spawn(events.Granter), w.Admin(alice)
	release := make(chan struct{})
	w.Postmark.Fail(standin.Hold(release))

	held := admin.Hold(ask)
	eventually(t, func() error { return wantTypes(w.Types(held.ID), "GrantRequested", "AlertDelivered") })
	granter.Kill()
	w.Serve(events.Granter)
	admin.AwaitStatus(held.ID, "pending")

	close(release)
	must(held.Answer())(t)
	w.WantEvents(held.ID, "GrantRequested", "AlertDelivered", "AlertDelivered", "GrantIssued")
}

func wantTypes(got []string, want ...string) error {
	if !slices.Equal(got, want) {
		return fmt.Errorf("events: got %v, want %v", got, want)
	}
	return nil
}

func TestRevokeWhileHeld(t *testing.T) {
	w := start(t, options{})
	admin, release := w.Admin(alice), make(chan struct{})
	w.Slack.Fail(standin.Hold(release))
	held := admin.Hold(ask)
	must(w.User(bob, "security").Revoke(t.Context(), held.ID, "not expected"))(t)
	close(release)
	wantProblem(t, errOf(held.Answer()), 409, "conflict", bob)
	w.Await(w.Slack, held.ID, "Revoked")
	lacks(t, strings.Join(w.Types(held.ID), " "), "GrantIssued")
}

func TestExpiryNeedsNoGranterAndIsWrittenOnce(t *testing.T) {
	w, ctx := start(t, options{Manual: true, Postgres: true}), t.Context()
	w.Serve(events.API, events.Alerter, events.Projector)
	admin := w.Admin(alice)
	id := admin.Expiring(time.Second).SessionID

	s := admin.AwaitStatus(id, "expired")
	equal(t, s.EndedAt, s.ExpiresAt)
	equal(t, len(must(admin.Active(ctx))(t)), 0)
	eventually(t, w.TablesEqualLog)
	s.UseCount = new(0)
	equal(t, must(admin.List(ctx, client.Filter{Status: "expired", Unreviewed: true}))(t).Sessions, []client.Session{s})
	equal(t, len(must(admin.List(ctx, client.Filter{Status: "active"}))(t).Sessions), 0)
	wantProblem(t, errOf(admin.Revoke(ctx, id, "late")), 409, "conflict")
	wantProblem(t, errOf(admin.Claim(ctx, id)), 409, "conflict")
	must(w.User(bob, "security").Review(ctx, id, "fine"))(t)

	w.Serve(events.Granter)
	w.Serve(events.Granter)
	w.Await(w.Slack, id, "Expired")
	w.WantEvents(id, "GrantRequested", "AlertDelivered", "AlertDelivered", "GrantIssued", "GrantReviewed", "GrantExpired")
}

func TestGranterExpiresOnTime(t *testing.T) {
	w := start(t, options{Manual: true})
	w.Serve(events.API, events.Alerter)
	access := w.Admin(alice).Expiring(2 * time.Second)
	w.Serve(events.Granter)
	if told := w.Await(w.Slack, access.SessionID, "Expired"); told.At.Before(access.ExpiresAt) {
		t.Fatalf("expired at %v, before %v", told.At, access.ExpiresAt)
	}
}

func TestGrantToSomeoneElse(t *testing.T) {
	w, ctx := start(t, options{}), t.Context()
	admin, helper := w.Admin(alice), w.User(bob)
	r := ask
	r.Grantee = " Second@Example.com "
	equal(t, wantProblem(t, errOf(admin.Start(ctx, r)), 422, "invalid", "no passkey").Field, "grantee")
	equal(t, len(w.Messages(events.KindSession.All())), 0)

	helper.Enrolled()
	access := must(admin.Start(ctx, r))(t)
	equal(t, access.Token, "")
	contains(t, w.Await(w.Slack, access.SessionID).Headline, alice, "for "+bob)
	wantProblem(t, errOf(admin.Claim(ctx, access.SessionID)), 403, "forbidden")
	first, second := must(helper.Claim(ctx, access.SessionID))(t), must(helper.Claim(ctx, access.SessionID))(t)
	if first.Token == "" || first.Token == second.Token || !first.ExpiresAt.Equal(access.ExpiresAt) {
		t.Fatalf("claims gave %+v and %+v", first, second)
	}
	w.Await(w.Slack, access.SessionID, "Claimed")

	wantProblem(t, errOf(helper.Start(ctx, ask)), 403, "forbidden")
	must(helper.Revoke(ctx, access.SessionID, "finished"))(t)
	wantProblem(t, errOf(w.User(bob, "security").Review(ctx, access.SessionID, "mine")), 403, "forbidden")
}

func TestRenewal(t *testing.T) {
	w, ctx := start(t, options{}), t.Context()
	admin, other := w.Admin(alice), w.Admin(bob)
	r := ask
	r.Renews = admin.Granted().SessionID
	wantProblem(t, errOf(other.Start(ctx, r)), 422, "invalid", "renews")
	id := must(admin.Start(ctx, r))(t).SessionID
	equal(t, must(admin.Session(ctx, id))(t).Renews, r.Renews)
	contains(t, w.Await(w.Postmark, id).Text, r.Renews)
}

const twoScopes = `
[[policy.scopes]]
name = "org"
roles = ["admin", "support"]
[[policy.scopes]]
name = "global"
eligible = ["Owner"]
covers = ["*"]
max_ttl_minutes = 30
`

func TestScopes(t *testing.T) {
	w, ctx := start(t, options{Policy: twoScopes}), t.Context()
	admin, owner := w.Admin(alice), w.User(bob, "owner").Enrolled()
	r := ask
	r.Scope = "Global"
	wantProblem(t, errOf(admin.Start(ctx, r)), 403, "forbidden", "owner")
	wantProblem(t, errOf(owner.Start(ctx, ask)), 403, "forbidden")
	s := must(owner.Session(ctx, must(owner.Start(ctx, r))(t).SessionID))(t)
	equal(t, s.TTLMinutes, 30)
	contains(t, w.Await(w.Slack, s.SessionID).Text, "every other scope")
	r.TTLMinutes = 31
	wantProblem(t, errOf(owner.Start(ctx, r)), 422, "invalid", "ttl_minutes")
	r.Scope = "billing"
	wantProblem(t, errOf(owner.Start(ctx, r)), 422, "invalid", "scope")
}

func TestListFiltersAndPages(t *testing.T) {
	w, ctx := start(t, options{Postgres: true}), t.Context()
	admin, other := w.Admin(alice), w.Admin(bob)
	first := must(admin.Start(ctx, client.Request{Reason: "Datenbank ÜBERLASTET, 100% of writes fail", IncidentRef: "INC-1"}))(t).SessionID
	second := must(other.Start(ctx, client.Request{Reason: "本番データベースが停止しました。復旧のため手動で対応します", IncidentRef: "INC-12"}))(t).SessionID
	third := admin.Granted().SessionID
	middle := must(admin.Revoke(ctx, second, "done"))(t).RequestedAt
	eventually(t, w.TablesEqualLog)

	ids := func(p interface {
		List(ctx context.Context, f client.Filter) (client.SessionList, error)
	}, f client.Filter) (found []string) {
		for f.Limit = 1; ; {
			page := must(p.List(ctx, f))(t)
			for _, s := range page.Sessions {
				found = append(found, s.SessionID)
			}
			if f.Cursor = page.NextCursor; f.Cursor == "" {
				return found
			}
		}
	}
	for _, c := range []struct {
		filter client.Filter
		want   []string
	}{
		{client.Filter{}, []string{third, second, first}},
		{client.Filter{Status: "active"}, []string{third, first}},
		{client.Filter{Actor: "SECOND@example.com"}, []string{second}},
		{client.Filter{IncidentRef: "inc-1"}, []string{first}},
		{client.Filter{Scope: "other"}, nil},
		{client.Filter{Query: "überlast WRITES"}, []string{first}},
		{client.Filter{Query: "データベース"}, []string{second}},
		{client.Filter{Query: "%"}, []string{first}},
		{client.Filter{Query: "inc-1"}, []string{second, first}},
		{client.Filter{Query: `'; DROP TABLE x; --\`}, nil},
		{client.Filter{Since: middle}, []string{third, second}},
		{client.Filter{Until: middle}, []string{first}},
		{client.Filter{Unreviewed: true}, []string{second}},
	} {
		if got := ids(admin, c.filter); !slices.Equal(got, c.want) {
			t.Errorf("%+v: got %v, want %v", c.filter, got, c.want)
		}
	}
	equal(t, ids(w.User(bob), client.Filter{}), []string{second})
	for _, query := range []string{"status=open", "limit=0", "limit=x", "cursor=1.x", "since=yesterday", "q=%00", "q=%ff", "statu=active", "scope=a&scope=b"} {
		name, _, _ := strings.Cut(query, "=")
		equal(t, wantProblem(t, admin.Send("GET", sessions+"?"+query, "").Err(), 422, "invalid").Field, name)
	}
}

func TestEveryTableColumnIsDescribed(t *testing.T) {
	w := start(t, options{Postgres: true})
	eventually(t, w.TablesEqualLog)
	var bare *string
	check(t, w.SQL().QueryRow(t.Context(), `SELECT string_agg(c.relname || '.' || a.attname, ', ') FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid
		WHERE c.relnamespace = 'public'::regnamespace AND c.relkind = 'r' AND c.relname <> 'breakglass_migrations' AND a.attnum > 0
		AND (col_description(c.oid, a.attnum) IS NULL OR obj_description(c.oid) IS NULL)`).Scan(&bare))
	if bare != nil {
		t.Fatal("no comment on", *bare)
	}
}
