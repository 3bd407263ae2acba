package test

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/softkey"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/test/harness"
)

const allowExtension = "allow_extension = true\n"

func awaitExtension(t *testing.T, p *harness.Person, id string, statuses ...string) (s client.Session) {
	t.Helper()
	eventually(t, func() (err error) {
		s, err = p.Session(t.Context(), id)
		for _, status := range statuses {
			if err == nil && s.Extensions[len(s.Extensions)-1].Status == status {
				return nil
			}
		}
		return errors.Join(err, fmt.Errorf("got %+v", s.Extensions))
	})
	return s
}

func TestExtensionFromAlertToEvidence(t *testing.T) {
	r, ctx := startRelayed(t, options{Postgres: true, PagerDuty: true, Webhook: true, Alerts: `require = "all"`, Policy: allowExtension}), t.Context()
	id := r.SessionID
	alert := r.Await(r.Slack, id, "asks for", "Opens", harness.TargetName)
	r.open()
	equal(t, r.Await(r.Slack, id, "Reached "+harness.TargetName).Thread, alert.ID)
	check(t, use(r.World.URL, r.Token, "X-Forwarded-For", "203.0.113.9"))
	eventually(t, func() error {
		return errIf(len(must(r.admin.ExtensionOffer(ctx, id))(t).UsedFrom) < 2, "an address is missing")
	})

	wantProblem(t, errOf(r.admin.Extend(ctx, id, client.ExtensionRequest{Reason: "more time"})), 422, "invalid", "at least 20")
	wantProblem(t, errOf(r.admin.Extend(ctx, id, client.ExtensionRequest{Reason: ask.Reason, Minutes: 181})), 422, "invalid", "1 to 180")
	access := must(r.admin.Extend(ctx, id, harness.MoreTime))(t)
	equal(t, []any{access.Token, access.ExpiresAt.Sub(r.ExpiresAt)}, []any{"", 10 * time.Minute})
	for _, channel := range []*standin.Server{r.Slack, r.Postmark, r.PagerDuty} {
		equal(t, len(channel.Messages(id, "asks to extend their org access by 10 min", harness.MoreTime.Reason, "127.0.0.1, 203.0.113.9")), 1)
	}
	r.Await(r.Webhook, id, "asks to extend")
	r.Await(r.Slack, id, "Extended by 10 min")
	awaitIncidents(t, r.World, "", false, false)

	r.Postmark.Fail(standin.Answer(401, "{}"))
	wantProblem(t, errOf(r.admin.Extend(ctx, id, harness.MoreTime)), 503, "alert_not_delivered", "not extended, and still ends at")
	r.Postmark.Fail(nil)
	r.revoke()
	eventually(t, func() error {
		for _, incident := range r.PagerDuty.Incidents("") {
			if !incident.Resolved {
				return fmt.Errorf("%+v is open", incident)
			}
		}
		return nil
	})
	s := must(r.admin.Session(ctx, id))(t)
	equal(t, []any{s.Opens, *s.ExpiresAt}, []any{[]string{harness.TargetName}, access.ExpiresAt})
	eventually(t, r.TablesEqualLog)
	before := must(r.admin.List(ctx, client.Filter{At: s.Extensions[0].RequestedAt}))(t).Sessions[0]
	equal(t, []any{before.ExpiresAt.UTC(), len(before.Extensions), before.Extensions[0].Status}, []any{r.ExpiresAt, 1, "pending"})
	r.Host("replay", "--session", id).Want(t, 0, "Extension requested by "+alice, harness.MoreTime.Reason, "Extended by 10 min", "Extension denied")
	bundle := filepath.Join(t.TempDir(), "bundle")
	r.Host("evidence", "--out", bundle).Want(t, 0)
	contains(t, read(t, bundle+"/report.html"), "extended by 10 min", harness.MoreTime.Reason)
	contains(t, read(t, bundle+"/sessions.csv"), "granted: 10 min")
	for _, command := range [][]string{{"verify"}, {"rebuild"}, {"verify"}, {"verify", bundle}} {
		r.Host(command...).Want(t, 0)
	}
}

