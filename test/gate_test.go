package test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/store/keys"
	"github.com/breakglass/breakglass/test/harness"
)

func outcomes(uses []client.Use) (list []string) {
	for _, u := range uses {
		list = append(list, u.Outcome)
	}
	return list
}

func question(token string, pairs ...string) http.Header {
	h := harness.Question(token)
	for i := 0; i < len(pairs); i += 2 {
		if h[pairs[i]] = []string{pairs[i+1]}; pairs[i+1] == "" {
			delete(h, pairs[i])
		}
	}
	return h
}

func TestGateRecordsEveryUseOfARealToken(t *testing.T) {
	w, ctx := start(t, options{Postgres: true, Policy: twoScopes}), t.Context()
	admin := w.Admin(alice)
	access := admin.Granted()
	id, token := access.SessionID, access.Token

	reply := w.Gate("org?scope=other", question(token, "X-Request-Id", "r-1", "X-Forwarded-For", "203.0.113.9", "X-Forwarded-Uri", "/a/../b%2F?key=secret&flag"))
	check(t, reply.Err())
	equal(t, len(w.Uses()), 1)
	for name, want := range map[string]string{"Session": id, "User": alice, "Scope": "org", "Roles": "admin,support", "Expires": access.ExpiresAt.Format(time.RFC3339Nano)} {
		equal(t, reply.Header.Get("X-Break-Glass-"+name), want)
	}
	check(t, w.Gate("org", question("", "Cookie", "a=b; breakglass_token="+token)).Err())
	check(t, w.Use("\t "+token+"\u00a0").Err())
	wantProblem(t, w.Gate("global", question(token)).Err(), 403, "wrong_scope")

	wantProblem(t, w.Use("").Err(), 401, "token_required")
	stranger := harness.Start(t, options{}).Admin(alice).Granted().Token
	for _, bad := range []string{token[:len(token)-1], token[:30] + strings.Repeat("0", 64), stranger, "bg_*_" + token[30:], "Bearer x"} {
		wantProblem(t, w.Use(bad).Err(), 401, "token_invalid")
	}

	claimed := must(admin.Claim(ctx, id))(t).Token
	wantProblem(t, w.Use(token).Err(), 401, "token_invalid")
	check(t, w.Use(claimed).Err())
	must(admin.Revoke(ctx, id, "done"))(t)
	reply = w.Use(claimed)
	renewal := wantProblem(t, reply.Err(), 403, "grant_revoked", "justify", "authenticate again").RequestURL
	equal(t, renewal, w.Origin+"/request?renews="+id+"&scope=org")
	equal(t, reply.Header.Get("X-Break-Glass-Request-Url"), renewal)

	uses := admin.AwaitUses(id, 7)
	equal(t, outcomes(uses), []string{"allowed", "allowed", "allowed", "wrong_scope", "token_invalid", "allowed", "grant_revoked"})
	equal(t, uses[0], client.Use{
		SessionID: id, Seq: uses[0].Seq, At: uses[0].At, RequestID: "r-1", IncidentRef: "INC-7", Actor: alice, Scope: "org",
		Method: "POST", Host: "admin.example.com", Path: "/a/../b%2F?key=&", ClientIP: "203.0.113.9", Outcome: "allowed",
		Class: "request", MayWrite: true,
	})
	row := must(admin.List(ctx, client.Filter{}))(t).Sessions[0]
	equal(t, *row.UseCount, 4)
	equal(t, *row.LastUsedAt, uses[5].At)
	page := must(admin.Uses(ctx, id, 5, ""))(t)
	equal(t, must(admin.Uses(ctx, id, 5, page.NextCursor))(t), client.UseList{Uses: uses[5:]})
	contains(t, w.Await(w.Slack, id, "Revoked").Text, "Used: 4 requests (4 writes)", "2 refused")

	for _, m := range w.Messages(events.KindGate.All()) {
		w.Plant(m)
	}
	w.Use(claimed)
	admin.AwaitUses(id, 8)
}

