package grant_test

import (
	"testing"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/test/logbook"
)

func TestChainGoesOnOnlyPastALostMessage(t *testing.T) {
	c := grant.NewChain()
	for i, step := range []struct {
		hash, prev string
		want       error
	}{
		{"a", "", nil},
		{"x", "gone", grant.ErrDangling},
		{"", "", grant.ErrLost},
		{"fork", "", events.ErrLink},
		{"c", "b", nil},
		{"e", "d", grant.ErrDangling}, // that gap is used up
		{"", "", grant.ErrLost},
		{"c", "b", events.ErrLink}, // a copy
		{"b", "a", events.ErrLink}, // the lost one, sent again
		{"f", "c", nil},
	} {
		m := events.Message{Seq: uint64(i + 1), Subject: "s"}
		if step.hash == "" {
			m = events.Placeholder(m.Seq)
		}
		if err := c.Admit(m, events.Event{Seq: m.Seq, Subject: m.Subject, Hash: step.hash, Prev: step.prev}, nil); err != step.want { //nolint:errorlint // one wraps the other
			t.Errorf("%d: got %v, want %v", m.Seq, err, step.want)
		}
	}
}

func TestDamageIsReportedOnceAndAcknowledgedOnlyInThePast(t *testing.T) {
	b := logbook.New(t)
	id := b.Grant("admin")
	found := events.DamageFound{Gaps: events.Spans{{From: 2, To: 2}}, CutThrough: 9}
	b.Add(events.ChannelsSubject, "alerter", b.ReportDamage(found))
	if b.ReportDamage(found) != nil || b.ReportedTruncation() != 9 || len(b.Notices(events.ChannelsSubject)) != 1 {
		t.Fatal("the report was not kept")
	}
	for _, d := range []events.DamageAcknowledged{{Gaps: events.Spans{{From: 2, To: 99}}}, {Gaps: events.Spans{{From: 3, To: 2}}}, {CutThrough: 9}} {
		if _, err := b.Try(events.RestoreSubject, "host", d); err == nil {
			t.Errorf("%+v counted", d)
		}
	}
	b.Seq++
	acknowledged := events.Event{Seq: b.Seq, Subject: events.RestoreSubject, At: b.Now, Hash: "name", Data: events.DamageAcknowledged{Gaps: found.Gaps, CutThrough: 9, EndsAccess: true}}
	if err := b.Admit(events.Message{}, acknowledged, nil); err != nil {
		t.Fatal(err)
	}
	b.Add(events.ChannelsSubject, "alerter", found) // it was on its way
	if outcome := b.Session(id).Judge(events.Use{Token: 1, At: b.Now}, b.Seq); outcome != refusal.GrantRevoked || b.ReportedTruncation() != 0 {
		t.Errorf("a use is %s, and the cut %d", outcome, b.ReportedTruncation())
	}
	if b.Person("admin").SignInValid(grant.Position{Seq: 99}) || !b.Person("admin").SignInValid(grant.Position{Seq: b.Seq, Era: "name"}) {
		t.Error("a sign-in from the lost end stands, or a new one does not")
	}
}
