package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/text"
)

// RevokeSession ends one session, and warns if its grantee holds others.
func (r *Remote) RevokeSession(ctx context.Context, out Output, id, reason string) error {
	s, err := r.Revoke(ctx, id, reason)
	if err != nil {
		return err
	}
	if err := Print(out, s, func() { fmt.Fprintln(out, "Revoked", s.SessionID) }); err != nil {
		return err
	}
	live, _ := r.Active(ctx) // the revoke stands, whether or not this is answered
	if others := slices.DeleteFunc(live, func(other client.Session) bool { return other.Grantee != s.Grantee }); len(others) > 0 {
		r.sayf("%s still holds %s. To end them too, use `breakglass revoke --user`.", s.Grantee, text.Plural(len(others), "other grant"))
	}
	return nil
}

// RevokeUser ends every live session of one grantee. If it fails, it still prints how each of them stands.
func (r *Remote) RevokeUser(ctx context.Context, out Output, user, reason string) error {
	sessions, err := r.RevokeAll(ctx, user, reason)
	if problem, ok := errors.AsType[*client.Problem](err); ok {
		sessions = problem.Sessions
	}
	if err != nil && len(sessions) == 0 {
		return err
	}
	return errors.Join(err, Print(out, client.RevokedSessions{Sessions: sessions}, func() {
		if len(sessions) == 0 {
			r.sayf("Nothing was revoked: %s holds no grant. If you expected one, look at `breakglass list --active`.", user)
			return
		}
		PrintSessions(out, sessions)
	}))
}
