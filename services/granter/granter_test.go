package granter

import (
	"cmp"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/test/logbook"
)

func TestWhatIsDue(t *testing.T) {
	anyOne := func(d *events.GrantRequested) { d.Alerts.Required = 1 }
	both := grant.Quorum{Channels: []string{"slack", "postmark"}, Required: 2}
	for name, c := range map[string]struct {
		edit     func(*events.GrantRequested)
		receipts []string
		givenUp  string
		after    time.Duration
		own      grant.Quorum
		scopes   []grant.Scope
		want     string
	}{
		"one receipt of two":     {receipts: []string{"slack"}, want: "<nil>"},
		"both receipts":          {receipts: []string{"slack", "postmark"}, after: 29 * time.Second, want: "GrantIssued{"},
		"both, and too late":     {receipts: []string{"slack", "postmark"}, after: 30 * time.Second, want: "no granter answered"},
		"the deadline":           {receipts: []string{"slack"}, after: 30 * time.Second, want: "postmark: no answer"},
		"a channel has given up": {givenUp: "slack", want: "slack: bad token"},
		"one suffices":           {edit: anyOne, receipts: []string{"postmark"}, givenUp: "slack", want: "GrantIssued{"},
		"the granter wants both": {edit: anyOne, own: both, receipts: []string{"postmark"}, want: "<nil>"},
		"and one has given up":   {edit: anyOne, own: both, receipts: []string{"postmark"}, givenUp: "slack", want: "slack: bad token"},
		"and one never answers":  {edit: anyOne, own: both, receipts: []string{"postmark"}, after: 30 * time.Second, want: "slack: no answer"},
		"and gets both":          {edit: anyOne, own: both, receipts: []string{"slack", "postmark"}, want: "GrantIssued{"},
		"a channel that it does not know": {
			edit: func(d *events.GrantRequested) { d.Alerts.Channels = []string{"postmark", "pigeon"} }, own: both, receipts: []string{"postmark", "pigeon"}, want: "wants 2 of",
		},
		"its scope has approvers":  {scopes: []grant.Scope{{Name: "org", Approvers: []string{"leads"}}}, receipts: []string{"slack", "postmark"}, want: "names no ask"},
		"an ask that nobody made":  {edit: func(d *events.GrantRequested) { d.AskID = "made-up" }, receipts: []string{"slack", "postmark"}, want: "GrantDenied{"},
		"terms that nobody signed": {edit: func(d *events.GrantRequested) { d.Scope = "global" }, receipts: []string{"slack", "postmark"}, want: "different request"},
	} {
		b := logbook.New(t)
		request := b.Signed("admin")
		if c.edit != nil {
			c.edit(&request)
		}
		id := request.StepUp.ID
		b.On(id, "admin", request)
		b.Deliver(id, c.receipts...)
		if c.givenUp != "" {
			b.On(id, "alerter", events.AlertFailed{Channel: c.givenUp, Error: "bad token", Final: true})
		}
		if got := fmt.Sprintf("%#v", due(b.State, grant.Policy{Quorum: c.own, Scopes: c.scopes}, logbook.Installation, id, b.Now.Add(c.after))); !strings.Contains(got, c.want) {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}

func TestWhatAnExtensionIsDue(t *testing.T) {
	both := []string{"slack", "postmark"}
	for name, c := range map[string]struct {
		by       string
		edit     func(*events.ExtensionRequested)
		receipts []string
		after    time.Duration
		scopes   []grant.Scope
		want     string
	}{
		"only the request's receipts": {want: "<nil>"},
		"one receipt of two":          {receipts: both[:1], want: "<nil>"},
		"both receipts":               {receipts: both, want: "GrantExtended{"},
		"the deadline":                {receipts: both[:1], after: 30 * time.Second, want: "postmark: no answer"},
		"past the expiry":             {receipts: both, after: time.Minute, want: "ExtensionDenied{"},
		"minutes that nobody signed":  {edit: func(d *events.ExtensionRequested) { d.Minutes = 200 }, receipts: both, want: "different request"},
		"a reason that nobody signed": {edit: func(d *events.ExtensionRequested) { d.Reason += "!" }, receipts: both, want: "different request"},
		"a passkey newer than it":     {by: "newcomer", receipts: both, want: "enrolled before the request"},
		"its scope has approvers":     {scopes: []grant.Scope{{Name: "org", Approvers: []string{"leads"}}}, receipts: both, want: "requires approval"},
	} {
		b := logbook.New(t)
		id, by := b.Grant("admin"), cmp.Or(c.by, "admin")
		b.Enrol("newcomer", "")
		d := b.Extension(id, by, 10)
		if c.edit != nil {
			c.edit(&d)
		}
		b.On(id, by, d)
		for _, channel := range c.receipts {
			b.On(id, "alerter", events.AlertDelivered{Channel: channel, MessageID: "2", Round: 1})
		}
		if got := fmt.Sprintf("%#v", due(b.State, grant.Policy{Scopes: c.scopes}, logbook.Installation, id, b.Now.Add(c.after))); !strings.Contains(got, c.want) {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}
