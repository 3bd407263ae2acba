package confighistory

import (
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
)

func change(key, removed, added string, isList bool) events.ConfigChange {
	return events.ConfigChange{Key: key, Added: strings.Fields(added), Removed: strings.Fields(removed), List: isList}
}

func TestChangesInWords(t *testing.T) {
	for want, changes := range map[string][]events.ConfigChange{
		"`eligible` gained `contractors`.":                                                                               {change("policy.eligible", "", "contractors", true)},
		"`scopes[org].approvers` gained `a`, and lost `b`, `c`.":                                                         {change("policy.scopes[org].approvers", "b c", "a", true)},
		"Mail now goes to a@example.com, and no longer to ops@example.com.":                                              {change(MailKey, "ops@example.com", "a@example.com", true)},
		"Slack alerts now go to C2, and no longer to C1.":                                                                {change(SlackKey, "C1", "C2", false)},
		"`alerts.require` changed from `all` to `any`.":                                                                  {change("alerts.require", "all", "any", false)},
		"`auth.mfa_required` is no longer `true`.":                                                                       {change("auth.mfa_required", "true", "", false)},
		"The secret `alerts.webhook.url` was replaced.":                                                                  {change("alerts.webhook.url", "hmac:1:a", "hmac:1:b", false)},
		"There is a new person `eve@example.com`: groups = sre.":                                                         {change("policy.people[eve@example.com].groups", "", "sre", true), change("policy.people[eve@example.com].name", "", "eve@example.com", false)},
		"The target `db` was removed.":                                                                                   {change("targets[db].kind", "postgres", "", false), change("targets[db].name", "db", "", false)},
		"The alerter has a new key, so these secrets could not be compared with the earlier ones: `alerts.slack.token`.": {change("alerts.slack.token", "hmac:1:a", "hmac:2:b", false)},
	} {
		if got := strings.Join(Words(events.Alerter, changes), " "); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func policyAt(hour int, changes events.ConfigChanges) events.Event {
	return events.Event{Seq: uint64(hour), At: time.Time{}.Add(time.Duration(hour) * time.Hour), Data: events.PolicyRecorded{ConfigChanges: changes}}
}

func TestOnlyWhatIsUndoneWithinADayIsCalledOut(t *testing.T) {
	eligible := func(hour int, removed, added string) events.Event {
		return policyAt(hour, events.ConfigChanges{Changes: []events.ConfigChange{change("policy.eligible", removed, added, true)}})
	}
	h := Of([]events.Event{eligible(1, "", "sre old"), eligible(2, "old", "contractors dbas"), eligible(26, "contractors", ""), eligible(27, "dbas", "")})
	if got := h.Undone(); len(got) != 1 || got[0].Seq != 2 || got[0].UndoneSeq != 26 || fmt.Sprint(got[0].Words) != "[`eligible` gained `contractors`.]" {
		t.Errorf("got %+v", got)
	}
	if got := h.At(h[1].At.Add(time.Hour), events.API); len(got) != 1 || got[0].Text() != "contractors, dbas, sre" || h.At(time.Time{}, events.API) != nil {
		t.Errorf("got %+v", got)
	}
}

func TestConfigThatIsSplitForItsSizeIsOneEntry(t *testing.T) {
	own, onRecord := grant.Settings{}, grant.Settings{}
	var groups []string
	for i := range 3000 {
		groups = append(groups, fmt.Sprint(i, strings.Repeat("\x01", 100)))
		own.Add(fmt.Sprintf("policy.people[%d].name", i), false, strings.Repeat("x", 200))
	}
	own.Add("policy.eligible", true, groups...)
	var recorded []events.Event
	for more := true; more; {
		var d events.ConfigChanges
		d.Changes, d.More = grant.FirstChanges(onRecord.ChangesTo(own))
		for _, c := range d.Changes {
			onRecord.Apply(c)
		}
		if encoded, _ := json.Marshal(d); len(encoded) > 900<<10 || len(d.Changes) == 0 {
			t.Fatalf("an event has %d changes in %d bytes", len(d.Changes), len(encoded))
		}
		recorded, more = append(recorded, policyAt(1, d)), d.More
	}
	h := Of(recorded)
	if len(recorded) < 3 || len(h) != 1 || !h[0].IsFirst || len(h[0].Changes) != len(own) || !reflect.DeepEqual(onRecord, own) {
		t.Errorf("%d events make %d entries", len(recorded), len(h))
	}
}
