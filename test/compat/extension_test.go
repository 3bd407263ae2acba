//go:build compat

package compat

import (
	"fmt"
	"slices"
	"testing"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/test/harness"
)

// extendBeside starts one role of a release, and has today's build run the others with extensions allowed.
// A release refuses that key, so this is a process that was left running during an upgrade.
func extendBeside(t *testing.T, release build, role events.Role) (w *harness.World, old, current *harness.Process) {
	w = harness.Start(t, harness.Options{Manual: true, Postgres: true, Program: release.program, Alerts: fmt.Sprintf("timeout = %q", harness.Leeway)})
	old = release.spawn(w, role)
	w.SetPolicy("allow_extension = true")
	rest := slices.DeleteFunc(events.Roles(), func(other events.Role) bool { return other == role && role != events.API })
	current = today(t).spawn(w, rest...)
	w.Program = today(t).program
	return w, old, current
}

func TestExtensionFailsClosedBesideEachReleasedRole(t *testing.T) {
	eachRelease(t, func(t *testing.T, release build) {
		for _, role := range events.Roles() {
			t.Run(string(role), func(t *testing.T) {
				w, old, current := extendBeside(t, release, role)
				admin := at(current, w.User(alice, "platform-admins")).Enrolled()
				access := admin.Granted()
				_, err := admin.Extend(t.Context(), access.SessionID, harness.MoreTime)
				switch role {
				case events.Alerter:
					wantProblem(t, err, 503, "alert_not_delivered")
				case events.Granter:
					wantProblem(t, err, 503, "unavailable", "no granter answered")
				case events.Gate:
					check(t, err)
					wantProblem(t, use(t, old, "org", access.Token), 503, "unavailable")
				case events.API:
					check(t, err)
					wantProblem(t, second(at(old, admin).Extend(t.Context(), access.SessionID, harness.MoreTime)), 404, "not_found")
					must(at(old, admin).Revoke(t.Context(), access.SessionID, "before its first expiry"))(t)
					wantProblem(t, use(t, current, "org", access.Token), 403, "grant_revoked")
				case events.Projector: // its row keeps the first expiry, until a new projector rebuilds the tables
					check(t, err)
					old.Kill()
					w.Host("rebuild").Want(t, 0)
				}
				if s := must(admin.Session(t.Context(), access.SessionID))(t); s.ExpiresAt.Equal(access.ExpiresAt) != (err != nil) {
					t.Errorf("the answer was %v, and the expiry is %v", err, s.ExpiresAt)
				}
				eventually(t, func() error { return w.Audit().Err() })
			})
		}
	})
}

func second[T any](_ T, err error) error { return err }

func TestReleasedGranterEndsAnExtendedGrantAtItsFirstExpiry(t *testing.T) {
	eachRelease(t, func(t *testing.T, release build) {
		w := harness.Start(t, harness.Options{Manual: true, Program: release.program, Policy: "allow_extension = true"})
		today(t).spawn(w, events.API, events.Gate)
		admin := w.Admin(alice)
		access := admin.Expiring(grant.ExtensionMargin + 2*harness.Leeway)
		today(t).spawn(w, events.Alerter, events.Granter)
		w.SetPolicy("")
		release.spawn(w, events.Granter)
		must(admin.Extend(t.Context(), access.SessionID, harness.MoreTime))(t)
		admin.AwaitStatus(access.SessionID, "expired")
		if err := w.Use(access.Token).Err(); client.Code(err) != "grant_expired" {
			t.Errorf("got %v", err)
		}
		check(t, w.Audit().Err())
	})
}
