package test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/test/harness"
)

// Each call is made by every kind of person. It is let in if it gets anything but "unauthenticated" or "forbidden".
func TestWhoMayCallWhat(t *testing.T) {
	w := start(t, options{Postgres: true, Policy: allowExtension + strings.Replace(twoScopes, `"*"`, `"org"`, 1) + "\n[[policy.scopes]]\nname = \"payments\"\neligible = [\"payers\"]\napprovers = [\"leads\"]", Sections: "[auth.passwords]\nenabled = true"})
	people := map[string]*harness.Person{
		"stranger": w.With(""), "anyone": w.User("anyone"), "reader": w.User("reader", "incident-responders"), "reviewer": w.User("reviewer", "security"),
		"eligible": w.User("eligible", "platform-admins"), "owner": w.User("owner", "owner"), "admin": w.User("admin", "key-admins").Enrolled(),
		"requester": w.User("requester"), "grantee": w.User("grantee").Enrolled(),
		"asker": w.User("asker", "payers").Enrolled(), "approver": w.User("approver", "leads"),
	}
	r := ask
	r.Grantee = "grantee"
	id := must(w.Admin("requester").Start(t.Context(), r))(t).SessionID // the requester has since left the group
	must(people["admin"].SetCredential(t.Context(), client.NewCredential{ActorID: "grantee", Password: password}))(t)
	passkey := must(people["grantee"].Passkeys(t.Context(), ""))(t)[0].ID
	askID := must(people["asker"].MakeAsk(t.Context(), client.Request{Scope: "payments", Reason: "the ledger does not add up tonight", IncidentRef: "INC-8"}))(t).AskID
	eventually(t, w.TablesEqualLog)

	const (
		seesAsk     = "approver asker eligible reader reviewer"
		signedIn    = "admin anyone approver asker eligible grantee owner reader requester reviewer"
		everyone    = signedIn + " stranger"
		sees        = "eligible grantee reader requester reviewer"
		credentials = "/v1/auth/breakglass/credentials"
	)
	calls := []struct{ route, body, allowed string }{
		{"POST " + sessions + "/start", `{}`, "eligible"},
		{"POST " + sessions + "/start", `{"scope":"global"}`, "owner"},
		{"POST " + sessions + "/{id}/claim", `{}`, "grantee"},
		{"POST " + sessions + "/{id}/extend", `{}`, "eligible"},
		{"GET " + sessions + "/{id}/extend", "", sees},
		{"POST " + sessions + "/{id}/revoke", `{}`, "eligible grantee requester reviewer"},
		{"POST " + sessions + "/revoke", `{"grantee":"admin","reason":"it holds nothing"}`, "admin eligible reviewer"},
		{"POST " + sessions + "/{id}/review", `{}`, "reviewer"},
		{"GET " + sessions + "/{id}", "", sees},
		{"GET " + sessions + "/{id}/events", "", sees},
		{"GET " + sessions + "/{id}/summary", "", sees},
		{"GET " + sessions + "/{id}/live?after=-1", "", sees},
		{"GET /v1/incidents/{ref}?skip_summary=maybe", "", signedIn}, // it answers 404 to those who may read none of its sessions
		{"POST /v1/incidents/INC-0/revoke", `{"reason":"it has no grant"}`, "eligible reviewer"},
		{"POST /v1/incidents/{ref}/revoke", `{}`, signedIn},
		{"POST /v1/incidents/{ref}/review", `{}`, "reviewer"},
		{"GET " + sessions + "/{id}/uses", "", sees},
		{"GET " + sessions + "/{id}/activity", "", sees},
		{"GET " + sessions + "/{id}/recordings", "", sees},
		{"GET " + sessions + "/{id}/recordings/{recording}", "", "grantee reviewer"},
		{"POST " + sessions + "/asks", `{"scope":"payments"}`, "asker"},
		{"GET " + sessions + "/asks", "", signedIn},
		{"GET " + sessions + "/asks/{id}", "", seesAsk},
		{"POST " + sessions + "/asks/{id}/approve", `{}`, "approver"},
		{"POST " + sessions + "/asks/{id}/alone", `{}`, "asker"},
		{"POST " + sessions + "/asks/{id}/decline", `{}`, "approver asker"},
		{"GET /v1/targets", "", signedIn},
		{"GET " + sessions + "/active", "", signedIn},
		{"GET " + sessions, "", signedIn},
		{"GET /v1/events", "", "eligible reader reviewer"},
		{"GET /v1/me", "", signedIn},
		{"GET /v1/passkeys", "", signedIn},
		{"GET /v1/passkeys?user=grantee", "", "admin grantee"},
		{"POST /v1/passkeys/begin", `{}`, signedIn},
		{"POST /v1/passkeys/finish", `{}`, signedIn},
		{"POST /v1/passkeys/{id}/remove", `{}`, "admin grantee"},
		{"POST /v1/passkeys/invites", `{}`, "admin"},
		{"POST /v1/people/{user}/remove", `{}`, "admin"},
		{"GET /v1/auth/status", "", "admin"},
		{"GET " + credentials, "", "admin"},
		{"POST " + credentials, `{}`, "admin"},
		{"POST " + credentials + "/{actor_id}/unlock", `{}`, "admin"},
		{"POST " + credentials + "/{actor_id}/remove", `{}`, "admin"},
		{"POST /auth/session", `{}`, signedIn},
		{"POST /auth/cli/code", `{}`, signedIn},
		{"POST /auth/cli/token", `[]`, everyone},
		{"POST /auth/login", `[]`, everyone},
		{"POST /auth/breakglass/login", `[]`, everyone},
		{"POST /auth/logout", `{}`, everyone},
		{"POST /v1/step-up/describe", `{}`, everyone},

		{"GET /request", "", signedIn},
		{"GET /sessions", "", signedIn},
		{"GET /sessions/{id}", "", sees},
		{"GET /asks/{id}", "", seesAsk},
		{"GET /reviews", "", signedIn},
		{"GET /passkeys", "", signedIn},
		{"GET /cli", "", signedIn},
		{"GET /admin", "", "admin"},
		{"GET /login", "", everyone},
		{"GET /approve", "", everyone},
		{"POST /v1/introspect", "", ""},
	}
	fill := strings.NewReplacer("asks/{id}", "asks/"+askID, "passkeys/{id}", "passkeys/"+passkey, "{id}", id, "{ref}", ask.IncidentRef, "{user}", "grantee", "{actor_id}", "grantee")
	covered := map[string]bool{}
	for _, c := range calls {
		covered[strings.Split(c.route, "?")[0]] = true
		method, path, _ := strings.Cut(fill.Replace(c.route), " ")
		var allowed []string
		for _, name := range slices.Sorted(maps.Keys(people)) {
			reply := people[name].Send(method, path, c.body)
			code := client.Code(reply.Err())
			if code != "unauthenticated" && code != "forbidden" && reply.Status != 303 && (code != "" || reply.Status != 403) {
				allowed = append(allowed, name)
			}
			unknown := reply.Status == 404 && !strings.HasSuffix(path, "{recording}") // there is none here
			if unknown || reply.Status >= 500 || strings.Contains(reply.Body, ask.Reason) && !strings.Contains(sees, name) {
				t.Errorf("%s by %s: %d %.200s", c.route, name, reply.Status, reply.Body)
			}
		}
		if got := strings.Join(allowed, " "); got != c.allowed {
			t.Errorf("%s lets in %q, want %q", c.route, got, c.allowed)
		}
	}
	for path, methods := range openAPI(t, w).Paths {
		for method := range methods {
			if route := fmt.Sprint(strings.ToUpper(method), " ", path); !covered[route] {
				t.Errorf("%s is not in the table", route)
			}
		}
	}
}
