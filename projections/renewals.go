package projections

import (
	"context"

	"github.com/jackc/pgx/v5"
)

// renewed_by follows from other rows, so Postgres derives it. That also fills in what an older projector left empty.

// renewals selects each session that has been renewed, with the newest grant that renews it.
const renewals = `(SELECT renews, grantee, max(session_id) AS newest FROM rbac_break_glass_sessions
	WHERE renews IS NOT NULL AND issued_at IS NOT NULL GROUP BY renews, grantee) r`

const linkRenewals = `UPDATE rbac_break_glass_sessions s SET renewed_by = r.newest FROM ` + renewals + `
	WHERE s.session_id = r.renews AND s.grantee = r.grantee AND s.renewed_by IS DISTINCT FROM r.newest`

// compareRenewals reports a link to anything but a grant that renews the session. The rest of each row is compared with the log.
func (c *Comparison) compareRenewals(ctx context.Context, report func(string, ...any)) error {
	rows, _ := c.tx.Query(ctx, `SELECT id FROM `+absentColumns+`, LATERAL (SELECT session_id AS id, grantee, renewed_by AS link FROM `+sessionsTable+`) s
		WHERE link IS NOT NULL AND NOT EXISTS (SELECT FROM `+sessionsTable+` r
			WHERE r.session_id = link AND r.renews = id AND r.grantee = s.grantee AND r.issued_at IS NOT NULL) ORDER BY 1`)
	wrong, err := pgx.CollectRows(rows, pgx.RowTo[string])
	for _, id := range wrong {
		report("%s differs from the log for %s, in renewed_by", sessionsTable, id)
	}
	return err
}
