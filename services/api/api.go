// Package api is the HTTP face of the service. A handler reads the ledger, asks the rules,
// and appends what they decide; it never talks to another role.
package api

import (
	"context"
	"log/slog"
	"net/http"

	"github.com/danielgtaylor/huma/v2"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/budget"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/identity"
	"github.com/breakglass/breakglass/internal/identity/passwords"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/internal/store/ledger"
	"github.com/breakglass/breakglass/internal/store/recording"
	"github.com/breakglass/breakglass/internal/store/sealed"
	"github.com/breakglass/breakglass/internal/store/tail"
	"github.com/breakglass/breakglass/projections"
	"github.com/breakglass/breakglass/webauthn"
)

const sessions = "/v1/admin/break-glass"

// Options is what the api needs.
type Options struct {
	// Lifetime ends the work that outlives a call.
	Lifetime context.Context
	// Draining is closed when the process begins to stop, which ends the waits for an ask, and all watching.
	Draining <-chan struct{}
	Budget   *budget.Budget
	Ledger   *ledger.Ledger
	Signer   *events.Signer
	Policy   grant.Policy
	Methods  identity.Methods
	SignIn   *identity.Env
	Site     webauthn.RelyingParty
	Proxies  web.Proxies
	Space    *broker.SpaceWatch
	// Conn reaches the recordings.
	Conn    *broker.Conn
	Targets []client.Target
	// CurrentTargets is used in place of Targets, if it is set. It follows reloads.
	CurrentTargets func() []client.Target
	// Unlisted says why a target would refuse a destination, or returns "".
	Unlisted func(target, destination string) string
	// Tables is nil when no Postgres is configured.
	Tables           *projections.Store
	StepUpsPerMinute int
	Logger           *slog.Logger
}

type api struct {
	Options
	mux               *http.ServeMux
	spec              *huma.OpenAPI
	origins           *http.CrossOriginProtection
	stepUps           sealed.Sealer[stepUpTicket]
	enrolments        sealed.Sealer[enrolmentTicket]
	approvals         sealed.Sealer[approvalTicket]
	logins            sealed.Sealer[loginTicket]
	limiter, readings *limiter
	updates           tail.Group[client.Update]
	followers         recording.Followers
	// passwords is nil while they are off.
	passwords *passwords.Method
}

