package config_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/events"
)

const (
	pager    = "[alerts.pagerduty]\nrouting_key = \"0123456789abcdef0123456789abcdef\"\n"
	webhook  = "[alerts.webhook]\nurl = \"https://siem.example.com/in\"\nsecret = \"whsec_MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3\"\n"
	route    = "[[alerts.routes]]\nscopes = [\"org\"]\nslack_channel = \"C2\"\n"
	scope    = "[[policy.scopes]]\nname = \"payments\"\n"
	leads    = "approvers = [\"leads\"]\n"
	covering = "[[policy.scopes]]\nname = \"all\"\ncovers = [\"*\"]\n" + leads
)

func TestWhatAGrantTakes(t *testing.T) {
	for sections, want := range map[string]string{
		webhook + route:                                  "{[slack postmark] 2}",
		pager + "[alerts]\nrequire = 2":                  "{[slack postmark pagerduty] 2}",
		pager + "[alerts]\nrequire = \"2\"":              "{[slack postmark pagerduty] 2}",
		pager + "[alerts]\nrequire = \"all\"":            "{[slack postmark pagerduty] 3}",
		webhook + "counts = true\n[alerts]\nrequire = 3": "{[slack postmark webhook] 3}",
		pager:                     "require must be set explicitly",
		webhook + "counts = true": "require must be set explicitly",
		webhook + route + "[alerts]\nrequire = 3": "is 3, and only 2 channels count",
		"[alerts]\nrequire = 0":                   "a grant always requires an alert",
		"[alerts]\nrequire = -1":                  "a grant always requires an alert",
		"[alerts]\nrequire = 1.5":                 "alerts.require",
		strings.Replace(route, "org", "orgs", 1):  "not a scope in the policy",
		strings.Replace(webhook, "MDEy", "", 1):   "24 to 64 bytes",
		strings.Replace(pager, "0123", "u+", 1):   "not a REST API key",

		scope + leads + covering + "alone_after = \"1m\"":                            "sooner than that scope itself",
		scope + leads + "alone_after = \"2m\"\n" + covering + "alone_after = \"1m\"": "sooner than that scope itself",
		scope + leads + "alone_after = \"2m\"\n" + covering + "alone_after = \"2m\"": "{[slack postmark] 2}",
		scope + "approvers = []":                                                               "nobody could approve",
		scope + "alone_after = \"1m\"":                                                         "only for a scope with approvers",
		scope + leads + "alone_after = \"30m\"":                                                "less than ask_ttl",
		scope + leads + "[[policy.scopes]]\nname = \"all\"\ncovers = [\"*\"]":                  "approvers of its own",
		scope + leads + "[[policy.scopes]]\nname = \"all\"\ncovers = [\"Payments\"]":           "approvers of its own",
		scope + leads + "[[policy.scopes]]\nname = \"all\"\ncovers = [\"payments\"]\n" + leads: "{[slack postmark] 2}",
	} {
		c, err := load(t, t.TempDir(), minimal+sections)
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprint(c.Rules().Quorum)
		}
		if !strings.Contains(got, want) {
			t.Errorf("%q: got %s, want %s", sections, got, want)
		}
	}
}

func TestEachRoleNeedsOnlyItsOwnChannelSecrets(t *testing.T) {
	content := strings.NewReplacer(`"xoxb-$1"`, `"${BOT}"`+"\napp_token = \"${APP}\"\nrevokers = [\"U0123\"]").Replace(minimal) +
		"[alerts.pagerduty]\nrouting_key = \"${PAGER}\"\n[alerts]\nrequire = 2"
	for role, want := range map[events.Role]string{events.API: "APP", events.Alerter: "BOT PAGER", events.Granter: "", events.Gate: ""} {
		c, err := load(t, t.TempDir(), content, role)
		for _, name := range []string{"APP", "BOT", "PAGER"} {
			if strings.Contains(fmt.Sprint(err), "variable "+name) != strings.Contains(want, name) {
				t.Errorf("%s: got %v, want it to need %q", role, err, want)
			}
		}
		if role == events.Granter && fmt.Sprint(c.Rules().Quorum) != "{[slack postmark pagerduty] 2}" {
			t.Errorf("the granter wants %v", c.Rules().Quorum)
		}
	}
}