func TestScopeThatCoversOthers(t *testing.T) {
	w := start(t, options{Policy: twoScopes})
	r := ask
	r.Scope = "global"
	reply := w.Gate("ORG", question(must(w.User(bob, "owner").Enrolled().Start(t.Context(), r))(t).Token))
	check(t, reply.Err())
	equal(t, reply.Header.Get("X-Break-Glass-Scope"), "global")
}

func TestWritesMode(t *testing.T) {
	w := start(t, options{})
	for _, method := range []string{"GET", "HEAD", "OPTIONS"} {
		check(t, w.Gate("org/writes", question("", "X-Forwarded-Method", method)).Err())
		wantProblem(t, w.Gate("org", question("", "X-Forwarded-Method", method)).Err(), 401, "token_required")
	}
	for _, h := range []http.Header{question(""), question("", "X-Forwarded-Method", "GET", "X-Http-Method-Override", "DELETE")} {
		wantProblem(t, w.Gate("org/writes", h).Err(), 401, "token_required")
	}
	equal(t, len(w.Uses()), 0)
	check(t, w.Gate("org/writes", question(w.Admin(alice).Granted().Token, "X-Forwarded-Method", "GET")).Err())
	equal(t, len(w.Uses()), 1)
}

func TestRequireIdentityAndRecordQuery(t *testing.T) {
	w := start(t, options{Sections: "[gate]\nrequire_identity = true\nrecord_query = true"})
	token := w.Admin(alice).Granted().Token
	wantProblem(t, w.Use(token).Err(), 403, "wrong_holder")
	wantProblem(t, w.Gate("org", question(token, "X-Forwarded-User", bob)).Err(), 403, "wrong_holder")
	wantProblem(t, w.Gate("org", question(token, "X-Break-Glass-Admin", "1")).Err(), 403, "forbidden", "X-Break-Glass-Admin")
	equal(t, w.Uses()[2].Outcome, "forbidden")
	check(t, w.Gate("org", question(token, "X-Forwarded-User", "ADMIN@example.com", "X-Forwarded-Uri", "/?a=1&t="+token)).Err())
	equal(t, w.Uses()[3].Path, "/?a=1&t="+token[:30]+"…")
}

func TestOnlyATrustedProxyMayAsk(t *testing.T) {
	w := start(t, options{Server: `trusted_proxies = ["127.0.0.2"]`})
	wantProblem(t, w.Use(w.Admin(alice).Granted().Token).Err(), 403, "forbidden", "trusted_proxies")
}

func TestGateEndsAGrantByItsOwnClock(t *testing.T) {
	w := start(t, options{Manual: true, PostgresURL: fmt.Sprintf("postgres://127.0.0.1:%d/down", harness.Port(t))})
	w.Serve(events.API, events.Gate, events.Projector)
	access := w.Admin(alice).Expiring(harness.Leeway)
	check(t, w.Use(access.Token).Err())
	answers := map[string]int{"allowed": 1}
	eventually(t, func() error { return errIf(time.Until(access.ExpiresAt) > time.Second/2, "the expiry is not near") })
	for answers["grant_expired"] == 0 {
		asked := time.Now()
		if err := w.Use(access.Token).Err(); err != nil {
			answers[wantProblem(t, err, 403, "grant_expired", "authenticate again").Code]++
		} else if answers["allowed"]++; asked.After(access.ExpiresAt) {
			t.Fatal("allowed after the expiry")
		}
	}
	recorded := map[string]int{}
	for _, u := range w.Uses() {
		recorded[string(u.Outcome)]++
	}
	// The last allowed record may have been answered too late to be a 200.
	if recorded["grant_expired"] != 1 || recorded["allowed"] < answers["allowed"] || recorded["allowed"] > answers["allowed"]+1 {
		t.Fatalf("answered %v, recorded %v", answers, recorded)
	}
}

