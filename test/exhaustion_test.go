package test

import (
	"context"
	"fmt"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/dev/softkey"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/internal/identity/argon"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/test/harness"
)

func TestRefusalsPastAHundredAreOnlyCounted(t *testing.T) {
	w := start(t, options{Postgres: true})
	gate, admin := w.Serve(events.Gate), w.Admin(alice)
	access := admin.Granted()
	for range 130 {
		wantProblem(t, must(harness.Try("GET", gate.URL+"/v1/gate/global", question(access.Token), ""))(t).Err(), 403, "wrong_scope")
	}
	check(t, use(gate.URL, access.Token))
	must(admin.Revoke(t.Context(), access.SessionID, "done"))(t)
	// A gate that has not read the revocation yet records the use to find out. A watch ends once it has.
	wantProblem(t, must(harness.Try("GET", gate.URL+"/v1/watch", question(access.Token), ""))(t).Err(), 403, "grant_revoked")
	for range 19 {
		wantProblem(t, use(gate.URL, access.Token), 403, "grant_revoked")
	}
	equal(t, len(w.Uses()), 101)

	gate.Kill() // it stores the count as it stops, as it would within a minute
	w.Host("replay", "--session", access.SessionID).Want(t, 0, "wrong_scope    30 more", "grant_revoked  20 more")
	w.AwaitMetrics(w.URL, "projector_lag 0", "skipped_batches_total 0")
	w.Host("verify").Want(t, 0, "counted 50 more refusals", "tables agree")
}

func TestWatchRecordsOnlyForAProxy(t *testing.T) {
	w := start(t, options{Server: `trusted_proxies = ["127.0.0.2"]`})
	admin := w.Admin(alice)
	access := admin.Granted()
	must(admin.Revoke(t.Context(), access.SessionID, "done"))(t)
	wantProblem(t, must(harness.Try("GET", w.URL+"/v1/watch", question(access.Token), ""))(t).Err(), 403, "grant_revoked")
	equal(t, len(w.Uses()), 0)
}

var longPath = "/" + strings.Repeat("a", 15<<10)

// useUntilRefused makes uses of a little over 15 KiB each.
func useUntilRefused(t *testing.T, gate, token string) (allowed int, refusal error) {
	for ; allowed < 200; allowed++ {
		if err := use(gate, token, "X-Forwarded-Uri", longPath); err != nil {
			return allowed, err
		}
	}
	t.Fatal("no use was refused")
	return 0, nil
}

func TestGrantMayRecordOnlySoMuch(t *testing.T) {
	w := start(t, options{Postgres: true, Sections: "[gate]\nmax_recorded_per_grant = \"150KiB\""})
	admin, second := w.Admin(alice), w.Serve(events.Gate).URL
	greedy, other := admin.Granted(), admin.Granted()
	for _, gate := range []string{second, w.URL} {
		allowed, refusal := useUntilRefused(t, gate, greedy.Token)
		contains(t, wantProblem(t, refusal, 403, "record_limit", "150 KiB").RequestURL, greedy.SessionID)
		equal(t, allowed, 10)
	}
	check(t, w.Use(other.Token).Err())
	w.Await(w.Slack, greedy.SessionID, "has recorded 150 KiB")
	w.Await(w.Postmark, greedy.SessionID, "has recorded 150 KiB")
	w.AwaitMetrics(w.URL, "notices_owed 0", "skipped_events_total 0")
	equal(t, len(w.Postmark.Messages("has recorded")), 1)
	equal(t, len(w.Uses()), 21)
}

func TestGatesStopBeforeTheLogIsFull(t *testing.T) {
	t.Parallel()
	for name, embedded := range map[string]bool{"embedded": true, "outside": false} {
		t.Run(name, func(t *testing.T) {
			w := start(t, options{OwnNATS: embedded, NATS: `max_log_size = "1MiB"`})
			admin := w.Admin(alice)
			access := admin.Granted()
			w.AwaitMetrics(w.URL, "log_limit_bytes 1.048576e+06")
			w.Host("doctor").Want(t, 0, "of 1 MiB (")
			for range 53 {
				check(t, use(w.URL, access.Token, "X-Forwarded-Uri", longPath))
			}
			w.Await(w.Slack, "has used 8", "of the space for its log")
			w.Await(w.Postmark, "has used 8", "of the space for its log")
			w.Host("doctor").Want(t, 0, "at 90% uses and new grants are refused")

			allowed, refusal := useUntilRefused(t, w.URL, access.Token)
			wantProblem(t, refusal, 503, "unavailable", "is out of space")
			if allowed > 7 {
				t.Errorf("%d more uses were stored", allowed)
			}
			w.Await(w.Postmark, "run out of space for its log")
			wantProblem(t, errOf(admin.Start(t.Context(), ask)), 503, "unavailable", "is out of space")
			w.Host("doctor").Want(t, 1, "so uses and new grants are refused")
			must(admin.Revoke(t.Context(), access.SessionID, "done"))(t)
			wantProblem(t, w.Use(access.Token).Err(), 403, "grant_revoked")
		})
	}
}

