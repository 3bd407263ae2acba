package test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/softkey"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/internal/store/checkpoint"
	"github.com/breakglass/breakglass/internal/store/keys"
	"github.com/breakglass/breakglass/test/harness"
)

// stop ends a world that embeds its NATS, in good order and with nothing owed.
func stop(w *harness.World) {
	w.AwaitMetrics(w.URL, "notices_owed 0")
	w.Leave()
	w.Main.Kill()
}

func restart(w *harness.World) { w.Main = w.Serve(events.Roles()...) }

// acknowledge returns the name that the command gives.
func acknowledge(t *testing.T, w *harness.World, flags ...string) (name, output string) {
	t.Helper()
	output = w.Host(append([]string{"acknowledge", "--reason", "a bad sector on <the> disk"}, flags...)...).Want(t, 0).Stdout
	return regexp.MustCompile(`--accept (\w+)`).FindStringSubmatch(output)[1], output
}

func awaitOnBoth(w *harness.World, words ...string) {
	w.T.Helper()
	w.Await(w.Slack, words...)
	w.Await(w.Postmark, words...)
}

func TestRottenRevocationClosesUntilItIsAcknowledged(t *testing.T) {
	w, ctx := start(t, options{OwnNATS: true, Postgres: true, Unchecked: true}), t.Context()
	admin := w.Admin(alice)
	first := admin.Granted().SessionID
	must(admin.Revoke(ctx, first, "done"))(t)
	before := w.Await(w.Postmark, first, "closing summary")
	revoked := admin.Granted()
	must(admin.Revoke(ctx, revoked.SessionID, "the real reason"))(t)
	w.Await(w.Postmark, revoked.SessionID, "closing summary")
	// That one's checkpoint may end at the very message that is to be lost, and would then pin nothing.
	across := w.Await(w.Postmark, must(admin.Revoke(ctx, admin.Granted().SessionID, "done"))(t).SessionID, "closing summary")
	live := admin.Granted()
	earlier := filepath.Join(t.TempDir(), "backup.gz")
	w.Host("backup", "--out", earlier).Want(t, 0)
	w.AwaitMetrics(w.URL, "projector_lag 0")
	lost := w.SeqOf("the real reason")
	stop(w)
	w.Record(lost).Rot()
	restart(w)

	where := fmt.Sprint("at sequence ", lost)
	for _, err := range []error{
		w.Use(revoked.Token).Err(), w.Use(live.Token).Err(), errOf(admin.Start(ctx, ask)), errOf(admin.Session(ctx, revoked.SessionID)),
		errOf(admin.Claim(ctx, revoked.SessionID)), admin.Send("GET", "/readyz", "").Err(), w.With("", client.TokenHeader, live.Token).Send("GET", "/v1/watch", "").Err(),
	} {
		wantProblem(t, err, 503, "unavailable", "log is damaged", where, "breakglass acknowledge")
	}
	contains(t, admin.Send("GET", "/request", "").Body, "log is damaged")
	awaitOnBoth(w, "damaged log: all access is refused", where)
	w.AwaitMetrics(w.URL, "log_closed 1", "log_damaged 1")
	w.Host("doctor").Want(t, 1, where)
	w.Host("verify").Want(t, 1, where+": the message is lost")
	w.Host("backup", "--out", earlier, "--force").Want(t, 1, "left as it was")
	w.Host("acknowledge").Want(t, 2, "--reason")
	w.Host("acknowledge", "--dry-run").Want(t, 0, where, "ends every live grant", "Nothing was written")
	wantProblem(t, w.Use(live.Token).Err(), 503, "unavailable")

	name, output := acknowledge(t, w)
	lacks(t, output, "withdraw") // only a session's event is lost
	awaitOnBoth(w, name, where, "a bad sector")
	for range 2 { // as it runs on, and after a restart
		eventually(t, w.Main.Ready)
		wantProblem(t, w.Use(revoked.Token).Err(), 403, "grant_revoked")
		wantProblem(t, w.Use(live.Token).Err(), 403, "grant_revoked")
		fresh := admin.Granted()
		check(t, w.Use(fresh.Token).Err())
		admin.AwaitUses(fresh.SessionID, 1)
		w.AwaitMetrics(w.URL, "log_closed 0", "log_damaged 0")
		stop(w)
		restart(w)
	}
	suffix := regexp.MustCompile(`_aside_\w+`).FindString(w.Logs.String())
	check(t, w.SQL().QueryRow(ctx, `SELECT FROM rbac_break_glass_sessions`+suffix+` WHERE revoke_reason = 'the real reason'`).Scan())
	w.Host("acknowledge", "--reason", "again").Want(t, 1, "no new fault or gap")
	w.Host("doctor").Want(t, 0, "still in the store")
	wantForensics(t, w, name, before, across)

	w.Host("backup", "--out", earlier, "--force").Want(t, 0)
	stop(w)
	check(t, os.RemoveAll(filepath.Join(w.DataDir(), "jetstream"))) // the bookmark stays
	w.Host("restore", earlier).Want(t, 0)
	restart(w)
	check(t, w.Use(admin.Granted().Token).Err())
	w.Host("doctor").Want(t, 0, "1 lost message")
	wantForensics(t, w, name, before, across)
}

