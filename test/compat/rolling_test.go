//go:build compat

package compat

import (
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/harness"
)

func use(t *testing.T, gate *harness.Process, scope, token string) error {
	return must(harness.Try("GET", gate.URL+"/v1/gate/"+scope, harness.Question(token), ""))(t).Err()
}

// Each role in turn is the only one that has been upgraded, and then the only one that has not.
func TestEachRoleWorksWithTheOtherBuild(t *testing.T) {
	eachRelease(t, func(t *testing.T, release build) {
		for _, role := range events.Roles() {
			rest := slices.DeleteFunc(events.Roles(), func(other events.Role) bool { return other == role })
			for name, builds := range map[string][2]build{"new": {today(t), release}, "old": {release, today(t)}} {
				t.Run(name+" "+string(role), func(t *testing.T) {
					w := harness.Start(t, harness.Options{Manual: true, Postgres: true, Program: release.program})
					alone, gate := builds[0].spawn(w, role), builds[1].spawn(w, rest...)
					if role == events.Gate {
						gate = alone
					}
					admin := w.Admin(alice)
					access := admin.Granted()
					check(t, use(t, gate, "org", access.Token))
					must(admin.Revoke(t.Context(), access.SessionID, "done"))(t)
					wantProblem(t, use(t, gate, "org", access.Token), 403, "grant_revoked")
					admin.AwaitUses(access.SessionID, 2)
					w.Await(w.Postmark, access.SessionID, "has ended (") // the headline of each build's closing summary
					for _, b := range builds {
						w.Program = b.program
						w.Host("verify").Want(t, 0, "tables agree")
					}
				})
			}
		}
	})
}

// Later releases list their channels in the log, so this concerns only the first, which knows of just two.
func TestOldAlerterClosesNothingThatANewChannelIsOwed(t *testing.T) {
	eachReleaseThat(t, func(b build) bool { return !b.hasTargets() }, func(t *testing.T, release build) {
		w := harness.Start(t, harness.Options{Manual: true, Program: release.program, Sections: everySection})
		w.Slack.LiftRateLimit()
		release.spawn(w, events.API, events.Granter, events.Gate)
		webhook := everySection + w.AddChannels(harness.Options{Webhook: true})
		w.Reconfigure(everySection, webhook)
		upgraded := today(t).spawn(w, events.Alerter)
		admin := w.Admin(alice)
		upgraded.Kill()

		w.Reconfigure(webhook, everySection)
		old := release.spawn(w, events.Alerter)
		id := admin.Granted().SessionID
		must(admin.Revoke(t.Context(), id, "done"))(t)
		eventually(t, func() error {
			history := w.Events(events.SessionSubject(id))
			revoked := slices.IndexFunc(history, func(e events.Event) bool { return events.TypeOf(e.Data) == "GrantRevoked" })
			return awaited(slices.ContainsFunc(history, func(e events.Event) bool {
				sent, ok := e.Data.(events.NoticeSent)
				return ok && sent.Last && sent.About == history[revoked].ID
			}))
		})
		old.Kill()

		w.Reconfigure(everySection, webhook)
		today(t).spawn(w, events.Alerter)
		for _, words := range []string{"asks for", "Granted", "Revoked by"} {
			w.Await(w.Webhook, id, words)
		}
	})
}

// A refusal is a question that the release's gate has turned down.
type refusal struct{ scope, token, code string }

