package test

import (
	"fmt"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/internal/view/summary"
	"github.com/breakglass/breakglass/test/harness"
)

func summaryWords(s client.Summary) string {
	var words []string
	for _, l := range slices.Concat(s.Changes, s.Flags, s.Reads) {
		words = append(words, summary.Words(l))
	}
	for _, c := range s.Commands {
		words = append(words, "ran "+c.Text)
	}
	return strings.Join(words, "\n")
}

// awaitSummary waits for the last results, which reach the log a moment after the client has them.
func awaitSummary(t *testing.T, p *harness.Person, id string, want ...string) {
	t.Helper()
	eventually(t, func() error {
		words := summaryWords(must(p.Summary(t.Context(), id, client.WithoutCommands))(t))
		return errIf(slices.ContainsFunc(want, func(line string) bool { return !strings.Contains(words, line) }), "got %s", words)
	})
}

func TestSummarySaysWhatLasted(t *testing.T) {
	t.Parallel()
	for name, o := range map[string]options{"from the tables": {Postgres: true}, "from the log": {}} {
		t.Run(name, func(t *testing.T) {
			r := startRelayed(t, o)
			check(t, sql(r.Direct(), `CREATE TABLE orders AS SELECT generate_series(1, 640) AS id, 'stuck' AS status; CREATE TABLE "<b>@channel</b>" ();
				GRANT ALL ON ALL TABLES IN SCHEMA public TO PUBLIC`))
			conn := r.open()
			for _, statement := range []string{
				"SELECT relname FROM pg_catalog.pg_class", "SELECT * FROM orders WHERE id < 6", "BEGIN", "UPDATE orders SET status = 'private'", "ROLLBACK",
				"UPDATE orders SET status = 'private' WHERE id <= 3", "DELETE FROM orders WHERE id = 4", `INSERT INTO "<b>@channel</b>" DEFAULT VALUES`,
				"ALTER ROLE CURRENT_USER PASSWORD 'private'; ROLLBACK", "BEGIN", "DELETE FROM orders WHERE id = 5",
			} {
				check(t, sql(conn, statement))
			}
			ops := r.User(bob, "security")
			awaitSummary(t, ops, r.SessionID, "outcome unknown: 1 row deleted")
			equal(t, len(must(ops.Summary(t.Context(), r.SessionID, client.WithCommands))(t).Open), 1)
			must(ops.Revoke(t.Context(), r.SessionID, "not expected"))(t)

			const orders = "orders: 3 rows updated and 1 row deleted; rolled back: 640 rows updated with no WHERE and 1 row deleted"
			awaitSummary(t, ops, r.SessionID, orders, "orders: 5 rows returned", "No WHERE", "Removed from the recording", "Cut off – "+bob)
			closing := r.Await(r.Slack, "Revoked by "+bob, "Changed", "orders: 3 rows updated and 1 row deleted", "No WHERE", "Cut off").Text
			lacks(t, closing, "private")
			page := ops.Send("GET", "/sessions/"+r.SessionID, "").Body
			contains(t, page, orders, "cut off by "+bob, "&lt;b&gt;@channel", ">Transaction<")
			lacks(t, page, "private", "<b>@channel")
			equal(t, slices.Contains(r.Types(r.SessionID), "RecordingRead"), false)
		})
	}
}