// wantForensics holds that acknowledged damage passes only when it is accepted. Ops has kept a message from before it, and one that covers it.
func wantForensics(t *testing.T, w *harness.World, name string, before, across standin.Message) {
	t.Helper()
	exported, bundle := harness.File(t, w.Host("export").Want(t, 0, "has lost").Stdout), filepath.Join(t.TempDir(), "bundle")
	w.Host("evidence", "--out", bundle).Want(t, 0, name)
	contains(t, read(t, bundle, "report.html"), name, "a bad sector on &lt;the&gt; disk", "later uses are unknown")
	w.Host("replay").Want(t, 0, name)
	for _, what := range [][]string{{"verify"}, {"verify", exported}, {"verify", bundle}} {
		w.Host(what...).Want(t, 1, "a bad sector", "--accept "+name)
		w.Host(append(what, "--accept", name, "--checkpoint", harness.File(t, before.Text))...).Want(t, 0, "apart from the damage", "proves that messages 1 to")
		w.Host(append(what, "--accept", name, "--accept", "0123")...).Want(t, 1, "no such acknowledgement")
	}
	w.Host("verify", exported, "--accept", name, "--checkpoint", harness.File(t, across.Text)).Want(t, 0, "proves that messages", "protected only by the installation's keys")
}

func TestRottenUseIsFoundAndGrantsGoOn(t *testing.T) {
	w, ctx := start(t, options{OwnNATS: true, Postgres: true, Unchecked: true}), t.Context()
	admin := w.Admin(alice)
	must(admin.Revoke(ctx, admin.Granted().SessionID, "done"))(t)
	before, access := w.Await(w.Postmark, "closing summary"), admin.Granted()
	for _, path := range []string{"/first", "/lost", "/last"} {
		check(t, use(w.URL, access.Token, "X-Forwarded-Uri", path))
	}
	ended := must(admin.Revoke(ctx, admin.Granted().SessionID, "done"))(t).SessionID
	across, lost := w.Await(w.Postmark, ended, "closing summary"), w.SeqOf("/lost")
	admin.AwaitUses(access.SessionID, 3)
	stop(w)
	w.Record(lost).Rot()
	restart(w)

	where := fmt.Sprint("at sequence ", lost)
	check(t, w.Use(access.Token).Err())
	awaitOnBoth(w, "damaged log: grants still work", where)
	w.Host("doctor").Want(t, 1, where, "grants still work")
	w.Host("replay", "--session", access.SessionID).Want(t, 1, "/first", "/last", "later uses are unknown", where)
	saved := filepath.Join(t.TempDir(), "backup.gz")
	w.Host("backup", "--out", saved).Want(t, 1, "Saved", "keep the earlier backups", where)

	name, output := acknowledge(t, w)
	lacks(t, output, "ends every")
	check(t, w.Use(access.Token).Err())
	w.Host("rebuild").Want(t, 0, "_aside_")
	admin.AwaitUses(access.SessionID, 4)
	wantForensics(t, w, name, before, across)
}