func TestOneAddressCannotShutOthersOutOfAPasswordLogin(t *testing.T) {
	w := startAlone(t, options{Sections: passwordsOn + "[auth.emergency.rate_limit]\nmax_attempts = 1000\n" + strings.Replace(
		outageLogin(fmt.Sprintf("url = \"ldap://127.0.0.1:%d\"", harness.Port(t))+harness.DirectorySettings), outageHash, must(argon.New(t.Context(), password))(t).String(), 1)})
	must(w.User(alice, "key-admins").Enrolled().SetCredential(t.Context(), client.NewCredential{ActorID: "rescue", Password: password}))(t)
	awaitMethod(t, w, "ldap", "down")
	for _, path := range []string{login, "/auth/login"} {
		flooding, stop := context.WithTimeout(t.Context(), harness.Patience)
		var (
			flood   sync.WaitGroup
			refused atomic.Bool
		)
		for i := range 32 {
			flood.Go(func() {
				for wait.For(flooding, 50*time.Millisecond) {
					if w.With(fmt.Sprint(i), "X-Forwarded-For", "203.0.113.9").Login(path, "wrong").Status == 429 {
						refused.Store(true)
					}
				}
			})
		}
		eventually(t, func() error { return errIf(!refused.Load(), "the flood has not filled its places") })
		for range 3 {
			if err := w.With("rescue", "X-Forwarded-For", "198.51.100.7").Login(path, password).Err(); err != nil {
				t.Errorf("%s: %v", path, err)
			}
		}
		stop()
		flood.Wait()
	}
}

func TestOnePersonsCookiesTakeOnlyTheirOwnRoom(t *testing.T) {
	w := start(t, options{Manual: true})
	// A bucket as the first release made it, but with room for only about 300 entries.
	bucket := must(w.Conn().JS.CreateStream(t.Context(), jetstream.StreamConfig{
		Name: "KV_" + broker.SignIns.Name, Subjects: []string{"$KV." + broker.SignIns.Name + ".>"}, MaxMsgsPerSubject: 1, MaxBytes: 150 << 10, AllowRollup: true,
	}))(t)
	w.Serve(events.API)
	cookieOf := func(name string) (*harness.Person, error) {
		reply := w.User(name).Send("POST", "/auth/session", "")
		cookie, _, _ := strings.Cut(reply.Header.Get("Set-Cookie"), ";")
		return w.With(name, "Cookie", cookie), reply.Err()
	}
	bystander := must(cookieOf(alice))(t)
	var greedy []*harness.Person
	for range 400 {
		greedy = append(greedy, must(cookieOf(bob))(t))
	}
	must(bystander.Me(t.Context()))(t)
	equal(t, must(bucket.Info(t.Context()))(t).State.Msgs, 2+1+64) // each person has a tally too
	must(greedy[400-32].Me(t.Context()))(t)
	wantProblem(t, errOf(greedy[400-33].Me(t.Context())), 401, "unauthenticated")
	check(t, greedy[400-33].Logout(t.Context())) // it shares its place with the newest, which it must not end
	must(greedy[399].Me(t.Context()))(t)
	check(t, greedy[399].Logout(t.Context()))
	wantProblem(t, errOf(greedy[399].Me(t.Context())), 401, "unauthenticated")

	var full error
	for i := 0; i < 400 && full == nil; i++ {
		_, full = cookieOf(fmt.Sprint("person-", i))
	}
	wantProblem(t, full, 503, "unavailable", "store of sign-ins is full")
	must(bystander.Me(t.Context()))(t)
}

func TestAcceptedFollowUpIsNotSentAgainWhileNATSIsDown(t *testing.T) {
	w := start(t, options{})
	release := make(chan struct{})
	w.Postmark.FailNext(1, standin.Hold(release))
	must(w.User(alice).Enrol(t.Context(), softkey.New(w.Origin), "", w.Invite(alice)))(t)
	eventually(t, func() error { return errIf(w.Postmark.Calls() == 0, "the mail is not under way") })
	w.StopNATS()
	close(release)
	eventually(t, func() error {
		failures := regexp.MustCompile(`(not on record yet|will be tried again)","(channel":"|job":"notify )postmark`).FindAllString(w.Logs.String(), -1)
		return errIf(len(failures) == 0, "its mark has not failed yet")
	})
	w.StartNATS()
	w.AwaitMetrics(w.URL, "notices_owed 0")
	equal(t, w.Postmark.Calls(), 1)
}

func TestGuessesLeaveAWarningWithTheirAddress(t *testing.T) {
	t.Parallel()
	d := harness.StartDirectory(t)
	w := harness.Start(t, options{Sections: passwordsOn + "lockout_threshold = 2\n" + outageLogin(fmt.Sprintf(`url = "ldap://%s"`, d.Addr)+harness.DirectorySettings)})
	must(w.User(alice, "key-admins").Enrolled().SetCredential(t.Context(), client.NewCredential{ActorID: bob, Password: password}))(t)
	guess := func(path, name, address, event string) {
		t.Helper()
		wantProblem(t, w.With(name, "X-Forwarded-For", address).Login(path, "a wrong guess").Err(), 401, "unauthenticated")
		if !regexp.MustCompile(`"level":"WARN".*"event":"` + event + `","client_ip":"` + address).MatchString(w.Logs.String()) {
			t.Errorf("no %s from %s", event, address)
		}
	}
	guess(login, bob, "198.51.100.1", "auth.login.password.failed")
	guess(login, "hunter2-in-the-wrong-field", "198.51.100.2", "auth.login.password.failed")
	guess(login, bob, "198.51.100.3", "auth.login.password.lockout_triggered")
	guess(login, bob, "198.51.100.4", "auth.login.password.locked_out")
	awaitMethod(t, w, "ldap", "up")
	guess("/auth/login", "admin", "198.51.100.5", "auth.login.ldap.failed")
	d.Stop()
	awaitMethod(t, w, "ldap", "down")
	guess("/auth/login", "rescue", "198.51.100.6", "auth.login.break-glass.failed")
	lacks(t, w.Logs.String(), "hunter2", "a wrong guess")
}
