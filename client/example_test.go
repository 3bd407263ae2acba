package client_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/breakglass/breakglass/client"
)

// Guard the writes of an admin application. With no gate to ask, as here, nothing gets through.
func ExampleGate_Wrap() {
	app := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if grant, ok := client.GrantFrom(r.Context()); ok {
			fmt.Fprintln(w, "acting as", grant.User, "until", grant.ExpiresAt)
		}
	})
	stopped := httptest.NewServer(nil)
	stopped.Close()
	guarded := client.Gate{Server: stopped.URL, Scope: "org", ReadsPass: true}.Wrap(app)

	answer := httptest.NewRecorder()
	guarded.ServeHTTP(answer, httptest.NewRequest(http.MethodDelete, "/users/7", nil))
	fmt.Print(answer.Body)
	// Output: {"status":503,"title":"Service Unavailable","code":"unavailable","detail":"The break-glass gate could not be asked."}
}

// End every grant that was made for an incident. It works as it stands against `breakglass dev`.
func ExampleClient_Revoke() {
	ctx := context.Background()
	c := &client.Client{
		Server: "http://localhost:8080",
		Header: http.Header{"X-Forwarded-User": {"reviewer@example.com"}, "X-Forwarded-Groups": {"security"}},
	}
	sessions, err := c.Active(ctx)
	if err != nil {
		log.Fatal(err)
	}
	for _, s := range sessions {
		if s.IncidentRef != "INC-1042" {
			continue
		}
		// A conflict means that it ended in the meantime.
		if _, err := c.Revoke(ctx, s.SessionID, "the incident is closed"); err != nil && client.Code(err) != "conflict" {
			log.Fatal(err)
		}
	}
}
