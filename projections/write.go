package projections

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
)

// A Position names the last message that the tables reflect.
type Position struct {
	Seq  uint64
	Hash string
}

// A Tx changes the tables and their position together.
type Tx struct {
	// Position starts as the stored one, and is stored again at the end.
	Position Position
	tx       pgx.Tx
}

// Update runs change in one transaction. It locks the position, so writers take turns.
func (s *Store) Update(ctx context.Context, change func(*Tx) error) error {
	if s.readOnly {
		return errReadOnly
	}
	return pgx.BeginFunc(ctx, s.pool, func(tx pgx.Tx) error {
		t := &Tx{tx: tx}
		// A writer that freezes must not keep the lock from the others.
		// Losing the last commits loses their position with them, and they are read again.
		if _, err := tx.Exec(ctx, `SET LOCAL idle_in_transaction_session_timeout = '15s'; SET LOCAL synchronous_commit = off`); err != nil {
			return err
		}
		if err := tx.QueryRow(ctx, `SELECT seq, hash FROM breakglass_position FOR UPDATE`).Scan(&t.Position.Seq, &t.Position.Hash); err != nil {
			return err
		}
		if err := change(t); err != nil {
			return err
		}
		_, err := tx.Exec(ctx, `UPDATE breakglass_position SET seq = $1, hash = $2`, t.Position.Seq, t.Position.Hash)
		return err
	})
}

var sessionColumns = strings.Fields(`session_id status requester grantee scope covers roles ttl_minutes
	reason incident_ref renews method client_ip requested_at alert_deadline alerts issued_at expires_at ended_at
	denied_reason revoked_by revoke_reason review_due_at reviewed_at reviewed_by review_notes review_within search last_seq ask_id approved_by
	opens extensions review_outcome`)

// sessionRow returns the values of sessionColumns.
func sessionRow(s grant.Session) []any {
	v := view.Session(s)
	return []any{
		v.SessionID, v.Status, key(v.Requester), key(v.Grantee), key(v.Scope), cleanAll(v.Covers), cleanAll(v.Roles), v.TTLMinutes,
		clean(v.Reason), clean(v.IncidentRef), optional(v.Renews), clean(v.Method), clean(v.ClientIP),
		v.RequestedAt, v.AlertDeadline, cleanAlerts(v.Alerts), v.IssuedAt, v.ExpiresAt, v.EndedAt,
		optional(v.DeniedReason), optional(v.RevokedBy), optional(v.RevokeReason),
		v.ReviewDueAt, v.ReviewedAt, optional(v.ReviewedBy), optional(v.ReviewNotes),
		s.ReviewWithin, text.Searchable(clean(v.IncidentRef + "\n" + v.Reason)), s.LastSeq, optional(v.AskID), optional(v.ApprovedBy),
		nullIfEmpty(cleanAll(v.Opens)), nullIfEmpty(cleanExtensions(v.Extensions)), optional(v.ReviewOutcome),
	}
}

func cleanAlerts(alerts []client.Alert) []client.Alert {
	cleaned := make([]client.Alert, len(alerts))
	for i, a := range alerts {
		cleaned[i] = client.Alert{Channel: clean(a.Channel), DeliveredAt: a.DeliveredAt, MessageID: clean(a.MessageID), Error: clean(a.Error)}
	}
	return cleaned
}

func cleanExtensions(extensions []client.Extension) (cleaned []client.Extension) {
	for _, x := range extensions {
		x.Requester, x.Reason, x.DeniedReason = clean(x.Requester), clean(x.Reason), clean(x.DeniedReason)
		x.Method, x.ClientIP, x.Alerts = clean(x.Method), clean(x.ClientIP), cleanAlerts(x.Alerts)
		cleaned = append(cleaned, x)
	}
	return cleaned
}

// nullIfEmpty keeps a row equal to the one that an older projector, which lacks the column, would write.
func nullIfEmpty[T any](list []T) *[]T {
	if len(list) == 0 {
		return nil
	}
	return &list
}

var upsertSession = upsert(sessionsTable, sessionColumns)

// upsert is keyed by the first column. A copy of the projector whose ledger is behind must not take a row back in time.
func upsert(table string, columns []string) string {
	var values, updates []string
	for i, column := range columns {
		values, updates = append(values, fmt.Sprintf("$%d", i+1)), append(updates, column+" = excluded."+column)
	}
	return fmt.Sprintf(`INSERT INTO %s AS s (%s) VALUES (%s)
		ON CONFLICT (%s) DO UPDATE SET %s WHERE s.last_seq < excluded.last_seq`,
		table, strings.Join(columns, ", "), strings.Join(values, ", "), columns[0], strings.Join(updates[1:], ", "))
}

// PutSessions writes each session's row.
func (t *Tx) PutSessions(ctx context.Context, sessions []grant.Session) error {
	var batch pgx.Batch
	for _, s := range sessions {
		batch.Queue(upsertSession, sessionRow(s)...)
	}
	if slices.ContainsFunc(sessions, func(s grant.Session) bool { return s.Renews != "" }) {
		batch.Queue(linkRenewals)
	}
	return t.tx.SendBatch(ctx, &batch).Close()
}