func TestOldProcessAllowsNothingThatItRefused(t *testing.T) {
	eachRelease(t, func(t *testing.T, release build) {
		ctx := t.Context()
		w := harness.Start(t, harness.Options{Manual: true, Postgres: true, Program: release.program, Sections: everySection})
		old := release.spawn(w, events.API, events.Gate)
		admin := w.User(alice, "platform-admins", "key-admins").Enrolled()
		expired := admin.Expiring(0)
		release.spawn(w, events.Alerter, events.Granter)
		oldProjector := release.spawn(w, events.Projector)
		w.Slack.LiftRateLimit()
		live, revoked, replaced, doubted := admin.Granted(), admin.Granted(), admin.Granted(), admin.Granted()
		must(admin.Revoke(ctx, revoked.SessionID, "done"))(t)
		must(admin.Claim(ctx, replaced.SessionID))(t)
		type FromTheFuture struct{ events.GrantRevoked }
		w.Forge(events.API, events.Event{Subject: events.SessionSubject(doubted.SessionID), Data: FromTheFuture{}})
		refusals := []refusal{
			{"org", expired.Token, "grant_expired"}, {"org", revoked.Token, "grant_revoked"}, {"org", replaced.Token, "token_invalid"},
			{"org", doubted.Token, "unavailable"}, {"global", live.Token, "wrong_scope"},
		}
		wantRefusals := func(gate *harness.Process) {
			t.Helper()
			for _, r := range refusals {
				if err := use(t, gate, r.scope, r.token); client.Code(err) != r.code {
					t.Errorf("got %v, want %s", err, r.code)
				}
			}
		}
		wantRefusals(old)

		upgraded := today(t).spawn(w, events.Roles()...)
		cookie, _, _ := strings.Cut(at(upgraded, admin).Send("POST", "/auth/session", "").Header.Get("Set-Cookie"), ";")
		must(at(old, w.With("", "Cookie", cookie)).Me(ctx))(t)
		for _, pair := range [][2]*harness.Process{{old, upgraded}, {upgraded, old}} {
			access := at(pair[0], admin).Granted()
			check(t, use(t, pair[1], "org", access.Token))
			must(at(pair[1], admin).Revoke(ctx, access.SessionID, "done"))(t)
			refusals = append(refusals, refusal{"org", access.Token, "grant_revoked"})
		}
		refusals = append(refusals, writeWhatIsNew(t, w, upgraded, oldProjector, at(upgraded, admin))...)
		wantRefusals(old)
		wantRefusals(upgraded)
		wantRefusals(release.spawn(w, events.Gate)) // one that starts again in mid-upgrade
		check(t, use(t, old, "org", live.Token))
		writeWhatEndsAccess(t, w)
		refusals = []refusal{{"org", live.Token, "grant_revoked"}, {"org", revoked.Token, "grant_revoked"}}
		wantRefusals(old)
		wantKept(t, "a case in writeWhatIsNew for an event or field that is new, and its trace in the log,",
			append(without(today(t).eventFields(t), release.eventFields(t)), "GrantIssued"), written(t, w))
	})
}

