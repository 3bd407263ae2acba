package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
)

// RevokeSession ends one session, and warns if its grantee holds others.
func (r *Remote) RevokeSession(ctx context.Context, out Output, id, reason string) error {
	s, err := r.revokeThroughOutage(ctx, id, reason)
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

func (r *Remote) revokeThroughOutage(ctx context.Context, id, reason string) (s client.Session, err error) {
	repeated, err := insist(ctx, func() (err error) {
		s, err = r.Revoke(ctx, id, reason)
		return err
	})
	if isOutage(err) {
		return s, fmt.Errorf("session %s is NOT known to be revoked, and its grant may still work; run this again: %w", id, err)
	}
	if repeated && client.Code(err) == string(refusal.Conflict) {
		if s, unread := r.Session(ctx, id); unread == nil && s.Status == string(grant.Revoked) {
			return s, nil
		}
	}
	return s, err
}

// RevokeUser ends every live session of one grantee.
func (r *Remote) RevokeUser(ctx context.Context, out Output, user, reason string) error {
	return r.revokeSeveral(ctx, out, user, func() ([]client.Session, error) { return r.RevokeAll(ctx, user, reason) })
}

// RevokeWholeIncident ends every live session of one incident.
func (r *Remote) RevokeWholeIncident(ctx context.Context, out Output, ref, reason string) error {
	return r.revokeSeveral(ctx, out, "incident "+ref, func() ([]client.Session, error) { return r.RevokeIncident(ctx, ref, reason) })
}

// revokeSeveral prints how each session stands, even if it fails.
func (r *Remote) revokeSeveral(ctx context.Context, out Output, whose string, revoke func() ([]client.Session, error)) error {
	var sessions []client.Session
	repeated, err := insist(ctx, func() (err error) {
		sessions, err = revoke()
		return err
	})
	if isOutage(err) {
		err = fmt.Errorf("the grants of %s are NOT known to be revoked, and may still work; run this again: %w", whose, err)
	}
	if problem, ok := errors.AsType[*client.Problem](err); ok {
		sessions = problem.Sessions
	}
	if err != nil && len(sessions) == 0 {
		return err
	}
	return errors.Join(err, Print(out, client.RevokedSessions{Sessions: sessions}, func() {
		switch {
		case len(sessions) > 0:
			PrintSessions(out, sessions)
		case repeated:
			r.sayf("%s holds no grant now. The first answer was lost, so `breakglass list` shows what was revoked.", whose)
		default:
			r.sayf("Nothing was revoked: %s holds no grant. If you expected one, look at `breakglass list --active`.", whose)
		}
	}))
}