func TestCommandsInASummaryAreAReading(t *testing.T) {
	f, ctx := startFleet(t, options{Postgres: true}), t.Context()
	f.run("ssh", "", f.remote(), "echo private-argument").Want(t, 0)
	shell := f.begin("-tt", f.remote(), "env PS1='web$ ' bash --norc")
	shell.Shows("web$ ")
	shell.Type("echo typed-$((6 * 7))", "typed-42")
	shell.Type("exit")
	shell.Result().Want(t, 0)
	file := f.host.Path("app.conf")
	f.run("sftp", fmt.Sprintf("put %s %s\n", harness.File(t, "debug = true"), file), "-o", "BatchMode=no", "-b", "-", f.remote()).Want(t, 0)
	awaitSummary(t, f.admin, f.SessionID, file+": written, 12 bytes")
	f.revoke()
	readings := func() (n int) {
		for _, e := range f.Events(events.SessionSubject(f.SessionID)) {
			if read, _ := e.Data.(events.RecordingRead); read.OnlyCommands {
				n++
			}
		}
		return n
	}

	responder := f.User("responder", "incident-responders")
	lacks(t, fmt.Sprint(must(responder.Summary(ctx, f.SessionID, client.WithCommands))(t), must(responder.Incident(ctx, "inc-7", client.WithCommands))(t),
		responder.Send("GET", "/sessions/"+f.SessionID, "").Body, f.Await(f.Slack, "Revoked by").Text), "private-argument", "typed-")
	equal(t, readings(), 0)

	b := harness.NewBrowser(t).As(bob, "security")
	b.Go(f.Origin + "/sessions/" + f.SessionID)
	contains(t, b.Text("#commands"), "echo private-argument", "web$ echo typed-$((6 * 7))")
	lacks(t, b.Text("#commands"), "typed-42")
	equal(t, readings(), 1)
	b.Inspect("session-summary")
	b.Click("#commands a[href*='?at=']")
	b.Sees("Transcript", "typed-42")
}

func TestIncidentHasOnePageAndOneReview(t *testing.T) {
	r, ctx := startRelayed(t, options{Postgres: true, PagerDuty: true, Webhook: true, Alerts: `require = "all"`}), t.Context()
	const ref = "https://status.example.com/INC 9?a=1"
	reviewer, grant := r.User("reviewer@example.com", "security", "platform-admins").Enrolled(), func(p *harness.Person, ref string) client.Access {
		return must(p.Start(ctx, client.Request{Reason: ask.Reason, IncidentRef: ref}))(t)
	}
	first, second, own := grant(r.admin, ref), grant(r.Admin(bob), strings.ToLower(ref)), grant(reviewer, ref)
	check(t, sql(r.Connect(first.Token), "CREATE TABLE t AS SELECT 1 AS id"))
	check(t, sql(r.Connect(second.Token), "INSERT INTO t VALUES (2), (3)"))
	awaitSummary(t, reviewer, second.SessionID, "t: 2 rows inserted")
	must(r.admin.Revoke(ctx, first.SessionID, "done"))(t)
	wantProblem(t, errOf(r.User("anyone").Incident(ctx, ref, client.WithCommands)), 404, "not_found")
	equal(t, len(must(reviewer.RevokeIncident(ctx, ref, "the incident is over"))(t)), 2)
	equal(t, must(reviewer.Session(ctx, r.SessionID))(t).Status, "active")

	concern := client.Judgement{Notes: "nothing explains the new table", Outcome: client.ReviewConcern}
	for want, ids := range map[string][]string{"neither its requester": {first.SessionID, own.SessionID}, "not a session of this incident": {first.SessionID, r.SessionID}, "must name": nil} {
		contains(t, fmt.Sprint(errOf(reviewer.JudgeIncident(ctx, ref, client.IncidentJudgement{Judgement: concern, SessionIDs: ids}))), want)
	}
	wantProblem(t, errOf(reviewer.Judge(ctx, first.SessionID, client.Judgement{Notes: "x", Outcome: "bad"})), 422, "invalid", "ok or concern")

	eventually(t, r.TablesEqualLog)
	b := harness.NewBrowser(t).As("reviewer@example.com", "security")
	eventually(t, func() error { // the queue leaves out a summary that is slow
		b.Go(r.Origin + "/reviews")
		return errIf(!strings.Contains(b.Text("main"), "t: table created and 2 rows inserted"), "the queue has no summary")
	})
	b.Sees("3 sessions", "finished by the grantee", "cut off by reviewer@example.com")
	b.Inspect("reviews-by-incident")
	b.Click(".rows a")
	b.Sees("because you requested, held or extended it")
	b.Paste("[name=review_outcome]", client.ReviewConcern)
	b.Paste("[name=review_notes]", concern.Notes)
	b.Inspect("incident")
	b.Click("#review button")
	b.Sees("Your review is recorded")
	equal(t, b.Eval("location.pathname"), "/incidents/"+url.PathEscape(ref))

	for _, channel := range []*standin.Server{r.Slack, r.Postmark, r.PagerDuty, r.Webhook} {
		r.Await(channel, "has a concern", concern.Notes)
	}
	r.AwaitMetrics(r.World.URL, "notices_owed 0")
	equal(t, len(r.Postmark.Messages("has a concern")), 1)
	harness.Finish(t, commandAs(t, r.World, reviewer, "incident", ref)).Want(t, 0, "finished by the grantee", "concern", "t: table created and 2 rows inserted")
	harness.Finish(t, commandAs(t, r.World, reviewer, "review", "--incident", ref, "--notes", "x")).Want(t, 1, "you requested, held or extended it", "no session")
	harness.Finish(t, commandAs(t, r.World, r.User("other", "security"), "review", "--incident", ref, "--notes", "x")).Want(t, 0, "Reviewed "+own.SessionID)
	eventually(t, r.TablesEqualLog)
	for f, want := range map[client.Filter]int{{ReviewOutcome: "concern"}: 2, {ReviewOutcome: "ok"}: 1, {Target: harness.TargetName}: 2, {Target: "other"}: 0} {
		equal(t, len(must(reviewer.List(ctx, f))(t).Sessions), want)
	}
	equal(t, valueOf(t, r.SQL(), "SELECT count(*) FROM rbac_break_glass_sessions WHERE ended_by_holder"), "2")

	bundle := filepath.Join(t.TempDir(), "bundle")
	r.Host("evidence", "--incident", strings.ToUpper(ref), "--out", bundle).Want(t, 0, "3 sessions")
	contains(t, read(t, bundle+"/report.html"), "the reviewer has a concern", "cut off by reviewer@example.com", "t: 2 rows inserted")
	contains(t, read(t, bundle+"/sessions.csv"), "concern,false", "t: table created")
	r.Host("evidence", "--incident", "INC-0", "--out", bundle+"2").Want(t, 1, "no session of the incident")
	for _, command := range [][]string{{"verify", bundle}, {"rebuild"}, {"verify"}} {
		r.Host(command...).Want(t, 0)
	}
}

