package test

import (
	"fmt"
	"testing"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/harness"
)

func TestBehindPgBouncer(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"session", "transaction"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			direct := harness.Database(t)
			w := harness.Start(t, options{Manual: true, PostgresURL: harness.Pooler(t, direct, mode)})
			w.Serve(events.Roles()...)
			w.Serve(events.Projector) // it migrates at the same time
			admin, db := w.Admin(alice), harness.Connect(t, direct)
			for i := range 3 {
				access := admin.Granted()
				check(t, w.Use(access.Token).Err())
				admin.AwaitUses(access.SessionID, 1)
				equal(t, len(must(admin.List(t.Context(), client.Filter{Status: "active", Query: "database"}))(t).Sessions), i+1)
				w.Host("rebuild").Want(t, 0)
			}
			w.Host("verify").Want(t, 0, "tables agree")
			w.Host("doctor").Want(t, 0, "the tables are at")
			lacks(t, w.Logs.String(), "prepared statement")
			check(t, db.QueryRow(t.Context(), `SELECT WHERE NOT EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory'
				AND database = (SELECT oid FROM pg_database WHERE datname = current_database()))`).Scan())
		})
	}
}

func TestListThatIsFarBehindSaysSo(t *testing.T) {
	w, ctx := start(t, options{Manual: true, Postgres: true}), t.Context()
	w.Serve(events.API)
	admin := w.Admin(alice)
	w.Host("rebuild").Want(t, 0)
	equal(t, must(admin.List(ctx, client.Filter{}))(t).Caveat, "")
	access := admin.Expiring(30 * time.Second) // half a minute ago
	list := must(admin.List(ctx, client.Filter{}))(t)
	equal(t, len(list.Sessions), 0)
	contains(t, list.Caveat, "behind the event log")
	for _, page := range []string{"/sessions", "/reviews", "/sessions/" + access.SessionID} {
		body := admin.Send("GET", page, "").Body
		contains(t, body, "behind the event log")
		lacks(t, body, "no sessions yet", "No gate has seen")
	}
	w.Host("rebuild").Want(t, 0)
	equal(t, must(admin.List(ctx, client.Filter{}))(t).Caveat, "")
}

func TestTablesInAnotherSchema(t *testing.T) {
	w, ctx := start(t, options{Manual: true, Postgres: true}), t.Context()
	root, owner := w.Superuser(), w.SQL().Config().User
	must(root.Exec(ctx, fmt.Sprintf(`DO $$ BEGIN CREATE ROLE breakglass_reader; EXCEPTION WHEN duplicate_object OR unique_violation THEN NULL; END $$;
		CREATE SCHEMA "Glass"; GRANT USAGE ON SCHEMA "Glass" TO %s; ALTER ROLE %[1]s SET search_path = "Glass"`, owner)))(t)
	w.Serve(events.API, events.Alerter, events.Granter)
	admin := w.Admin(alice)
	w.Host("doctor").Want(t, 1, "may not create tables in the schema Glass")

	must(root.Exec(ctx, `ALTER SCHEMA "Glass" OWNER TO `+owner))(t)
	w.Serve(events.Projector)
	admin.Granted()
	eventually(t, w.TablesEqualLog)
	lacks(t, w.Host("doctor").Want(t, 0).Stdout, "GRANT USAGE")
	must(root.Exec(ctx, `REVOKE USAGE ON SCHEMA "Glass" FROM breakglass_reader;
		CREATE FUNCTION "Glass".break_glass_active_at(date) RETURNS int RETURN 1; DROP TABLE "Glass".breakglass_gate_heads`))(t)
	w.Host("rebuild").Want(t, 0) // which repeats the migrations, beside someone's own function of that name
	must(root.Exec(ctx, `SET ROLE breakglass_reader`))(t)
	check(t, root.QueryRow(ctx, `SELECT FROM "Glass".break_glass_active_at(now()) JOIN "Glass".rbac_break_glass_sessions USING (session_id)`).Scan())
	must(root.Exec(ctx, `RESET ROLE; REVOKE USAGE ON SCHEMA "Glass" FROM breakglass_reader`))(t)
	w.Host("doctor").Want(t, 0, `GRANT USAGE ON SCHEMA "Glass" TO breakglass_reader`)
}
