//go:build compat

package compat

import (
	"errors"
	random "math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/harness"
	"github.com/breakglass/breakglass/test/logbook"
)

// A liar holds every key, and writes a release's events in any order and at any time near a boundary.
// Many break the rules: a build must ignore just those that the release ignored.
type liar struct {
	w     *harness.World
	dice  *random.Rand
	chain events.Chain
	keys  map[events.Role]*events.Signer
	log   *events.Log
	last  events.Event
	// lastSeq is where that event stands.
	lastSeq uint64
}

func pick[T any](l *liar, among ...T) T { return among[l.dice.IntN(len(among))] }

// usually returns the honest value five times in six.
func usually[T any](l *liar, honest T, lies ...T) T {
	if l.dice.IntN(6) > 0 {
		return honest
	}
	return pick(l, lies...)
}

// write links to whatever stands last on the subject, since an api may itself end an ask or a removed person's grant.
func (l *liar) write(role events.Role, subject events.Subject, at time.Time, actor string, d events.Data) {
	for {
		head := must(l.log.Last(l.w.Context(), subject))(l.w.T)
		if _, err := l.w.Keys.Open(head); head.Seq != 0 && !errors.Is(err, events.ErrInvalid) {
			l.chain[subject] = head.Hash()
		}
		m := must(l.keys[role].Seal(events.Event{Subject: subject, At: at, Actor: actor, Prev: l.chain[subject], Data: d}))(l.w.T)
		seq, err := l.log.Append(l.w.Context(), m, head.Seq)
		if !errors.Is(err, events.ErrConflict) {
			check(l.w.T, err)
			l.last, _ = l.w.Keys.Open(m) // one from the future has its id too
			l.lastSeq = seq
			return
		}
	}
}

var people = []string{"a", "b", "c", "d", "e", "f"}

// session writes a request and what follows it. whileLive is called just after the verdict.
func (l *liar) session(began time.Time, whileLive func(id, grantee string)) string {
	id, requester := ulid.MustNewDefault(began).String(), pick(l, people...)
	subject, grantee, expires := events.SessionSubject(id), usually(l, requester, "helper"), began.Add(time.Minute)
	after := func(offsets ...time.Duration) time.Time { return began.Add(usually(l, 0, offsets...)) }
	inWindow := func() time.Time {
		return after(-30*time.Second, -29*time.Second, 30*time.Second-time.Microsecond, 30*time.Second)
	}

	request := events.GrantRequested{
		Terms: events.Terms{
			Grantee: grantee, Scope: "org", Covers: pick(l, nil, []string{"billing"}, []string{"*"}), TTLMinutes: usually(l, 1, 0, 240, 241),
			Reason: logbook.Reason, IncidentRef: logbook.Incident,
		},
		Alerts:              events.AlertPolicy{Channels: []string{"slack", "postmark"}, Required: usually(l, 2, 0, 1, 3), Deadline: began.Add(usually(l, 30*time.Second, time.Second, time.Hour))},
		ReviewWithinSeconds: 60, TokenHash: usually(l, "first", ""), StepUp: events.StepUp{ID: usually(l, id, id, id, "another"), CredentialID: requester + "1"},
	}
	l.write(events.API, subject, began, requester, request)
	for _, channel := range []string{"slack", "postmark"} {
		l.write(events.Alerter, subject, inWindow(), "alerter", usually[events.Data](l, events.AlertDelivered{Channel: channel, MessageID: "1"},
			events.AlertDelivered{Channel: channel}, events.AlertDelivered{Channel: "pigeon", MessageID: "1"}, events.AlertFailed{Channel: channel, Error: "down", Final: pick(l, true, false)}))
	}
	l.write(events.Granter, subject, inWindow(), "granter", usually[events.Data](l, events.GrantIssued{ExpiresAt: expires},
		events.GrantIssued{ExpiresAt: expires.Add(time.Microsecond)}, events.GrantIssued{ExpiresAt: began}, events.GrantDenied{Reason: "no"}))
	whileLive(id, grantee)
	for range 6 {
		at, actor := pick(l, began.Add(time.Second), began.Add(time.Second), expires.Add(-time.Microsecond), expires, expires.Add(time.Minute)), pick(l, requester, grantee, "reviewer")
		l.write(events.Gate, events.GateSubject("liar", "0"), at, "gate", events.GrantUsed{Uses: []events.Use{{
			Session: id, Token: usually(l, 1, 0, 2, 2), At: at, Scope: usually(l, "org", "", "billing", "global"),
			Holder: usually(l, nil, &grantee, &actor), MadeUpHeader: usually(l, "", "", "X-Break-Glass-Admin"),
		}}})
		type FromTheFuture struct{ events.GrantRevoked }
		pick(l,
			func() { l.write(events.API, subject, at, actor, events.GrantClaimed{TokenHash: "later"}) },
			func() { l.write(events.API, subject, at, actor, events.GrantRevoked{Reason: "done"}) },
			func() {
				l.write(events.API, subject, at, actor, events.GrantReviewed{Notes: "fine", AllowSelfReview: usually(l, false, true)})
			},
			func() {
				l.write(events.API, subject, at, actor, pick[events.Data](l, request, events.GrantDenied{}, FromTheFuture{}))
			},
			func() { l.write(events.Granter, subject, at, "granter", events.GrantExpired{}) },
			func() {
				l.write(events.Granter, subject, at, "granter", events.GrantIssued{ExpiresAt: at.Add(time.Minute)})
			},
			func() { l.write(events.Alerter, subject, at, "alerter", events.ReviewOverdue{}) },
		)()
		l.mark()
	}
	return id
}

