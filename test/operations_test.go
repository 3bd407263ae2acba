package test

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/softkey"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/test/harness"
)

func TestAlerterThatDiesInMidDeliveryIsReplaced(t *testing.T) {
	t.Parallel()
	for name, signal := range map[string]syscall.Signal{"killed": syscall.SIGKILL, "frozen": syscall.SIGSTOP} {
		t.Run(name, func(t *testing.T) {
			w := start(t, options{Manual: true})
			w.Serve(events.API, events.Granter)
			first := w.Spawn(events.Alerter)
			w.Serve(events.Alerter)
			admin := w.Admin(alice)
			w.Await(w.Slack, admin.Granted().SessionID, "Granted")
			equal(t, []int{w.Slack.Calls(), w.Postmark.Calls()}, []int{3, 2}) // the passkey, the alert, and its follow-up

			w.Postmark.FailNext(1, standin.Hold(nil))
			held := admin.Hold(ask)
			eventually(t, func() error { return errIf(w.Postmark.Calls() < 3, "the mail is not under way") })
			check(t, first.Cmd.Process.Signal(signal))
			must(held.Answer())(t)
		})
	}
}

func TestDeadChannelIsReportedOnTheOther(t *testing.T) {
	w := start(t, options{Alerts: `check_interval = "50ms"`})
	w.AwaitMetrics(w.URL, `channel_up{channel="slack"} 1`, `channel_up{channel="postmark"} 1`)
	equal(t, w.Slack.Calls()+w.Postmark.Calls(), 0)
	admin := w.Admin(alice)

	w.Slack.FailChecks(standin.Answer(200, `{"ok":true,"user_id":"U1","channel":{"is_member":false}}`))
	w.Await(w.Postmark, "cannot alert through slack", "invite it")
	w.AwaitMetrics(w.URL, `channel_up{channel="slack"} 0`)
	w.Slack.FailChecks(nil)
	w.Await(w.Postmark, "through slack again")
	equal(t, len(w.Postmark.Messages("cannot alert")), 1)

	w.Postmark.FailChecks(standin.Answer(200, `{"ID":1,"DeliveryType":"Sandbox"}`))
	w.Await(w.Slack, "cannot alert through postmark", "sandbox")
	wantProblem(t, errOf(admin.Start(t.Context(), ask)), 503, "alert_not_delivered", "sandbox")
}

func TestDoctor(t *testing.T) {
	w := start(t, options{Postgres: true, Sections: emergencyAccounts("")})
	eventually(t, w.TablesEqualLog)
	w.Host("doctor").Want(t, 1, "nobody who is known to be eligible", "breakglass invite emergency:root", "emergency:office is in no eligible group", "doctor --send")
	w.Admin(alice)
	before := w.Slack.Calls() + w.Postmark.Calls()
	w.Host("doctor").Want(t, 0, "safe settings", "agrees with NATS", "agrees with Postgres", "would accept an alert", "1 account can get a grant")
	equal(t, w.Slack.Calls()+w.Postmark.Calls(), before)

	w.Postmark.FailNext(1, standin.Answer(422, `{"ErrorCode":400,"Message":"the sender is not confirmed"}`))
	w.Host("doctor", "--send").Want(t, 1, "the sender is not confirmed → check [alerts.postmark]", "none has passed")
	w.AwaitMetrics(w.URL, "last_test_alert_timestamp_seconds 0")
	w.Host("doctor", "--send").Want(t, 0, "one passed on")
	w.Await(w.Postmark, "TEST of the break-glass alerts")
	eventually(t, func() error {
		return errIf(strings.Contains(w.Scrape(w.URL), "last_test_alert_timestamp_seconds 0\n"), "no test is on record")
	})

	const noAdmins = "put a group in policy.admins"
	lacks(t, w.Host("doctor").Stdout, noAdmins)
	without := w.ConfigFile() + ".changed"
	check(t, os.WriteFile(without, []byte(strings.Replace(read(t, w.ConfigFile()), `admins = ["key-admins"]`, "", 1)), 0o600))
	run(t, "doctor", "--config", without).Want(t, 0, noAdmins)

	check(t, os.Remove(w.KeysDir().KeyPath(events.Gate)))
	w.StopNATS()
	w.Host("doctor", "--json").Want(t, 1, `"check": "log"`, "gate.key", `"remedy"`)
}