func TestLostOffboardingKeepsOnlyWhatIsConfirmed(t *testing.T) {
	for name, damage := range map[string]func(harness.Record){
		"rotten, and the last on its subject": harness.Record.Rot,
		"with all that followed":              func(r harness.Record) { r.Rot(); r.LoseIndex() },
	} {
		t.Run(name, func(t *testing.T) {
			w, ctx := start(t, options{Manual: true, OwnNATS: true, Unchecked: true, Sections: passwordsOn}), t.Context()
			w.Main = w.Serve(events.API) // with no alerter, no mark follows the removal
			admin, leaver, cookie := w.User(alice, "platform-admins", "key-admins").Enrolled(), w.Admin(bob), w.With(bob)
			must(admin.SetCredential(ctx, client.NewCredential{ActorID: bob, Password: password, Groups: []string{"platform-admins"}}))(t)
			check(t, cookie.Login(login, password).Err())
			check(t, admin.RemovePerson(ctx, bob))
			invite, lost := w.Invite(bob), w.SeqOf("PersonRemoved")
			w.Leave()
			w.Main.Kill()
			damage(w.Record(lost))
			for range 2 { // it stays closed though the log grows past that place
				restart(w)
				wantProblem(t, errOf(leaver.Start(ctx, ask)), 503, "unavailable", "log is damaged")
				awaitOnBoth(w, "all access is refused")
				stop(w)
			}

			w.Host("acknowledge", "--reason", "x", "--keep", "nobody").Want(t, 2, "does not match any listed")
			var keep []string
			if listed := w.Host("acknowledge", "--dry-run").Want(t, 0, bob+"/password").Stdout; name == "with all that followed" {
				keep = []string{"--keep", regexp.MustCompile(alice + `/\S+`).FindString(listed)}
			}
			accepted, _ := acknowledge(t, w, keep...)
			restart(w)
			awaitOnBoth(w, accepted, bob+`: passkey "laptop"`, bob+": password")
			wantProblem(t, errOf(leaver.Start(ctx, ask)), 403, "passkey_required")
			wantProblem(t, errOf(cookie.Me(ctx)), 401, "unauthenticated")
			wantProblem(t, errOf(leaver.Enrol(ctx, softkey.New(w.Origin), "", invite)), 403, "forbidden", "withdrawn")
			admin.Granted()
			w.Admin(bob).Granted()
			w.Host("verify", "--accept", accepted).Want(t, 0)
		})
	}
}

// The running process remembers the revocation, and a new one never saw it.
func TestProcessesAgreeAfterAnAcknowledgement(t *testing.T) {
	w, ctx := start(t, options{Unchecked: true}), t.Context()
	admin := w.Admin(alice)
	revoked := admin.Granted()
	must(admin.Revoke(ctx, revoked.SessionID, "done"))(t)
	w.AwaitMetrics(w.URL, "notices_owed 0")
	admin.Granted()
	lost := w.SeqOf("GrantRevoked")
	w.StopNATS()
	w.Record(lost).Rot()
	w.StartNATS()
	late := w.Serve(events.Gate, events.Granter)
	wantProblem(t, use(late.URL, revoked.Token), 503, "unavailable", "log is damaged")
	eventually(t, w.Main.Ready)
	wantProblem(t, w.Use(revoked.Token).Err(), 403, "grant_revoked")

	name, _ := acknowledge(t, w)
	eventually(t, late.Ready)
	w.Await(w.Postmark, name)
	equal(t, must(w.User(bob, "security").Review(ctx, revoked.SessionID, "fine"))(t).RevokedBy, "host")
	wantProblem(t, use(late.URL, revoked.Token), 403, "grant_revoked")
	check(t, use(late.URL, admin.Granted().Token))
	w.AwaitMetrics(w.URL, "notices_owed 0")
	w.Host("verify", "--accept", name).Want(t, 0)
}

