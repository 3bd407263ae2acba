package postgres

import (
	"context"
	"fmt"

	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

// The second query finds a role by its name in pg_roles, since most servers lack one or both.
const inspection = `
	SELECT count(*), min(oid::regclass::text) FROM pg_catalog.pg_class WHERE relrowsecurity AND pg_catalog.row_security_active(oid);
	SELECT (current_setting('is_superuser') = 'on' AND current_setting('superuser_reserved_connections') <> '0') OR EXISTS (
		SELECT FROM pg_catalog.pg_roles WHERE pg_catalog.pg_has_role(oid, 'USAGE') AND (
			(rolname = 'pg_use_reserved_connections' AND current_setting('reserved_connections', true) <> '0') OR
			(rolname = 'rds_reserved' AND current_setting('rds.rds_reserved_connections', true) <> '0')))`

// Inspect implements [relay.Inspector].
func (c *Config) Inspect(ctx context.Context) (concerns []relay.Concern, err error) {
	conn, err := c.connect(ctx, c.defaultDatabase(), map[string]string{"application_name": "breakglass:check"})
	if err != nil {
		return nil, err
	}
	defer conn.Close(ctx)
	results, err := conn.Exec(ctx, inspection).ReadAll()
	if err != nil {
		return nil, explain(err)
	}
	if len(results) != 2 || len(results[0].Rows) != 1 || len(results[1].Rows) != 1 {
		return nil, fmt.Errorf("%w: it does not answer as Postgres does", sqlrecord.ErrRefused)
	}
	role, filtered, hasSlot := c.parsed.User, results[0].Rows[0], string(results[1].Rows[0][0]) == "t"
	if string(filtered[0]) != "0" {
		concerns = append(concerns, relay.Concern{
			Detail: fmt.Sprintf("row-level security hides rows from %s with no error, so tables may look empty (%s of them, such as %s)",
				role, filtered[0], text.Line(string(filtered[1]), 130)),
			Remedy: "give the role BYPASSRLS, or add a policy for it",
		})
	}
	if !hasSlot {
		concerns = append(concerns, relay.Concern{
			Detail: "no connection is reserved for " + role + ", so a grant would not open this server while it is full",
			Remedy: "from Postgres 16, set reserved_connections and grant the role pg_use_reserved_connections; before that, give other roles a CONNECTION LIMIT",
		})
	}
	return concerns, nil
}
