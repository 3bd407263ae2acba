package projections

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
)

// ErrCursor means that a cursor did not come from an earlier page.
var ErrCursor = errors.New("not a cursor")

// A Query asks for a page of sessions as they stand at Now.
type Query struct {
	client.Filter
	Now time.Time
	// OnlyFor, if set, keeps the sessions that this person requested or holds, and those in OrScopes.
	OnlyFor  string
	OrScopes []string
}

// Sessions returns a page of sessions, newest first.
func (s *Store) Sessions(ctx context.Context, q Query) (list client.SessionList, err error) {
	where, args, err := q.conditions()
	if err != nil {
		return list, err
	}
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	// Each run is planned for its own values: a rare word and a common one need different indexes.
	const newestFirst = ` ORDER BY requested_at DESC, session_id DESC`
	rows, _ := s.pool.Query(ctx, `SELECT found.* FROM `+absentColumns+`, LATERAL (`+selectSessions+where+newestFirst+` LIMIT @limit) found`+newestFirst, pgx.QueryExecModeCacheDescribe, args)
	list.Sessions, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) (client.Session, error) { return scanSession(row, q) })
	if len(list.Sessions) > q.Limit {
		list.Sessions = list.Sessions[:q.Limit]
		last := list.Sessions[q.Limit-1]
		list.NextCursor = fmt.Sprintf("%d.%s", last.RequestedAt.UnixMicro(), last.SessionID)
	}
	return list, err
}

// absentColumns is an outer row, in which a column is found that an older projector has not added yet.
const absentColumns = `(SELECT NULL::text AS ask_id, NULL::text AS approved_by, NULL::text AS renewed_by, NULL::text[] AS opens, NULL::jsonb AS extensions,
	NULL::text AS review_outcome) absent`

const selectSessions = `SELECT session_id, status, requester, grantee, scope, covers, roles, ttl_minutes, reason, incident_ref,
	coalesce(renews, ''), method, client_ip, requested_at, alert_deadline, alerts, issued_at, expires_at, ended_at,
	coalesce(denied_reason, ''), coalesce(revoked_by, ''), coalesce(revoke_reason, ''),
	review_due_at, reviewed_at, coalesce(reviewed_by, ''), coalesce(review_notes, ''), review_within, use_count, last_used_at,
	coalesce(ask_id, ''), coalesce(approved_by, ''), coalesce(renewed_by, ''), opens, extensions, coalesce(review_outcome, '')
	FROM rbac_break_glass_sessions WHERE `

func scanSession(row pgx.CollectableRow, q Query) (s client.Session, err error) {
	var reviewWithin time.Duration
	err = row.Scan(&s.SessionID, &s.Status, &s.Requester, &s.Grantee, &s.Scope, &s.Covers, &s.Roles, &s.TTLMinutes, &s.Reason, &s.IncidentRef,
		&s.Renews, &s.Method, &s.ClientIP, &s.RequestedAt, &s.AlertDeadline, &s.Alerts, &s.IssuedAt, &s.ExpiresAt, &s.EndedAt,
		&s.DeniedReason, &s.RevokedBy, &s.RevokeReason, &s.ReviewDueAt, &s.ReviewedAt, &s.ReviewedBy, &s.ReviewNotes, &reviewWithin,
		&s.UseCount, &s.LastUsedAt, &s.AskID, &s.ApprovedBy, &s.RenewedBy, &s.Opens, &s.Extensions, &s.ReviewOutcome)
	s.EndedByHolder = view.IsEndedByHolder(s)
	if !q.At.IsZero() {
		return view.Rewind(s, q.At, reviewWithin), err
	}
	if s.Status == string(grant.Active) && s.ExpiresAt != nil && !q.Now.Before(*s.ExpiresAt) {
		s.Status, s.EndedAt, s.ReviewDueAt = string(grant.Expired), s.ExpiresAt, new(s.ExpiresAt.Add(reviewWithin))
	}
	return s, err
}

var likeEscapes = strings.NewReplacer(`\`, `\\`, `%`, `\%`, `_`, `\_`)

func (q Query) conditions() (string, pgx.NamedArgs, error) {
	// The row says active until GrantExpired is written, which may be late.
	const lapsed = `(status = 'active' AND expires_at <= @now)`
	const usesOfTarget = `SELECT FROM rbac_break_glass_uses u
		WHERE u.session_id = rbac_break_glass_sessions.session_id AND u.target = @target AND u.outcome = 'allowed'`
	where := []string{"true"}
	and := func(applies bool, condition string) {
		if applies {
			where = append(where, "("+condition+")")
		}
	}
	args := pgx.NamedArgs{
		"now": q.Now, "then": q.At, "status": q.Status, "actor": q.Actor, "incident": q.IncidentRef, "scope": q.Scope,
		"since": q.Since, "until": q.Until, "user": q.OnlyFor, "scopes": cleanAll(q.OrScopes), "limit": q.Limit + 1,
		"target": q.Target, "outcome": q.ReviewOutcome,
	}
	if q.At.IsZero() {
		and(q.Status == string(grant.Expired), `status = 'expired' OR `+lapsed)
		and(q.Status != string(grant.Expired) && q.Status != "", `status = @status AND NOT `+lapsed)
		and(q.Unreviewed, `reviewed_at IS NULL AND status <> 'denied' AND (status IN ('expired', 'revoked') OR `+lapsed+`)`)
	} else {
		const then = `CASE WHEN ended_at <= @then THEN status WHEN expires_at <= @then THEN 'expired' WHEN issued_at <= @then THEN 'active' ELSE 'pending' END`
		and(true, `requested_at <= @then`)
		and(q.Status == string(grant.Active), `session_id IN (SELECT session_id FROM break_glass_active_at(@then))`)
		and(q.Status != "", then+` = @status`)
		and(q.Unreviewed, then+` IN ('expired', 'revoked') AND (reviewed_at IS NULL OR reviewed_at > @then)`)
	}
	and(q.Actor != "", `requester = @actor OR grantee = @actor`)
	and(q.IncidentRef != "", `lower(incident_ref) = lower(@incident)`)
	and(q.Scope != "", `scope = @scope`)
	and(q.ReviewOutcome != "", `review_outcome = @outcome`)
	and(q.ReviewOutcome != "" && !q.At.IsZero(), `reviewed_at <= @then`)
	and(q.Target != "" && q.At.IsZero(), `EXISTS (`+usesOfTarget+`)`)
	and(q.Target != "" && !q.At.IsZero(), `EXISTS (`+usesOfTarget+` AND u.at <= @then)`)
	and(!q.Since.IsZero(), `requested_at >= @since`)
	and(!q.Until.IsZero(), `requested_at < @until`)
	and(q.OnlyFor != "", `requester = @user OR grantee = @user OR scope = ANY (@scopes)`)
	for i, word := range strings.Fields(text.Searchable(q.Query)) {
		name := "word" + strconv.Itoa(i)
		args[name] = "%" + likeEscapes.Replace(word) + "%"
		and(true, `search LIKE @`+name)
	}
	if q.Cursor != "" {
		micros, id, _ := strings.Cut(q.Cursor, ".")
		at, err := strconv.ParseUint(micros, 10, 56)
		if _, ok := grant.SessionID(id); err != nil || !ok {
			return "", nil, ErrCursor
		}
		args["at"], args["id"] = time.UnixMicro(int64(at)), id
		and(true, `(requested_at, session_id) < (@at, @id)`)
	}
	return strings.Join(where, " AND "), args, nil
}
