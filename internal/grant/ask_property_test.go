package grant_test

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/oklog/ulid/v2"
	"pgregory.net/rapid"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
)

// Honest apis reserve, stall and request in any order, beside a liar with the api's key. What may be granted is tallied here, apart from the fold.
func TestNoOrderGrantsAnAskTwiceOrWithoutItsSecondPerson(t *testing.T) {
	const asker, aloneAfter = "asker", time.Minute
	channels := []string{"slack", "postmark", "pagerduty"}
	policy := grant.Policy{
		Quorum: grant.Quorum{Channels: channels, Required: 2}, AlertTimeout: 30 * time.Second,
		Scopes: []grant.Scope{{Name: "payments", Eligible: []string{"admins"}, Approvers: []string{"leads"}, AskTTL: 3 * time.Minute, AloneAfter: aloneAfter}},
	}
	people := []grant.Identity{
		{User: asker, Groups: []string{"admins", "leads"}}, {User: "lead", Groups: []string{"leads"}}, {User: "other lead", Groups: []string{"leads"}},
		{User: "stranger"}, {User: "emergency:root", Groups: []string{"leads"}, Method: grant.EmergencyMethod},
	}
	terms, own := events.Terms{Grantee: asker, Scope: "payments", TTLMinutes: 5}, events.PersonSubject(asker)
	of := events.OfAsk{Whose: events.Whose{User: asker}, AskID: id}
	reached := map[grant.AskStatus]int{}
	rapid.Check(t, func(t *rapid.T) {
		var (
			st, now  = grant.NewState(), epoch
			seq      uint64
			unsent   []events.GrantRequested
			sender   = map[string]grant.Identity{}
			accepted = map[string]time.Time{}
			grants   int
			ended    bool
		)
		add := func(subject events.Subject, actor string, d events.Data) error {
			seq++
			name := fmt.Sprint(seq)
			return st.Admit(events.Message{Seq: seq, Subject: subject, KeyID: "k"}, events.Event{Seq: seq, ID: name, Hash: name, Prev: st.Head(subject), Subject: subject, At: now, Actor: actor, Data: d}, nil)
		}
		honest := func(subject events.Subject, actor string, d events.Data, refused error) bool {
			if d == nil || refused != nil {
				return false
			}
			if err := add(subject, actor, d); err != nil {
				t.Fatalf("the fold ignores what the rules decided: %v", err)
			}
			return true
		}
		request := func(who grant.Identity) events.GrantRequested {
			session := ulid.ULID{15: byte(len(sender))}.String()
			sender[session] = who
			return events.GrantRequested{Terms: terms, AskID: id, StepUp: events.StepUp{ID: session}, Caller: events.Caller{Groups: who.Groups, Method: who.Method}}
		}
		honest(own, asker, events.PasskeyEnrolled{Whose: of.Whose, InviteID: "1"}, nil)
		made, err := policy.MakeAsk(st.Person(asker), events.AskMade{OfAsk: of, Terms: terms}, now)
		if !honest(own, asker, made, err) {
			t.Fatal(err)
		}
		someone, channel := rapid.SampledFrom(people), rapid.SampledFrom(channels)
		settle := func(s grant.Session) {
			verdict := s.Decide(now, policy.Quorum, nil)
			if s.Status == grant.Pending && policy.CheckSecondPerson(st, s) != nil {
				verdict = events.GrantDenied{}
			}
			if _, issued := verdict.(events.GrantIssued); !honest(events.SessionSubject(s.ID), "granter", verdict, nil) || !issued {
				return
			}
			grants++
			times := slices.SortedFunc(maps.Values(accepted), time.Time.Compare)
			waited := len(times) >= 2 && now.Sub(times[1]) >= aloneAfter
			if mayAnswer := s.Requester == "lead" || s.Requester == "other lead" || (s.Requester == asker && waited); grants > 1 || ended || !mayAnswer || s.TTLMinutes != terms.TTLMinutes {
				t.Fatalf("grant %d, by %s, after the end: %v", grants, s.Requester, ended)
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"tick": func(t *rapid.T) {
				now = now.Add(rapid.SampledFrom([]time.Duration{time.Second, 14 * time.Second, 31 * time.Second, time.Minute}).Draw(t, "by"))
			},
			"ask accepted": func(t *rapid.T) {
				if name := channel.Draw(t, "channel"); accepted[name].IsZero() {
					accepted[name] = now
					honest(own, "alerter", events.NoticeSent{About: "2", Channel: name, MessageID: "1"}, nil)
				}
			},
			"reserve": func(t *rapid.T) {
				who := someone.Draw(t, "who")
				r := request(who)
				if d, err := policy.Reserve(st.Ask(id, now), who, who.User == asker, r.StepUp.ID, now); honest(own, who.User, d, err) {
					unsent = append(unsent, r)
				}
			},
			"request and alert": func(t *rapid.T) {
				if len(unsent) > 0 {
					r := unsent[0]
					unsent = unsent[1:]
					subject := events.SessionSubject(r.StepUp.ID)
					honest(subject, sender[r.StepUp.ID].User, policy.Request(r, now), nil)
					for _, name := range channels[rapid.IntRange(0, 2).Draw(t, "down"):] {
						honest(subject, "alerter", events.AlertDelivered{Channel: name, MessageID: "1"}, nil)
					}
				}
			},
			"settle": func(*rapid.T) {
				for _, s := range st.Live() {
					settle(s)
				}
			},
			"conclude": func(*rapid.T) { honest(own, "api", st.ConcludeAsk(id, now), nil) },
			"end": func(t *rapid.T) {
				switch who := someone.Draw(t, "who"); rapid.IntRange(0, 9).Draw(t, "how") {
				case 5:
					d, err := policy.Decline(st.Ask(id, now), who, "no")
					ended = honest(own, who.User, d, err) || ended
				case 6:
					ended = honest(own, "admin", events.PersonRemoved{Whose: of.Whose, EndsGrants: true}, nil)
				}
			},
			"lie": func(t *rapid.T) {
				who := someone.Draw(t, "who")
				r := request(who)
				switch rapid.IntRange(0, 3).Draw(t, "how") {
				case 0:
					r.AskID = ""
				case 1:
					r.TTLMinutes++
					fallthrough
				case 2:
					_ = add(own, who.User, events.AskReserved{OfAsk: of, SessionID: r.StepUp.ID})
				}
				unsent = append(unsent, r)
			},
			"": func(t *rapid.T) {
				status := st.Ask(id, now).Status
				if granted := status == grant.AskApproved || status == grant.AskAlone; granted && grants != 1 {
					t.Fatalf("it is %s after %d grants", status, grants)
				}
				if open := st.OpenAsks(now); (len(open) == 1) != (status == grant.AskOpen) {
					t.Fatalf("it is %s, and %d are listed as open", status, len(open))
				}
				reached[status]++
			},
		})
	})
	if len(reached) != 5 {
		t.Errorf("the runs reached only %v", reached)
	}
}