func TestUnsafeStreamStopsTheStart(t *testing.T) {
	w := start(t, options{Manual: true, Unchecked: true})
	for want, change := range map[string]func(*jetstream.StreamConfig){
		"retention limit": func(c *jetstream.StreamConfig) { c.MaxAge = time.Hour },
		"in memory":       func(c *jetstream.StreamConfig) { c.Storage = jetstream.MemoryStorage },
		"deny_delete":     func(c *jetstream.StreamConfig) { c.DenyDelete = false },
		"allow_direct":    func(c *jetstream.StreamConfig) { c.AllowDirect = true },
		"persist_mode":    func(c *jetstream.StreamConfig) { c.PersistMode = jetstream.AsyncPersistMode },
	} {
		config := jetstream.StreamConfig{Name: events.Stream, Subjects: []string{string(events.Everything)}, DenyDelete: true, DenyPurge: true}
		change(&config)
		must(w.Conn().JS.CreateStream(t.Context(), config))(t)
		w.Host("serve").Want(t, 2, want)
		check(t, w.Conn().JS.DeleteStream(t.Context(), events.Stream))
	}
}

func TestSIGTERMLetsHeldRequestsFinish(t *testing.T) {
	t.Parallel()
	for name, layout := range map[string][][]events.Role{"together": {events.Roles()}, "apart": {{events.API}, {events.Alerter}, {events.Granter}}} {
		t.Run(name, func(t *testing.T) {
			w := start(t, options{Manual: true, OwnNATS: len(layout) == 1})
			var processes []*harness.Process
			for _, roles := range layout {
				processes = append(processes, w.Spawn(roles...))
			}
			admin, release := w.Admin(alice), make(chan struct{})
			w.Slack.Fail(standin.Hold(release))
			held := admin.Hold(ask)
			w.Await(w.Postmark, held.ID)
			for _, p := range processes {
				check(t, p.Ready())
				check(t, p.Cmd.Process.Signal(syscall.SIGTERM))
				eventually(t, func() error { return errIf(p.Ready() == nil, "it still takes requests") })
			}
			close(release)
			must(held.Answer())(t)
			for _, p := range processes {
				check(t, p.Cmd.Wait())
			}
		})
	}
}

func TestFullDiskGivesRefusalsAndNoDamage(t *testing.T) {
	w := startAlone(t, options{Manual: true, OwnNATS: true})
	// No file may grow past a limit, which fails a write part of the way through, as a full disk does.
	limited := exec.Command("sh", "-c", `ulimit -f 400 && exec "$@"`, "sh", harness.Binary(t), "serve", "--config", w.ConfigFile())
	limited.Stderr = w.Logs
	check(t, limited.Start())
	stop := func() { _ = limited.Process.Kill(); _ = limited.Wait() }
	t.Cleanup(stop)
	eventually(t, (&harness.Process{URL: w.URL}).Ready)
	admin := w.Admin(alice)
	access, answered := admin.Granted(), 0
	for answered < 5000 && use(w.URL, access.Token) == nil {
		answered++
	}
	wantProblem(t, use(w.URL, access.Token), 503, "unavailable")
	wantProblem(t, errOf(admin.Start(t.Context(), ask)), 503, "unavailable", "cannot store events")
	wantProblem(t, errOf(admin.Revoke(t.Context(), access.SessionID, "done")), 503, "unavailable", "cannot store events")
	stop()

	w.Spawn(events.Roles()...)
	check(t, use(w.URL, access.Token))
	if recorded := len(w.Uses()); answered < 100 || recorded <= answered {
		t.Fatalf("%d uses were answered, and %d are in the log", answered+1, recorded)
	}
}

