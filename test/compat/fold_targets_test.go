//go:build compat

package compat

import (
	"slices"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/breakglass/breakglass/events"
)

// The liar writes the events in this file only for a release that has targets.

// relayed writes a relay's batch, and then results that may or may not belong to it.
func (l *liar) relayed(at time.Time, id string) {
	subject := events.GateSubject("liar", "relay-0")
	if l.dice.IntN(10) == 0 {
		l.write(events.Gate, usually(l, events.LimitsSubject, events.TargetsSubject), at, "gate", events.RecordLimitReached{Session: id, LimitBytes: 1})
	}
	use := events.Use{
		Session: id, Token: usually(l, 1, 0, 2), At: at, Scope: usually(l, "org", "billing"), Target: "db", ConnectionID: id, RequestID: "1", Write: pick(l, true, false),
		Method: pick(l, events.MethodConnect, events.MethodSQL, events.MethodShell, events.MethodExec, events.MethodSFTP, events.MethodRequest, "GET"),
	}
	refused := events.RefusedUse{Use: use, Code: pick(l, "forbidden", "unrecordable", "allowed", "")}
	l.write(events.Gate, subject, at, "gate", events.GrantUsed{Uses: []events.Use{use}, Refused: []events.RefusedUse{refused}})
	batch := l.lastSeq
	for range 2 {
		result := events.UseResult{Session: usually(l, id, "another"), Seq: usually(l, batch, batch+1), Index: usually(l, 0, 1, -1), Result: pick(l, "", "UPDATE 1", "exit 1", "cut: failed")}
		l.write(events.Gate, subject, at, "gate", events.GrantUsed{Results: []events.UseResult{result}})
	}
	l.write(events.Gate, events.GateSubject("liar", "counts-0"), at, "gate", events.RefusalsCounted{Since: at, Counts: []events.RefusalCount{{Session: id, Code: "forbidden", Count: 1}}})
}

// operations writes one of the events that come of running an installation.
func (l *liar) operations(at time.Time, id, grantee string) {
	apiKey := l.w.Keys.Keys[slices.IndexFunc(l.w.Keys.Keys, func(k events.TrustedKey) bool { return k.Role == events.API })].ID
	pick(l,
		func() {
			l.write(events.API, events.SessionSubject(id), at, grantee, events.RecordingRead{Recording: id})
		},
		func() {
			l.write(events.Gate, usually(l, events.TargetsSubject, events.LimitsSubject), at, "gate", pick[events.Data](l,
				events.TargetChecked{Target: "db", Error: pick(l, "", "down")}, events.StopFailed{Session: id, Target: "db"}, events.RecordingsChecked{Level: pick(l, "ok", "full")}))
		},
		func() {
			listed := events.ChannelsListed{Channels: []events.ListedChannel{{Name: "webhook", Hears: pick(l, events.HearsEverything, events.HearsAccess)}}}
			l.write(events.Alerter, events.ChannelsSubject, at, "alerter", pick[events.Data](l,
				listed, events.ChannelsListed{}, events.LogSpaceChecked{Level: pick(l, "ok", "high")}, events.DamageFound{Checkpoints: []uint64{l.lastSeq}}))
		},
		func() {
			l.write(events.API, usually(l, events.RestoreSubject, events.SignInSubject), at, "host", pick[events.Data](l,
				events.RecordingsLimited{Reason: "full"}, events.KeyReplaced{Role: events.API, KeyID: usually(l, apiKey, "another")}, events.DamageAcknowledged{Reason: "a bad sector"}))
		},
		func() {
			removed := events.PersonRemoved{Whose: events.Whose{User: grantee}, EndsGrants: true}
			l.write(events.API, events.PersonSubject(grantee), at, "admin", usually[events.Data](l, events.InviteIssued{Whose: removed.Whose}, removed))
		},
	)()
	l.mark()
}

// ask writes an ask and some steps of its life, in any order, and returns its id.
func (l *liar) ask(at time.Time, session string) string {
	name := pick(l, people...)
	of := events.OfAsk{Whose: events.Whose{User: name}, AskID: ulid.MustNewDefault(at).String()}
	l.write(events.API, events.PersonSubject(name), at, usually(l, name, "another"), events.AskMade{
		OfAsk: of, Terms: events.Terms{Grantee: usually(l, name, "helper"), Scope: "payments", TTLMinutes: 1}, Approvers: []string{"security"},
		ExpiresAt: at.Add(usually(l, time.Minute, 0, 48*time.Hour)), AloneAfterSeconds: pick[int64](l, 0, 1), Channels: []string{"slack"}, Required: 1,
	})
	for range 3 {
		l.mark()
		l.write(events.API, events.PersonSubject(name), at.Add(usually(l, time.Second, time.Minute)), pick(l, name, "lead"), pick[events.Data](l,
			events.AskReserved{OfAsk: of, SessionID: session}, events.AskReleased{OfAsk: of, SessionID: usually(l, session, "another")},
			events.AskClosed{OfAsk: of, Status: pick(l, "approved", "alone", "declined", "lapsed", "open"), SessionID: pick(l, session, "")}))
	}
	return of.AskID
}