func TestUnreadableEventClosesTheGateButNotTheSubject(t *testing.T) {
	w := start(t, options{})
	admin, other := w.Admin(alice), keys.Dir(t.TempDir())
	access, bystander := admin.Granted(), admin.Granted()
	must(other.Generate())(t)
	revocation := events.Event{Subject: events.SessionSubject(access.SessionID), Data: events.GrantRevoked{}}
	w.Plant(events.Message{Subject: revocation.Subject, Body: []byte("unsigned")})
	check(t, w.Use(access.Token).Err())

	w.Plant(must(must(other.Load(events.API))(t).Seal(revocation))(t))
	wantProblem(t, w.Use(access.Token).Err(), 503, "unavailable", "may be a revocation")
	check(t, w.Use(bystander.Token).Err())
	must(admin.Revoke(t.Context(), access.SessionID, "done"))(t)
	wantProblem(t, w.Use(access.Token).Err(), 403, "grant_revoked")
}

func TestHugeAndBrokenRequestsAreStoredBounded(t *testing.T) {
	const n = 200
	w := startAlone(t, options{Postgres: true})
	admin := w.Admin(alice)
	access := admin.Granted()
	var wg sync.WaitGroup
	for i := range n {
		junk := strings.Repeat([]string{"é", "\xff", `"\`, "😀"}[i%4], 4000)
		h := question(access.Token, "X-Forwarded-Uri", "/"+junk, "X-Forwarded-Host", junk[:256], "X-Request-Id", junk, "X-Forwarded-Method", junk[:256])
		wg.Go(func() {
			if reply, err := harness.Try("GET", w.URL+"/v1/gate/org", h, ""); err != nil || reply.Status != 200 && reply.Status != 503 {
				t.Error(reply.Status, err)
			}
		})
	}
	wg.Wait()
	lacks(t, w.Logs.String(), "an event may take")
	check(t, w.Gate("org", question(access.Token, "X-Forwarded-Uri", "/caf\xe9/né/\u202e")).Err())
	uses := admin.AwaitUses(access.SessionID, len(w.Uses()))
	equal(t, uses[len(uses)-1].Path, "/caf%E9/né/%E2%80%AE")
	for _, u := range uses[:len(uses)-1] {
		if len(u.RequestID) > 270 || !strings.HasSuffix(u.RequestID, "…") || strings.HasSuffix(u.Path, "…") || !utf8.ValidString(u.Path) {
			t.Fatalf("stored %d bytes: %.50q", len(u.Path), u.Path)
		}
	}
}

func TestIntrospect(t *testing.T) {
	w := start(t, options{Sections: "[[gate.clients]]\nid = \"billing\"\nsecret = \"s3cret+/\""})
	admin := w.Admin(alice)
	access := admin.Granted()
	post := func(secret, form string) harness.Reply {
		req := http.Request{Header: http.Header{"Content-Type": {"application/x-www-form-urlencoded"}}}
		req.SetBasicAuth("billing", secret)
		return must(harness.Try("POST", w.URL+"/v1/introspect", req.Header, form))(t)
	}
	wantProblem(t, post("wrong", "token="+access.Token).Err(), 401, "unauthenticated")
	wantProblem(t, post("s3cret+/", "").Err(), 400, "malformed")
	var got struct {
		Active          bool
		Scope, Username string
		Exp             int64
	}
	check(t, json.Unmarshal([]byte(post(url.QueryEscape("s3cret+/"), "token="+access.Token).Body), &got))
	equal(t, fmt.Sprint(got), fmt.Sprintf("{true org %s %d}", alice, access.ExpiresAt.Unix()))

	const inactive = `{"active":false}` + "\n"
	equal(t, post("s3cret+/", "token=x").Body, inactive)
	equal(t, post("s3cret+/", "scope=other&token="+access.Token).Body, inactive)
	must(admin.Revoke(t.Context(), access.SessionID, "done"))(t)
	equal(t, post("s3cret+/", "token="+access.Token).Body, inactive)
	uses := w.Uses()
	equal(t, fmt.Sprint(len(uses), uses[0].Method, uses[0].Host, uses[2].Outcome), "3INTROSPECTbillinggrant_revoked")
}
