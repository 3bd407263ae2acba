package api

import (
	"context"
	"fmt"
	"time"

	"github.com/breakglass/breakglass/alerting/slack"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/identity"
	"github.com/breakglass/breakglass/internal/store/ledger"
	"github.com/breakglass/breakglass/internal/view"
)

// RevokeFromSlack returns what a [slack.Button] calls. It needs the log and nothing else, and reports an end only once that is stored.
func RevokeFromSlack(l *ledger.Ledger, signer *events.Signer) func(ctx context.Context, user, session string) slack.Outcome {
	return func(ctx context.Context, user, session string) slack.Outcome {
		id, isID := grant.SessionID(session)
		err := errNoSession
		if isID {
			err = l.Append(ctx, signer, events.SessionSubject(id), identity.SlackPrefix+user, func(st *grant.State, now time.Time) (events.Data, error) {
				if st.Session(id).Status == "" {
					return nil, errNoSession
				}
				return st.Session(id).Revoke("The Revoke button was pressed in Slack. The user's identity is as Slack reported it.", now)
			})
		}
		switch code := refusal.CodeOf(err); {
		case err == nil || code == refusal.Conflict:
			outcome := slack.Outcome{Ended: true, Already: err != nil}
			now := events.Now()
			l.View(func(st *grant.State) { outcome.Words = view.Standing(st, st.Session(id).At(now), now) })
			return outcome
		case code == refusal.NotFound:
			return noSuchSession
		}
		return slack.Outcome{Words: "⚠️ NOT revoked, as far as is known: the event log (NATS) did not store it, and the grant may still work. Press again, or use the alert's link. Session " + id}
	}
}

var noSuchSession = slack.Outcome{Words: "⚠️ NOT revoked: this installation has no such session."}

// RevokeAllFromSlack is [RevokeFromSlack] for every live session of that session's grantee.
func RevokeAllFromSlack(l *ledger.Ledger, signer *events.Signer) func(ctx context.Context, user, session string) slack.Outcome {
	const reason = "The button that revokes all of a person's grants was pressed in Slack. The user's identity is as Slack reported it."
	failed := slack.Outcome{Words: "⚠️ NOT all revoked: the event log (NATS) did not confirm it, and some grants may still work. Press again, or use the alert's link."}
	return func(ctx context.Context, user, session string) slack.Outcome {
		if l.Sync(ctx, events.KindSession.All()) != nil {
			return failed
		}
		named, actor := l.Session(session), identity.SlackPrefix+user
		if named.Status == "" {
			return noSuchSession
		}
		revoked, err := l.RevokeAll(ctx, signer, actor, reason, func(s grant.Session) bool { return s.Grantee == named.Grantee })
		switch {
		case err != nil:
			return failed
		case len(revoked) == 0:
			return slack.Outcome{Words: "There was nothing to revoke: " + named.Grantee + " holds no grant.", Ended: true, Already: true}
		}
		words := fmt.Sprintf("✅ %s revoked %s of %s, which is all that they held.", actor, text.Plural(len(revoked), "grant"), named.Grantee)
		return slack.Outcome{Words: words, Ended: true}
	}
}