// Mount adds the api's routes to mux.
func Mount(mux *http.ServeMux, o Options) error {
	a := &api{
		Options: o, mux: mux, spec: newSpec(o.Site.Origin()), origins: http.NewCrossOriginProtection(),
		stepUps: sealed.New[stepUpTicket](o.Signer, "step-up"), enrolments: sealed.New[enrolmentTicket](o.Signer, "enrolment"),
		approvals: sealed.New[approvalTicket](o.Signer, "approval"), logins: sealed.New[loginTicket](o.Signer, "login"),
		limiter: newLimiter("use a passkey", o.StepUpsPerMinute), readings: newLimiter("read a recording", readingsPerMinute),
		followers: recording.Followers{Keys: o.Ledger.Keys},
	}
	if err := a.origins.AddTrustedOrigin(o.Site.Origin()); err != nil {
		return err
	}
	serve(a, "POST "+sessions+"/start", signedIn, 200, a.start, "Ask for emergency access, and wait until ops is alerted")
	serve(a, "POST "+sessions+"/{id}/claim", signedIn, 200, a.claim, "Get a new token for a grant, replacing any earlier one")
	serve(a, "POST "+sessions+"/{id}/extend", signedIn, 200, a.extend, "Ask for more time on an active grant, and wait until ops is alerted")
	serve(a, "GET "+sessions+"/{id}/extend", signedIn, 200, a.extensionOffer, "Say by how much the caller can extend a grant, and from where it has been used")
	serve(a, "POST "+sessions+"/{id}/revoke", signedInDespiteDamage, 200, a.revoke, "End a pending or active session")
	serve(a, "POST "+sessions+"/revoke", signedInDespiteDamage, 200, a.revokeAll, "End every pending or active session of one grantee")
	serve(a, "POST "+sessions+"/{id}/review", signedIn, 200, a.review, "Review an expired or revoked session")
	serve(a, "GET "+sessions+"/{id}", signedIn, 200, a.show, "Read a session from the log")
	serve(a, "GET "+sessions+"/{id}/events", signedIn, 200, a.history, "Read a session's events from the log")
	serve(a, "GET "+sessions+"/{id}/live", signedIn, 200, a.live, "Follow a session's events and uses, as server-sent events")
	serve(a, "GET "+sessions+"/{id}/summary", signedIn, 200, a.summary, "Sum up what a session changed and read")
	serve(a, "GET "+sessions+"/{id}/uses", signedIn, 200, a.uses, "List a session's uses from Postgres, oldest first")
	serve(a, "GET "+sessions+"/{id}/activity", signedIn, 200, a.activity, "Count a session's uses by the minute, from Postgres")
	serve(a, "GET "+sessions+"/{id}/recordings", signedIn, 200, a.recordings, "List a session's recordings, from NATS")
	serve(a, "GET "+sessions+"/{id}/recordings/{recording}", signedIn, 200, a.recording, "Read a recording, which is itself an event")
	serve(a, "GET "+sessions+"/active", signedIn, 200, a.active, "List the pending and active sessions from the log")
	serve(a, "GET "+sessions, signedIn, 200, a.list, "Search the sessions in Postgres, newest first")
	serve(a, "POST "+sessions+"/asks", signedIn, 201, a.makeAsk, "Ask for an approver, in a scope that requires approval")
	serve(a, "GET "+sessions+"/asks", signedIn, 200, a.openAsks, "List the open asks from the log")
	serve(a, oneAsk, signedIn, 200, a.showAsk, "Read an ask from the log, or wait for it to change")
	serve(a, "POST "+sessions+"/asks/{id}/approve", signedIn, 200, a.approveAsk, "Grant an ask to its asker, and wait until ops is alerted")
	serve(a, "POST "+sessions+"/asks/{id}/alone", signedIn, 200, a.goOnAlone, "Take the grant of one's own ask, which nobody has answered in time")
	serve(a, "POST "+sessions+"/asks/{id}/decline", signedIn, 200, a.declineAsk, "Decline an ask, or withdraw one's own")
	serve(a, "GET /v1/incidents/{ref}", signedIn, 200, a.incident, "Read the sessions of one incident from the log, and sum them up")
	serve(a, "POST /v1/incidents/{ref}/revoke", signedInDespiteDamage, 200, a.revokeIncident, "End every pending or active session of one incident")
	serve(a, "POST /v1/incidents/{ref}/review", signedIn, 200, a.reviewIncident, "Review several sessions of one incident together")
	serve(a, "GET /v1/targets", signedIn, 200, a.targets, "List the targets that the caller may ask for, or holds a grant for")
	serve(a, "GET /v1/events", signedIn, 200, a.feed, "Page through the log, or follow it")

	serve(a, "GET /v1/me", signedInDespiteDamage, 200, a.me, "Say who the caller is")
	serve(a, "GET /v1/passkeys", signedIn, 200, a.passkeys, "List one's own passkeys; for an admin, anyone's")
	serve(a, "POST /v1/passkeys/begin", signedIn, 200, a.beginEnrolment, "Begin to enrol a passkey, with an invite or a step-up")
	serve(a, "POST /v1/passkeys/finish", signedIn, 201, a.finishEnrolment, "Finish enrolling a passkey")
	serve(a, "POST /v1/passkeys/{id}/remove", signedIn, 204, a.removePasskey, "Remove a passkey")
	serve(a, "POST /v1/passkeys/invites", admins, 201, a.invite, "Invite someone to enrol a passkey")
	serve(a, "POST /v1/people/{user}/remove", admins, 204, a.removePerson, "End someone's grants and sign-ins, and remove their passkeys and password")

	serve(a, "POST /auth/login", anyone, 204, a.login, "Sign in to the directory, or with its outage login")
	serve(a, "POST /auth/session", signedInDespiteDamage, 204, a.keepSignedIn, "Take a cookie for the caller's sign-in")
	serve(a, "POST /auth/cli/code", signedIn, 200, a.loginCode, "Make a code that signs the command line in")
	serve(a, "POST /auth/cli/token", anyone, 204, a.redeemLogin, "Trade that code for a cookie")
	serve(a, "POST /v1/step-up/describe", anyone, 200, a.describeApproval, "Say what the link in a step-up would approve")
	serve(a, "POST /auth/logout", anyone, 204, a.logout, "End the sign-in in the cookie")
	serve(a, "GET /v1/auth/status", admins, 200, a.signInStatus, "Report on the ways to sign in")
	for _, method := range identity.Find[identity.Redirector](o.Methods) {
		method.Mount(mux)
	}
	// While passwords are off, their routes are as unknown as any other.
	for _, a.passwords = range identity.Find[*passwords.Method](o.Methods) {
		const credentials = "/v1/auth/breakglass/credentials"
		serve(a, "POST /auth/breakglass/login", anyone, 204, a.passwordLogin, "Sign in with a personal break-glass password")
		serve(a, "GET "+credentials, admins, 200, a.credentials, "List who has a break-glass password")
		serve(a, "POST "+credentials, admins, 201, a.setCredential, "Set or rotate someone's break-glass password")
		serve(a, "POST "+credentials+"/{actor_id}/unlock", admins, 204, a.unlockCredential, "Lift a password's lockout")
		serve(a, "POST "+credentials+"/{actor_id}/remove", admins, 204, a.removeCredential, "Remove a break-glass password")
	}
	a.serveSpec()
	return nil
}