func TestOpenWorkOutlivesTheFirstExpiry(t *testing.T) {
	t.Parallel()
	r := newRelayed(t, harness.NewTarget(t, ""), options{Manual: true, Policy: allowExtension})
	r.Serve(events.API, events.Gate)
	r.admin = r.Admin(alice)
	r.Access = r.admin.Expiring(grant.ExtensionMargin + 2*harness.Leeway)
	r.Serve(events.Alerter, events.Granter)
	var notices harness.Logs
	config := must(pgx.ParseConfig(r.url()))(t)
	config.OnNotice = func(_ *pgconn.PgConn, n *pgconn.Notice) { fmt.Fprintln(&notices, n.Message) }
	conn := must(pgx.ConnectConfig(t.Context(), config))(t)
	defer conn.Close(t.Context())
	hears := func(words string) {
		eventually(t, func() error { return errors.Join(sql(conn, "SELECT 1"), notices.Has(words)()) })
	}
	check(t, sql(conn, "BEGIN; CREATE TABLE t AS SELECT 1"))
	front := guard(t, "middleware", r.World.URL, false, http.HandlerFunc(func(rw http.ResponseWriter, request *http.Request) {
		check(t, http.NewResponseController(rw).Flush())
		select {
		case <-request.Context().Done():
		case <-time.After(time.Until(r.ExpiresAt) + time.Second):
			fmt.Fprint(rw, "it was not cut")
		}
	}))
	long := must(http.NewRequestWithContext(t.Context(), http.MethodPost, front, nil))(t)
	long.Header.Set(client.TokenHeader, r.Token)
	response := must(http.DefaultClient.Do(long))(t) //nolint:bodyclose // below
	defer response.Body.Close()

	hears("the grant ends in under a minute")
	must(r.admin.Extend(t.Context(), r.SessionID, harness.MoreTime))(t)
	hears("the grant has been extended")
	equal(t, string(must(io.ReadAll(response.Body))(t)), "it was not cut")
	check(t, sql(conn, "COMMIT"))
	equal(t, valueOf(t, r.Direct(), "TABLE t"), "1")
}

func TestExtensionTakesAnOldPasskeyAndAFreshTouch(t *testing.T) {
	w, ctx := start(t, options{Policy: allowExtension}), t.Context()
	admin, colleague := w.Admin(alice), w.User(bob, "platform-admins", "security").Enrolled()
	id, other := admin.Granted().SessionID, admin.Granted().SessionID
	signed := func(key *softkey.Key) client.ExtensionRequest {
		bare, request := w.User(alice, "platform-admins"), harness.MoreTime
		challenge := wantProblem(t, errOf(bare.Extend(ctx, id, request)), 401, "step_up_required").StepUp
		request.StepUp = &client.StepUp{ID: challenge.ID, Assertion: must(key.Get(ctx, challenge.Options))(t)}
		return request
	}
	request := signed(admin.Key)
	longer := request
	longer.Minutes++
	wantProblem(t, errOf(admin.Extend(ctx, id, longer)), 401, "step_up_failed")
	wantProblem(t, errOf(admin.Extend(ctx, other, request)), 401, "step_up_failed")
	must(admin.Extend(ctx, id, request))(t)
	wantProblem(t, errOf(admin.Extend(ctx, id, request)), 409, "step_up_used")

	newer := softkey.New(w.Origin)
	must(admin.Enrol(ctx, newer, "phone", w.Invite(alice)))(t)
	wantProblem(t, errOf(admin.Extend(ctx, id, signed(newer))), 403, "forbidden", "enrolled before the request")

	must(colleague.Extend(ctx, id, harness.MoreTime))(t)
	w.Await(w.Postmark, bob+" asks to extend the org access of "+alice)
	must(admin.Revoke(ctx, id, "done"))(t)
	wantProblem(t, errOf(colleague.Review(ctx, id, "fine")), 403, "forbidden", "extend")
}

func TestExtensionRacesWithEachEnd(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		race            func(admin *harness.Person, id string) error
		extension, code string
	}{
		"a revoke":  {func(p *harness.Person, id string) error { return errOf(p.Revoke(t.Context(), id, "no")) }, "denied", "grant_revoked"},
		"a removal": {func(p *harness.Person, _ string) error { return p.RemovePerson(t.Context(), alice) }, "denied", "grant_revoked"},
		"a claim":   {func(p *harness.Person, id string) error { return errOf(p.Claim(t.Context(), id)) }, "granted", "token_invalid"},
	} {
		t.Run(name, func(t *testing.T) {
			w := start(t, options{Postgres: true, Policy: allowExtension})
			admin, release := w.User(alice, "platform-admins", "key-admins").Enrolled(), make(chan struct{})
			access := admin.Granted()
			w.Postmark.Fail(standin.Hold(release))
			held := admin.HoldExtension(access.SessionID)
			wantProblem(t, errOf(admin.Extend(t.Context(), access.SessionID, harness.MoreTime)), 409, "conflict", "another extension")
			check(t, c.race(admin, access.SessionID))
			close(release)
			equal(t, errOf(held.Answer()) == nil, c.extension == "granted")
			awaitExtension(t, admin, access.SessionID, c.extension)
			equal(t, client.Code(w.Use(access.Token).Err()), c.code)
		})
	}
}