func TestFalseCheckpointIsReportedAndReadPast(t *testing.T) {
	for name, falsify := range map[string]func(*events.CheckpointSigned, *events.Signer){
		"a short frontier": func(c *events.CheckpointSigned, _ *events.Signer) { c.Frontier = c.Frontier[1:] },
		"a wrong frontier": func(c *events.CheckpointSigned, _ *events.Signer) { c.Frontier[0] = make([]byte, 32) },
		"another tree": func(c *events.CheckpointSigned, projector *events.Signer) {
			var other checkpoint.Tree
			for seq := range c.Size {
				_ = other.Add(seq+1, checkpoint.Leaf(events.Message{}))
			}
			*c, _ = other.Checkpoint(projector)
		},
	} {
		t.Run(name, func(t *testing.T) {
			w, ctx := start(t, options{Manual: true}), t.Context()
			w.Serve(events.API, events.Alerter, events.Granter)
			admin := w.Admin(alice)
			claim := must(w.Audit().Tree.Checkpoint(w.Signer(events.Projector)))(t)
			falsify(&claim, w.Signer(events.Projector))
			where := fmt.Sprint("at sequence ", w.Forge(events.Projector, events.Event{Subject: events.CheckpointSubject, Data: claim}))
			w.Serve(events.Projector)
			awaitOnBoth(w, "damaged log: grants still work", where)
			later := must(admin.Revoke(ctx, admin.Granted().SessionID, "done"))(t).SessionID
			sealed := harness.File(t, w.Await(w.Postmark, later, "closing summary").Text)
			w.Host("doctor").Want(t, 1, where)
			w.Host("replay").Want(t, 1, where, later)
			w.Host("evidence", "--out", t.TempDir()).Want(t, 1, where, "1 session")

			accepted, output := acknowledge(t, w)
			lacks(t, output, "ends every")
			w.Host("doctor").Want(t, 0)
			w.Host("verify", "--accept", accepted, "--checkpoint", sealed).Want(t, 0, where, "proves that messages 1 to")

			w.Forge(events.Gate, events.Event{Subject: events.GateSubject("x", "0"), Data: events.GrantUsed{Uses: []events.Use{{Session: "none"}}}})
			w.Host("verify", "--accept", accepted).Want(t, 1, "it records a use")
		})
	}
}

func TestProvisionHandsOutANewEndOfAKey(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	operator := keys.Dir(filepath.Join(dir, "operator"))
	run(t, "provision", dir).Want(t, 0)
	check(t, operator.Replace(events.Gate, 900))
	run(t, "provision", dir).Want(t, 0)
	check(t, os.WriteFile(operator.TrustedPath(), []byte(strings.Replace(read(t, operator.TrustedPath()), `"last_seq": 900`, `"last_seq": 7`, 1)), 0o600))
	run(t, "provision", dir).Want(t, 0)
	for _, role := range events.Roles() {
		contains(t, read(t, dir, string(role), "trusted.json"), `"last_seq": 7`)
	}
}

// Left to itself, NATS would hide every later message, or with a high bit run out of memory.
func TestRottenSequenceIsMended(t *testing.T) {
	w := start(t, options{OwnNATS: true})
	admin := w.Admin(alice)
	access := admin.Granted()
	must(admin.Revoke(t.Context(), access.SessionID, "done"))(t)
	w.Await(w.Postmark, "closing summary")
	w.AwaitMetrics(w.URL, "notices_owed 0")
	middle, last := w.SeqOf("GrantRevoked"), w.SeqOf()
	stop(w)
	for _, record := range []harness.Record{w.Record(middle), w.Record(last)} {
		record.Flip(8*4 + 20)
	}
	restart(w)
	contains(t, w.Logs.String(), "has been corrected")
	wantProblem(t, w.Use(access.Token).Err(), 403, "grant_revoked")
	check(t, w.Use(admin.Granted().Token).Err())
}

func TestDamageBuysNoSignInThatOutlastsItsRepair(t *testing.T) {
	w, ctx := start(t, options{OwnNATS: true, Unchecked: true, Sections: emergencyAccounts("")}), t.Context()
	cookie, _, _ := strings.Cut(w.User(bob, "security").Send("POST", "/auth/session", "").Header.Get("Set-Cookie"), ";")
	check(t, w.User(alice, "key-admins").Enrolled().RemovePerson(ctx, bob))
	lost := w.SeqOf("PersonRemoved")
	stop(w)
	w.Record(lost).Rot()
	restart(w)
	wantProblem(t, w.With(bob, "Cookie", cookie).Send("POST", "/auth/session", "").Err(), 503, "unavailable", "log is damaged")
	check(t, w.With("", "X-Emergency-Key", rootKey).Send("POST", "/auth/session", "").Err())
}