// Each count is one session's, in an installation of its own. Half of the uses are writes, to 50 tables.
func BenchmarkSummary(b *testing.B) {
	for name, o := range map[string]options{"tables": {Postgres: true}, "log": {}} {
		measure := func(uses int) (took, peak float64) {
			o.Unchecked, o.Manual, o.OwnNATS = true, true, true
			w := harness.Start(b, o)
			service := w.Spawn(events.Roles()...)
			admin := w.Admin(alice)
			id := admin.Granted().SessionID
			for n := 0; n < uses; n += 100 {
				subject, batch := events.GateSubject("bench", fmt.Sprint(n)), events.GrantUsed{} // Forge reads a whole subject
				for i := range 100 {
					path := fmt.Sprintf([]string{"SELECT a, b FROM t%d WHERE id = $1", "UPDATE t%d SET a = $1 WHERE id = $2"}[i%2], i/2)
					batch.Uses = append(batch.Uses, events.Use{Session: id, Token: 1, At: events.Now(), Target: "db", Class: events.ClassStatement, Path: path, Write: i%2 == 1})
				}
				seq, results := w.Forge(events.Gate, events.Event{Subject: subject, Data: batch}), events.GrantUsed{}
				for i := range batch.Uses {
					results.Results = append(results.Results, events.UseResult{Session: id, Seq: seq, Index: i, Result: "UPDATE 1", Status: events.ResultOK, Transaction: events.Committed})
				}
				w.Forge(events.Gate, events.Event{Subject: subject, Data: results})
			}
			w.AwaitMetrics(w.URL, "notices_owed 0")
			if o.Postgres {
				w.AwaitMetrics(w.URL, "projector_lag 0")
			}
			service.Kill()
			service = w.Spawn(events.API) // so that its peak is not the projector's
			defer service.Kill()
			took = medianOf(5, func() {
				equal(b, must(admin.Summary(b.Context(), id, client.WithCommands))(b).Tally.Classes[0].Allowed, uses)
			}).Seconds()
			return took, memory(b, service.Cmd.Process, "VmHWM")
		}
		shortTime, shortPeak := measure(10_000)
		longTime, longPeak := measure(100_000)
		report(b, name+"-100k/10k", longTime, shortTime)
		report(b, name+"-memory-100k/10k", longPeak, shortPeak)
	}
}