func TestBackupAndRestore(t *testing.T) {
	w, ctx := start(t, options{Manual: true, OwnNATS: true, Postgres: true, Sections: "[auth.passwords]\nenabled = true"}), t.Context()
	first := w.Spawn(events.Roles()...)
	admin, cookie := w.User(alice, "platform-admins", "key-admins").Enrolled(), w.With(bob)
	must(admin.SetCredential(ctx, client.NewCredential{ActorID: bob, Password: password}))(t)
	check(t, cookie.Login(login, password).Err())
	access, invite, path := admin.Granted(), w.Invite(bob), filepath.Join(t.TempDir(), "backup.gz")
	w.Host("backup", "--out", path).Want(t, 0, "Saved")
	w.Host("export", "--out", path).Want(t, 1, "--force")
	w.Host("backup", "--out", path, "--force").Want(t, 0, "Saved")
	must(admin.Revoke(ctx, access.SessionID, "after the backup"))(t)
	lateCheckpoint := harness.File(t, w.Await(w.Postmark, access.SessionID, "closing summary").Text)
	eventually(t, w.TablesEqualLog)
	w.Host("restore", path).Want(t, 1, "never overwrites")

	w.Leave()
	first.Kill()
	check(t, os.RemoveAll(filepath.Join(w.Dir, "data")))
	whole := read(t, path)
	w.Host("restore", harness.File(t, whole[:len(whole)-20])).Want(t, 1, "cut off")
	w.Host("restore", w.ConfigFile()).Want(t, 1, "not a backup")
	harness.Start(t, options{Manual: true, OwnNATS: true}).Host("restore", path).Want(t, 1, "installation")
	w.Host("restore", path).Want(t, 0, "Restored")
	w.Host("restore", path).Want(t, 1, "never overwrites")

	w.Spawn(events.Roles()...)
	wantProblem(t, w.Use(access.Token).Err(), 403, "grant_revoked")
	wantProblem(t, errOf(cookie.Me(ctx)), 401, "unauthenticated")
	wantProblem(t, errOf(w.User(bob).Enrol(ctx, softkey.New(w.Origin), "", invite)), 403, "forbidden", "withdrawn")
	for _, s := range []*standin.Server{w.Slack, w.Postmark} {
		w.Await(s, "restored from a backup", alice+`: passkey "laptop"`, bob+": password")
	}
	lacks(t, w.Await(w.Slack, access.SessionID, "Revoked by host", "later uses are unknown").Text, "never")
	check(t, cookie.Login(login, password).Err())
	admin.Granted()
	eventually(t, w.Logs.Has("_aside_"))
	w.Host("verify").Want(t, 0, "A restore is recorded")
	w.Host("verify", "--checkpoint", lateCheckpoint).Want(t, 1, "records a restore")
}

// restoreHalfWay backs up a short log, loses it, and kills the restore once all its events are back.
func restoreHalfWay(t *testing.T, w *harness.World) (path string) {
	path = filepath.Join(t.TempDir(), "backup.gz")
	const fillers = 150
	for range fillers {
		w.Plant(events.Message{Subject: events.GateSubject("filler", "0"), Body: []byte(rand.Text())})
	}
	w.Host("backup", "--out", path).Want(t, 0)
	w.Main.Kill()
	check(t, w.Conn().JS.DeleteStream(t.Context(), events.Stream))

	link := harness.NewLink(t, w.NATS().URL)
	link.Slow(int(harness.Leeway.Milliseconds() / fillers)) // so long does it take to load them
	restore := harness.Command(t, "restore", path, "--config", harness.File(t, strings.NewReplacer(
		w.NATS().URL, link.Addr(), "[server]", fmt.Sprintf("[server]\nkeys_dir = %q", w.KeysDir())).Replace(read(t, w.ConfigFile()))))
	check(t, restore.Start())
	eventually(t, func() error {
		stream, err := w.Conn().JS.Stream(t.Context(), events.Stream)
		return cmp.Or(err, errIf(err != nil || stream.CachedInfo().State.LastSeq < 20, "the grant is not back yet"))
	})
	check(t, restore.Process.Kill())
	contains(t, fmt.Sprint(restore.Wait()), "killed")
	return path
}

func TestRestoreStartsOverAfterAnotherWriter(t *testing.T) {
	w := start(t, options{})
	w.Admin(alice).Granted()
	path := restoreHalfWay(t, w)
	must(w.Conn().JS.Publish(t.Context(), string(events.GateSubject("left-running", "0")), nil))(t)
	w.Host("restore", path).Want(t, 0)
	lacks(t, w.Host("export", "--out", "-").Want(t, 0).Stdout, "left-running")
}

func TestBackupIsNotWrittenToATerminal(t *testing.T) {
	w := start(t, options{})
	backup := harness.Command(t, "backup", "--out", "-", "--config", w.ConfigFile())
	lacks(t, harness.Finish(t, harness.InTerminal(t, backup)).Want(t, 2, "send it to a file").Stdout, "\x1f\x8b")
}

func TestRestoreThatDiesHalfWayServesNothing(t *testing.T) {
	w := start(t, options{})
	access := w.Admin(alice).Granted()
	path := restoreHalfWay(t, w)
	gate := w.Launch(events.Gate)
	eventually(t, w.Logs.Has("a restore of the log has not finished"))
	wantProblem(t, use(gate.URL, access.Token), 503, "unavailable")
	w.Host("restore", path).Want(t, 0)
	eventually(t, gate.Ready)
	wantProblem(t, use(gate.URL, access.Token), 403, "grant_revoked")
}