// writeWhatIsNew has today's build write every event and field that some release lacks,
// and returns what an old gate must then refuse. The test fails until each of them is in the log.
func writeWhatIsNew(t *testing.T, w *harness.World, upgraded, oldProjector *harness.Process, admin *harness.Person) []refusal {
	// PersonRemoved.ends_grants
	leavers := w.Admin("leaver@example.com").Granted()
	check(t, admin.RemovePerson(t.Context(), "leaver@example.com"))

	// RecordLimitReached, and RefusalsCounted as the gate stops
	w.Reconfigure(everySection, "[gate]\nmax_recorded_per_grant = \"1KiB\"\n"+everySection)
	frugal, greedy := today(t).spawn(w, events.Gate), admin.Granted()
	eventually(t, func() error { return awaited(client.Code(use(t, frugal, "org", greedy.Token)) == "record_limit") })
	eventually(t, func() error { return awaited(len(w.Events(events.LimitsSubject)) > 0) })
	check(t, errors.Join(frugal.Cmd.Process.Signal(syscall.SIGTERM), frugal.Cmd.Wait()))
	w.Reconfigure("[gate]\nmax_recorded_per_grant = \"1KiB\"\n", "")

	// AlertFailed.permanent, in a test alert too
	failure := events.AlertFailed{Channel: "slack", Error: "refused", Final: true, Permanent: true}
	w.Forge(events.Alerter, events.Event{Subject: events.SessionSubject(greedy.SessionID), Data: failure})
	w.Forge(events.Alerter, events.Event{Subject: events.ChannelsSubject, Data: events.TestAlertSent{Delivered: []events.AlertDelivered{{OwnID: true}}, Failed: []events.AlertFailed{failure}}})

	// GrantUsed.uses.write
	disguised := harness.Question(greedy.Token)
	disguised.Set("X-Forwarded-Method", "GET")
	disguised.Set("X-Http-Method-Override", "DELETE")
	check(t, must(harness.Try("GET", upgraded.URL+"/v1/gate/org", disguised, ""))(t).Err())

	// All that a target brings: the new lists of GrantUsed, RecordingRead, TargetChecked, StopFailed, RecordingsChecked and RecordingsLimited
	db, relayed := harness.NewTarget(t, ""), admin.Granted()
	w.Reconfigure(everySection, everySection+"\n"+db.Settings())
	relay := today(t).spawn(w, events.Gate)
	harness.Value(t, db.Connect(relayed.Token), "CREATE TABLE t AS SELECT 1; TABLE t")
	_, err := pgconn.Connect(t.Context(), db.URL(relayed.Token)+"&replication=true")
	harness.WantPgError(t, err, "28000")
	check(t, errors.Join(relay.Cmd.Process.Signal(syscall.SIGTERM), relay.Cmd.Wait()))
	w.Reconfigure(db.Settings(), "")
	admin.Recorded(relayed.SessionID)
	w.Forge(events.Gate, events.Event{Subject: events.TargetsSubject, Data: events.TargetChecked{Target: harness.TargetName, Error: "refused"}})
	w.Forge(events.Gate, events.Event{Subject: events.TargetsSubject, Data: events.StopFailed{Session: relayed.SessionID}})
	w.Forge(events.Gate, events.Event{Subject: events.TargetsSubject, Data: events.RecordingsChecked{Level: "high"}})
	w.Forge(events.API, events.Event{Subject: events.RestoreSubject, Data: events.RecordingsLimited{DropBefore: events.Now()}})
	hidden := events.Use{Session: relayed.SessionID, Write: true, Holder: new(""), MadeUpHeader: "x", Summary: events.Discovery, Class: events.ClassRequest, RecordingID: "x", Redacted: true}
	w.Forge(events.Gate, events.Event{Subject: events.GateSubject("other", "0"), Data: events.GrantUsed{Uses: []events.Use{hidden}, Refused: []events.RefusedUse{{Use: hidden}}}})
	must(admin.Revoke(t.Context(), relayed.SessionID, "done"))(t)

	// Asks, and AlertDelivered.own_id. The first release's projector would leave the ask out of a session's row.
	oldProjector.Kill()
	const fourEyes = "\n[[policy.scopes]]\nname = \"org\"\n[[policy.scopes]]\nname = \"payments\"\napprovers = [\"leads\"]\nalone_after = \"1m\"\n"
	w.Reconfigure(everySection, everySection+fourEyes)
	strict := today(t).spawn(w, events.API)
	w.Reconfigure(fourEyes, "")
	asker, approver, payments := at(strict, admin), at(strict, w.User(bob, "leads").Enrolled()), harness.Ask
	payments.Scope, payments.Renews = "payments", relayed.SessionID
	approved, declined := must(asker.MakeAsk(t.Context(), payments))(t), must(asker.MakeAsk(t.Context(), payments))(t)
	withTwo := must(asker.Claim(t.Context(), must(approver.ApproveAsk(t.Context(), approved.AskID))(t).SessionID))(t)
	must(approver.DeclineAsk(t.Context(), declined.AskID, "one is enough"))(t)
	of := events.OfAsk{Whose: events.Whose{User: bob}, AskID: declined.AskID}
	w.Forge(events.API, events.Event{Subject: events.PersonSubject(bob), Data: events.AskReleased{OfAsk: of}})
	w.Forge(events.Alerter, events.Event{Subject: events.SessionSubject(greedy.SessionID), Data: events.AlertDelivered{Channel: "pagerduty", MessageID: "ours", OwnID: true}})

	// The live account on each kind of receipt, and ChannelChecked.refusal
	live := events.AlertDelivered{Channel: "postmark", MessageID: "1", LiveAccount: "00"}
	w.Forge(events.Alerter, events.Event{Subject: events.SessionSubject(greedy.SessionID), Data: live})
	w.Forge(events.Alerter, events.Event{Subject: events.ChannelsSubject, Data: events.TestAlertSent{Delivered: []events.AlertDelivered{live}}})
	w.Forge(events.Alerter, events.Event{Subject: events.ChannelsSubject, Data: events.NoticeSent{Channel: "postmark", LiveAccount: "00"}})
	w.Forge(events.Alerter, events.Event{Subject: events.ChannelsSubject, Data: events.ChannelChecked{Channel: "webhook", Error: "gone", Refusal: "gone"}})

	// Extensions, and what the request and the gate record for them. An old gate refuses a grant once one is asked for.
	w.SetPolicy("allow_extension = true")
	w.Reconfigure(everySection, everySection+"\n"+db.Settings())
	extender := at(today(t).spawn(w, events.API), admin)
	w.SetPolicy("")
	w.Reconfigure(db.Settings(), "")
	extended := extender.Granted()
	subject := events.SessionSubject(extended.SessionID)
	must(extender.Extend(t.Context(), extended.SessionID, harness.MoreTime))(t)
	w.Forge(events.API, events.Event{Subject: subject, Data: events.ExtensionWithdrawn{Round: 1}})
	w.Forge(events.API, events.Event{Subject: subject, Data: events.ExtensionDenied{Round: 2}})
	inRound := events.AlertFailed{Channel: "slack", Round: 2}
	w.Forge(events.Alerter, events.Event{Subject: subject, Data: inRound})
	w.Forge(events.Alerter, events.Event{Subject: events.ChannelsSubject, Data: events.TestAlertSent{Delivered: []events.AlertDelivered{{Round: 1}}, Failed: []events.AlertFailed{inRound}}})
	must(extender.Revoke(t.Context(), extended.SessionID, "done"))(t)

	// GrantReviewed.outcome, and RecordingRead.only_commands and watch
	must(at(upgraded, w.User("reviewer@example.com", "security")).Judge(t.Context(), extended.SessionID, client.Judgement{Notes: "odd", Outcome: client.ReviewConcern}))(t)
	w.Forge(events.API, events.Event{Subject: subject, Data: events.RecordingRead{Recording: "*", OnlyCommands: true, Watch: true}})

	// ChannelsListed
	team := events.ListedChannel{Name: "slack:C1", Hears: events.HearsAccess, Scopes: []string{"other"}, Copy: true}
	w.Forge(events.Alerter, events.Event{Subject: events.ChannelsSubject, Data: events.ChannelsListed{Channels: []events.ListedChannel{team}}})

	// The config's record
	for _, role := range events.ConfigRoles() {
		d, subject := events.NewConfigEvent(role, events.ConfigChanges{More: true, Changes: []events.ConfigChange{{Key: "k", Added: []string{"a"}, Removed: []string{"b"}, List: true}}})
		w.Forge(role, events.Event{Subject: subject, Data: d})
	}

	// LogSpaceChecked
	w.Forge(events.Alerter, events.Event{Subject: events.ChannelsSubject, Data: events.LogSpaceChecked{Level: "high", UsedBytes: 8, LimitBytes: 10}})
	check(t, use(t, upgraded, "org", greedy.Token))
	return []refusal{{"org", leavers.Token, "grant_revoked"}, {"org", relayed.Token, "grant_revoked"}, {"org", withTwo.Token, "wrong_scope"}}
}