// mark sometimes says that ops has been told of the last event.
func (l *liar) mark() {
	if l.dice.IntN(3) == 0 && l.last.Subject != "" { // an event that cannot be opened has no subject
		l.write(events.Alerter, l.last.Subject, l.last.At, "alerter", events.NoticeSent{About: l.last.ID + usually(l, "", "/checkpoint"), Channel: "slack", Last: pick(l, true, false)})
	}
}

func (l *liar) system(at time.Time) {
	usually(l,
		func() {
			l.write(events.API, events.SignInSubject, at, "api", pick[events.Data](l, events.AddressLocked{}, events.AddressUnlocked{}))
		},
		func() { l.write(events.API, events.RestoreSubject, at, "host", events.LogRestored{}) },
		func() {
			l.write(events.Projector, events.CheckpointSubject, at, "projector", events.CheckpointSigned{Size: pick[uint64](l, 1, 2, 1<<40)})
		},
		func() {
			l.write(events.Alerter, events.ChannelsSubject, at, "alerter", pick[events.Data](l,
				events.ChannelChecked{Channel: "slack"}, events.TestAlertSent{}, events.TestAlertSent{Failed: []events.AlertFailed{{}}}))
		},
	)()
	l.mark()
}

func (l *liar) person(at time.Time) {
	name := pick(l, people...)
	whose, key := events.Whose{User: usually(l, name, name, name, "someone else")}, name+pick(l, "1", "2", "3")
	enrolled := events.PasskeyEnrolled{
		Whose: whose, Credential: events.Credential{CredentialID: key}, Name: at.String(),
		InviteID: usually(l, at.String(), "", "again"), InvitedAt: at.Add(usually(l, 0, -24*time.Hour)), StepUp: events.StepUp{CredentialID: name + "1"},
	}
	l.write(events.API, events.PersonSubject(name), at, pick(l, people...), pick[events.Data](l,
		enrolled, enrolled, events.PasskeyUsed{Whose: whose, CredentialID: key, Counters: events.Counters{BackedUp: true}},
		events.PasskeyRefused{Whose: whose, CredentialID: key}, events.PasskeyRemoved{Whose: whose, CredentialID: key},
		events.InviteIssued{Whose: whose}, events.FallbackSignedIn{Whose: whose}, events.PasswordSet{Whose: whose, Groups: []string{key}},
		events.PasswordLocked{Whose: whose, Until: at.AddDate(1, 0, 0)}, events.PasswordUnlocked{Whose: whose}, events.PasswordRemoved{Whose: whose},
		usually[events.Data](l, events.FallbackSignedIn{Whose: whose}, events.PersonRemoved{Whose: whose}),
	))
}

func TestOldEventsFoldAsTheyDid(t *testing.T) {
	eachRelease(t, func(t *testing.T, release build) {
		w := harness.Start(t, harness.Options{Manual: true, Postgres: true, Unchecked: true, Program: release.program, Sections: everySection})
		l := &liar{w: w, dice: random.New(random.NewPCG(1, 0)), chain: events.Chain{}, keys: map[events.Role]*events.Signer{}, log: w.Log()}
		for _, role := range events.Roles() {
			l.keys[role] = w.Signer(role)
		}
		// Only an api runs, so that little but the liar writes.
		old, upgraded := release.spawn(w, events.API), today(t).spawn(w, events.API)
		reader := w.User("reader", "security", "key-admins")
		for i := range 300 {
			began := events.Now().Add(time.Duration(i-400) * 10 * time.Minute)
			l.system(began)
			l.person(began)
			paths := []string{"/v1/passkeys", "/v1/auth/breakglass/credentials"}
			id := l.session(began, func(id, grantee string) {
				if release.hasTargets() {
					l.relayed(began, id)
					l.operations(began, id, grantee)
					paths = append(paths, sessions+"/asks/"+l.ask(began, id))
				}
			})
			paths = append(paths, sessions+"/"+id, sessions+"/"+id+"/events")
			var released, current []string
			eventually(t, func() error { // both must answer from the same log
				before := must(l.log.Last(w.Context(), events.Everything))(t).Seq
				released, current = answers(t, at(old, reader), paths...), answers(t, at(upgraded, reader), paths...)
				return awaited(must(l.log.Last(w.Context(), events.Everything))(t).Seq == before)
			})
			if wantKept(t, "the fold", released, current); t.Failed() {
				return
			}
		}
		fromLog := regexp.MustCompile(`(?m)^break_glass_(grants|active|reviews|notices|skipped|last_test).*`)
		wantKept(t, "a count", fromLog.FindAllString(w.Scrape(old.URL), -1), fromLog.FindAllString(w.Scrape(upgraded.URL), -1))

		types := slices.DeleteFunc(release.eventFields(t), func(name string) bool { return strings.Contains(name, ".") || name == "ExportSealed" })
		wantKept(t, "a released type of event in the liar's log", types, written(t, w))

		// The outcomes of uses show in the tables, which each build fills in its turn.
		var filled [2][]string
		for i, b := range []build{release, today(t)} {
			w.Program = b.program
			w.Host("rebuild").Want(t, 0)
			filled[i] = rows(t, w)
			if release.hasTargets() {
				filled[i] = append(filled[i], askRows(t, w)...)
			}
		}
		wantKept(t, "a row", filled[0], filled[1])
		for _, reached := range strings.Fields("pending denied active expired revoked allowed token_invalid grant_revoked grant_expired forbidden unavailable wrong_scope wrong_holder") {
			if !slices.ContainsFunc(filled[0], func(leaf string) bool { return strings.HasSuffix(leaf, ` = "`+reached+`"`) }) {
				t.Errorf("the log never reached %s", reached)
			}
		}
	})
}