func TestGateLeftRunningServesNoUnfinishedRestore(t *testing.T) {
	w := start(t, options{})
	access, link := w.Admin(alice).Granted(), harness.NewLink(t, w.NATS().URL)
	gate := w.ServeVia(link.Addr(), events.Gate)
	mend := link.Cut()
	path := restoreHalfWay(t, w)

	mend()
	refused := func() error {
		err := use(gate.URL, access.Token)
		if err == nil {
			t.Fatal("the gate allowed a grant whose revocation the backup may lack")
		}
		return err
	}
	eventually(t, func() error {
		_ = refused()
		return w.Logs.Has("a restore of the log has not finished")()
	})
	w.Host("restore", path).Want(t, 0)
	eventually(t, func() error {
		err := refused()
		return errIf(client.Code(err) != "grant_revoked", "got %v", err)
	})
	w.Host("verify").Want(t, 0)
}

func TestRoleLeftRunningThroughARestoreExits(t *testing.T) {
	w := start(t, options{})
	admin, path := w.Admin(alice), filepath.Join(t.TempDir(), "backup.gz")
	access := admin.Granted()
	w.Host("backup", "--out", path).Want(t, 0)
	link := harness.NewLink(t, w.NATS().URL)
	gate := w.ServeVia(link.Addr(), events.Gate)
	admin.Granted()
	check(t, use(gate.URL, access.Token))
	mend := link.Cut()
	w.Main.Kill()
	check(t, w.Conn().JS.DeleteStream(t.Context(), events.Stream))
	w.Host("restore", path).Want(t, 0)
	for range 30 {
		must(w.Conn().JS.Publish(t.Context(), string(events.GateSubject("filler", "0")), nil))(t)
	}

	mend()
	eventually(t, func() error {
		err := use(gate.URL, access.Token)
		if err == nil {
			t.Fatal("the gate allowed a grant that the restore had revoked")
		}
		return errIf(!errors.Is(err, syscall.ECONNREFUSED), "still serving: %v", err)
	})
	gate.Kill()
	check(t, w.Logs.Has("the log no longer holds what this process has read")())
}

func TestReplacingEachKey(t *testing.T) {
	w := start(t, options{OwnNATS: true, Sections: "[auth.passwords]\nenabled = true"})
	admin, stolen := w.User(alice, "platform-admins", "key-admins").Enrolled(), w.Signer(events.API)
	must(admin.SetCredential(t.Context(), client.NewCredential{ActorID: bob, Password: password}))(t)
	kept, ended := admin.Granted(), admin.Granted().SessionID
	must(admin.Revoke(t.Context(), ended, "done"))(t)
	witness := harness.File(t, w.Await(w.Postmark, ended, "closing summary").Text)
	w.Host("keygen", "--replace", "api").Want(t, 1, "stop the service")

	older := harness.File(t, read(t, w.KeysDir().TrustedPath()))
	w.Main.Kill()
	for _, role := range events.Roles() {
		w.Host("keygen", "--replace", string(role)).Want(t, 0, "Made a new")
	}
	w.Keys = must(w.KeysDir().Keyring())(t)
	w.Serve(events.Roles()...)
	check(t, w.Use(kept.Token).Err())
	check(t, w.With(bob).Login(login, password).Err())
	admin.Granted()
	w.Plant(must(stolen.Seal(events.Event{Subject: events.PersonSubject("x"), Data: events.PersonRemoved{Whose: events.Whose{User: "x"}}}))(t))
	w.Host("verify", "--checkpoint", witness).Want(t, 0, "up to sequence", "1 stray", "was replaced", "3 granted", "The gate key was replaced", "without the last 5")

	announced := w.Await(w.Postmark, "has a new gate key", w.Keys.Fingerprint())
	w.Await(w.Slack, "has a new api key")
	exported := harness.File(t, w.Host("export").Want(t, 0).Stdout)
	w.Host("verify", exported, "--checkpoint", harness.File(t, announced.Text)).Want(t, 0, "those whose fingerprint is in the message")
	run(t, "verify", exported, "--keys", older).Want(t, 1, "the api key was replaced on", "Get the newer trusted.json")
	unending := regexp.MustCompile(`,\s*"last_seq": \d+`).ReplaceAllString(read(t, w.KeysDir().TrustedPath()), "")
	run(t, "verify", harness.File(t, w.Host("export").Want(t, 0).Stdout), "--keys", harness.File(t, unending)).Want(t, 1, "still trusts it")
}

func TestTLS(t *testing.T) {
	certificate, key := harness.Certificate(t)
	w := start(t, options{Server: fmt.Sprintf("tls_cert = %q\ntls_key = %q", harness.File(t, utf16LE(certificate)), harness.File(t, key))})
	w.Host("ready").Want(t, 0)
	equal(t, must(harness.Try(http.MethodGet, w.URL+"/healthz", nil, ""))(t).Status, 400)
	w.StopNATS()
	w.Host("ready").Want(t, 1, "not ready", "unavailable")
}