// writeWhatEndsAccess is the rest of writeWhatIsNew, after which no grant works.
func writeWhatEndsAccess(t *testing.T, w *harness.World) {
	// DamageFound and DamageAcknowledged
	w.Program = today(t).program
	lost := w.Plant(events.Placeholder(0))
	w.Forge(events.Alerter, events.Event{Subject: events.ChannelsSubject, Data: events.DamageFound{Gaps: events.Spans{{From: lost, To: lost}}, CutThrough: lost}})
	w.Forge(events.API, events.Event{Subject: events.RestoreSubject, Data: events.LogRestored{CutThrough: lost, WithRecordings: true}})
	w.Host("acknowledge", "--reason", "a bad sector").Want(t, 0, "ends every live grant", "withdraw")

	// KeyReplaced
	w.Host("keygen", "--replace", "granter").Want(t, 0)
	w.Keys = must(w.KeysDir().Keyring())(t)
}

func awaited(happened bool) error {
	if !happened {
		return errors.New("it has not happened yet")
	}
	return nil
}

func without(all, known []string) []string {
	return slices.DeleteFunc(all, func(name string) bool { return slices.Contains(known, name) })
}

// written names the types and fields in the log as [build.eventFields] does.
func written(t *testing.T, w *harness.World) (names []string) {
	for _, e := range w.Events(events.Everything) {
		names = append(names, events.TypeOf(e.Data))
		for _, field := range fieldNames(t, string(must(json.Marshal(e.Data))(t))) {
			for field = strings.ReplaceAll(field, "[]", ""); field != ""; field = field[:strings.LastIndex(field, ".")] {
				names = append(names, events.TypeOf(e.Data)+field)
			}
		}
	}
	return names
}
