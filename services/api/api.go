// Package api is the HTTP face of the service. A handler reads the ledger, asks the rules,
// and appends what they decide; it never talks to another role.
package api

import (
	"log/slog"
	"net/http"

	"github.com/danielgtaylor/huma/v2"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/identity"
	"github.com/breakglass/breakglass/internal/ledger"
	"github.com/breakglass/breakglass/internal/ticket"
	"github.com/breakglass/breakglass/internal/web"
	"github.com/breakglass/breakglass/projections"
	"github.com/breakglass/breakglass/webauthn"
)

// Options is what the api needs.
type Options struct {
	Ledger  *ledger.Ledger
	Signer  *events.Signer
	Policy  grant.Policy
	Methods identity.Methods
	Site    webauthn.RelyingParty
	Proxies web.Proxies
	// Tables is nil when no Postgres is configured.
	Tables           *projections.Store
	StepUpsPerMinute int
	Logger           *slog.Logger
}

type api struct {
	Options
	mux        *http.ServeMux
	spec       *huma.OpenAPI
	origins    *http.CrossOriginProtection
	stepUps    ticket.Sealer[stepUpTicket]
	enrolments ticket.Sealer[enrolmentTicket]
	limiter    *limiter
}

// Mount adds the api's routes to mux.
func Mount(mux *http.ServeMux, o Options) error {
	a := &api{
		Options: o, mux: mux, spec: newSpec(o.Site.Origin()), origins: http.NewCrossOriginProtection(),
		stepUps: ticket.New[stepUpTicket](o.Signer, "step-up"), enrolments: ticket.New[enrolmentTicket](o.Signer, "enrolment"),
		limiter: newLimiter(o.StepUpsPerMinute),
	}
	if err := a.origins.AddTrustedOrigin(o.Site.Origin()); err != nil {
		return err
	}
	const sessions = "/v1/admin/break-glass"
	serve(a, "POST "+sessions+"/start", 200, a.start, "Ask for emergency access, and wait until ops is alerted")
	serve(a, "POST "+sessions+"/{id}/claim", 200, a.claim, "Take a token for a grant, in place of any earlier one")
	serve(a, "POST "+sessions+"/{id}/revoke", 200, a.revoke, "End a pending or active session")
	serve(a, "POST "+sessions+"/{id}/review", 200, a.review, "Review an expired or revoked session")
	serve(a, "GET "+sessions+"/{id}", 200, a.show, "Read a session from the log")
	serve(a, "GET "+sessions+"/{id}/events", 200, a.history, "Read a session's events from the log")
	serve(a, "GET "+sessions+"/{id}/uses", 200, a.uses, "List a session's uses from Postgres, oldest first")
	serve(a, "GET "+sessions+"/{id}/activity", 200, a.activity, "Count a session's uses by the minute, from Postgres")
	serve(a, "GET "+sessions+"/active", 200, a.active, "List the pending and active sessions from the log")
	serve(a, "GET "+sessions, 200, a.list, "Search the sessions in Postgres, newest first")

	serve(a, "GET /v1/me", 200, a.me, "Say who the caller is")
	serve(a, "GET /v1/passkeys", 200, a.passkeys, "List one's own passkeys; for an admin, anyone's")
	serve(a, "POST /v1/passkeys/begin", 200, a.beginEnrolment, "Begin to enrol a passkey, with an invite or a step-up")
	serve(a, "POST /v1/passkeys/finish", 201, a.finishEnrolment, "Finish enrolling a passkey")
	serve(a, "POST /v1/passkeys/{id}/remove", 204, a.removePasskey, "Remove a passkey")
	serve(a, "POST /v1/passkeys/invites", 201, a.invite, "Invite someone to enrol a passkey")
	return a.serveSpec()
}