// Each case stops the log after one more event, by leaving out the role or the receipt that would write the next.
func TestKilledBetweenAnyTwoEventsOfAnExtension(t *testing.T) {
	t.Parallel()
	for written := 1; written <= 3; written++ {
		for _, verdict := range []string{"granted", "denied"} {
			t.Run(fmt.Sprintf("after %d, %s", written, verdict), func(t *testing.T) {
				timeout := cmp.Or(map[string]string{"denied": shortTimeout}[verdict], `timeout = "30s"`)
				w := start(t, options{Manual: true, Alerts: timeout, Policy: allowExtension})
				first, granter := w.Spawn(events.API, events.Alerter), w.Spawn(events.Granter)
				admin := w.Admin(alice)
				access := admin.Granted()
				granter.Kill()
				for _, s := range []*standin.Server{w.Slack, w.Postmark}[written-1:] {
					s.Fail(standin.Hold(nil))
				}
				held := admin.HoldExtension(access.SessionID)
				var x client.Extension
				eventually(t, func() error {
					x = must(admin.Session(t.Context(), held.ID))(t).Extensions[0]
					return errIf(written > 1 && x.Alerts[written-2].DeliveredAt == nil || written > 2 && x.Alerts[0].DeliveredAt == nil, "got %+v", x.Alerts)
				})
				first.Kill()
				equal(t, errOf(held.Answer()) != nil, true)

				w.Slack.Fail(nil)
				w.Postmark.Fail(nil)
				eventually(t, func() error {
					return errIf(verdict == "denied" && time.Now().Before(x.AlertDeadline), "the deadline is ahead")
				})
				w.Spawn(events.Roles()...)
				equal(t, awaitExtension(t, admin, held.ID, verdict).ExpiresAt.Equal(access.ExpiresAt), verdict == "denied")
				check(t, w.Use(access.Token).Err())
			})
		}
	}
}

func TestExtensionThatLandsAfterTheCallerWasTurnedAwayIsWithdrawn(t *testing.T) {
	w := start(t, options{Manual: true, Alerts: shortTimeout, Policy: allowExtension})
	link := harness.NewLink(t, w.NATS().URL)
	w.ServeVia(link.Addr(), events.API)
	w.Serve(events.Alerter)
	granter, admin := w.Serve(events.Granter), w.Admin(alice)
	access := admin.Granted()
	granter.Kill()
	held := admin.HoldExtension(access.SessionID)
	mend := link.Cut()
	w.Serve(events.Granter)
	wantProblem(t, errOf(held.Answer()), 503, "unavailable", "not extended")
	mend()
	s := awaitExtension(t, admin, held.ID, "withdrawn", "denied")
	equal(t, []any{s.Status, *s.ExpiresAt}, []any{"active", access.ExpiresAt})
}

func TestExtensionThatIsStoredThoughItsAppendFailedIsWithdrawn(t *testing.T) {
	w := start(t, options{Manual: true, Policy: allowExtension})
	address, mend := harness.CutOnceSent(t, w.NATS().URL, "ExtensionRequested")
	w.ServeVia(address, events.API)
	w.Serve(events.Alerter, events.Granter)
	admin := w.Admin(alice)
	access := admin.Granted()
	wantProblem(t, errOf(admin.Extend(t.Context(), access.SessionID, harness.MoreTime)), 503, "unavailable")
	w.Await(w.Slack, "Extended by 10 min")
	mend()
	equal(t, *awaitExtension(t, admin, access.SessionID, "withdrawn").ExpiresAt, access.ExpiresAt)
}

func TestConsoleLeadsToExtendingAndJoining(t *testing.T) {
	web := harness.NewWebTarget(t, false)
	r := newRelayed(t, harness.NewTarget(t, ""), options{
		Manual: true, Postgres: true, Policy: allowExtension, Sections: web.Settings("admin", "http", `upstream = "http://127.0.0.1:9"`),
	})
	r.Serve(events.Roles()...)
	b := enrolledBrowser(t, r.World)
	b.Go(r.Origin + "/request")
	fillRequest(b)
	b.Paste("[name=ttl_minutes]", "4")
	b.Click("#request > button")
	r.Token = b.Text("#token-value")
	b.Sees("The grant ends in under five minutes")
	id := r.Token[3:29]
	r.open()
	r.User(alice).AwaitUses(id, 1)
	r.Await(r.Slack, id, "Reached")

	b.Go(r.Origin + "/request")
	b.Sees("to join it, with no new alert")
	b.Go(r.Origin + "/request?renews=" + id)
	b.Sees("A renewal does not keep your connections open", "extend that grant")
	b.Inspect("renew-warning")
	b.Go(r.Origin + "/sessions/" + id)
	b.Sees("This grant ends in under five minutes", "has been used from 127.0.0.1", "That joins the grant", "Open now: 1 connection to orders-db")
	b.Inspect("session-extend")
	b.Paste("#extend [name=reason]", harness.MoreTime.Reason)
	b.Click("#extend button")
	b.Sees("Extended. The token is the same", "It was extended by 30 min", "Extension requested by "+alice)
	b.Until(`document.querySelector("#ending").hidden`)
	b.Inspect("session-extended")
	b.Paste("#paste-token input", "password  "+r.Token+" ")
	b.Click("#paste-token button")
	b.Sees("Open admin", "You have access for 33 min")

	entered := must(harness.Try("POST", "http://"+web.Address()+"/.breakglass/enter",
		http.Header{"Origin": {r.Origin}, "Content-Type": {"application/x-www-form-urlencoded"}}, "token="+r.Token))(t)
	if cookie := must(http.ParseSetCookie(entered.Header.Get("Set-Cookie")))(t); cookie.MaxAge < 230*60 {
		t.Errorf("the cookie lasts %d s, and would not follow the next extension", cookie.MaxAge)
	}
}