func TestOldAcknowledgementMakesNoProcessForget(t *testing.T) {
	w, ctx := start(t, options{Unchecked: true}), t.Context()
	admin := w.Admin(alice)
	w.Plant(events.Placeholder(0))
	name, _ := acknowledge(t, w, "--keep", alice)
	w.Await(w.Postmark, name)
	earlier := w.Messages(events.RestoreSubject)[0]
	revoked := admin.Granted()
	must(admin.Revoke(ctx, revoked.SessionID, "done"))(t)
	w.AwaitMetrics(w.URL, "notices_owed 0")
	admin.Granted()
	lost := w.SeqOf("GrantRevoked")
	w.StopNATS()
	w.Record(lost).Rot()
	w.StartNATS()
	eventually(t, w.Main.Ready)
	w.Plant(earlier)
	w.Plant(must(w.Signer(events.API).Seal(events.Event{Subject: events.RestoreSubject, At: events.Now(), Data: events.DamageAcknowledged{EndsAccess: true}}))(t))
	w.AwaitMetrics(w.URL, "skipped_events_total 2")
	wantProblem(t, w.Use(revoked.Token).Err(), 403, "grant_revoked")
}

func TestBackupAndRestoreLaunderNothing(t *testing.T) {
	for what, damage := range map[string]func(harness.Record){
		"is lost": harness.Record.Rot, "lost its end": func(r harness.Record) { r.Rot(); r.LoseIndex() },
	} {
		t.Run(what, func(t *testing.T) {
			w, ctx := start(t, options{OwnNATS: true, Unchecked: true}), t.Context()
			leaver := w.Admin(bob)
			check(t, w.User(alice, "key-admins").Enrolled().RemovePerson(ctx, bob))
			lost, saved := w.SeqOf("PersonRemoved"), filepath.Join(t.TempDir(), "backup.gz")
			stop(w)
			damage(w.Record(lost))
			w.Host("evidence", "--out", t.TempDir()).Want(t, 1, what)
			w.Host("export").Want(t, map[string]int{"lost its end": 1}[what], "has lost")
			w.Host("backup", "--out", saved).Want(t, 1, "Saved")
			check(t, os.RemoveAll(w.DataDir()))
			w.Host("restore", saved).Want(t, 0, "Access stays closed")
			restart(w)
			wantProblem(t, errOf(leaver.Start(ctx, ask)), 503, "unavailable", "log is damaged")
			w.Host("verify", harness.File(t, w.Host("export").Want(t, 0).Stdout)).Want(t, 1, what)
			name, _ := acknowledge(t, w)
			eventually(t, w.Main.Ready)
			wantProblem(t, errOf(leaver.Start(ctx, ask)), 403, "passkey_required")
			w.Host("verify", "--accept", name).Want(t, 0)
		})
	}
}

func TestUsesAtTheLogsEnd(t *testing.T) {
	for _, cut := range []bool{false, true} {
		t.Run(fmt.Sprint("cut off: ", cut), func(t *testing.T) {
			w := start(t, options{Manual: true, OwnNATS: true, Unchecked: true})
			w.Main = w.Serve(events.API, events.Alerter, events.Granter, events.Gate)
			token := w.Admin(alice).Granted().Token
			w.AwaitMetrics(w.URL, "notices_owed 0")
			check(t, w.Use(token).Err())
			last := w.SeqOf("GrantUsed")
			stop(w)
			record := w.Record(last)
			if record.Rot(); cut {
				record.LoseIndex()
			}
			restart(w)
			equal(t, w.Use(token).Err() != nil, cut)
			awaitOnBoth(w, map[bool]string{false: "grants still work", true: "lost its end"}[cut])
		})
	}
}

func TestKeyAnnouncesOnlyItself(t *testing.T) {
	w := start(t, options{})
	own := w.Keys.Keys[slices.IndexFunc(w.Keys.Keys, func(k events.TrustedKey) bool { return k.Role == events.Gate })].ID
	for _, role := range []events.Role{events.API, events.Gate} {
		w.Forge(events.Gate, events.Event{Subject: events.RestoreSubject, Data: events.KeyReplaced{Role: role, KeyID: own, Fingerprint: "keys-chosen"}})
	}
	lacks(t, w.Await(w.Postmark, "new gate key", w.Keys.Fingerprint()).Text, "keys-chosen")
	equal(t, len(w.Postmark.Messages("new api key")), 0)
}
