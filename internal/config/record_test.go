package config

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/keys"
	"github.com/breakglass/breakglass/test/logbook"
)

// fill makes every optional section, and gives every list of sections one item.
func fill(v reflect.Value) {
	for field, value := range v.Fields() {
		if !field.IsExported() {
			continue
		}
		switch kind := field.Type.Kind(); {
		case kind == reflect.Pointer && field.Type.Elem().Kind() == reflect.Struct:
			value.Set(reflect.New(field.Type.Elem()))
			fill(value.Elem())
		case kind == reflect.Slice && field.Type.Elem().Kind() == reflect.Struct:
			value.Set(reflect.MakeSlice(field.Type, 1, 1))
			fill(value.Index(0))
		case kind == reflect.Struct:
			fill(value)
		}
	}
}

func TestEveryKeyIsMarkedAsRecordedOrNot(t *testing.T) {
	var whole Config
	fill(reflect.ValueOf(&whole).Elem())
	marked := maps.Clone(unrecorded)
	for role, own := range treatments {
		for key, how := range own {
			if _, isAlsoUnrecorded := unrecorded[key]; isAlsoUnrecorded || !slices.ContainsFunc(Needs(role), setting.Leaf{Key: key}.Under) {
				t.Errorf("the %s records %s, which it does not read, or which is marked as not recorded", role, key)
			}
			marked[key] = how
		}
	}
	unseen, looksSecret := maps.Clone(marked), regexp.MustCompile(`(token|secret|password|hash|[._]key|url|upstream)$`)
	for leaf := range setting.Leaves(&whole) {
		key := strings.ReplaceAll(leaf.Key, "[0]", "[]")
		switch how, isMarked := marked[key]; {
		case !isMarked:
			t.Errorf("%s is in neither treatments nor unrecorded", key)
		case how == asItIs && looksSecret.MatchString(key):
			t.Errorf("%s is recorded as it is, and may hold a secret", key)
		}
		delete(unseen, key)
	}
	if len(unseen) > 0 {
		t.Errorf("these are marked, and are no keys: %v", unseen)
	}
}

// Every secret in it has "hunter2" in it.
const withSecrets = `[server]
public_url = "https://glass.example.com"
[nats]
url = "nats://u:hunter2@nats"
[postgres]
url = "postgres://u:hunter2@db/x"
[policy]
eligible = ["sre", "DBAs"]
reviewers = ["security"]
review_within = "3d"
[[policy.scopes]]
name = "org"
[[policy.scopes]]
name = "payments"
[alerts]
require = 2
[alerts.slack]
token = "xoxb-hunter2"
channel = "C1"
app_token = "xapp-hunter2"
revokers = ["U123"]
[alerts.postmark]
token = "hunter2"
from = "a@example.com"
to = ["ops@example.com, Bob <bob@example.com>"]
[alerts.pagerduty]
routing_key = "hunter2hunter2hunter2hunter2aaaa"
[alerts.webhook]
url = "https://hooks.example.com/hunter2?key=hunter2"
secret = "whsec_hunter2hunter2hunter2hunter2aaaa"
[[alerts.routes]]
scopes = ["org", "payments"]
mail_to = ["team@example.com"]
[auth.oidc]
issuer = "https://login.example.com"
client_id = "glass"
client_secret = "hunter2"
[auth.proxy]
from = ["10.0.0.1"]
secret = "hunter2"
[auth.ldap]
url = "ldaps://u:hunter2@ldap.example.com"
user_base = "dc=example"
bind_dn = "cn=glass"
bind_password = "hunter2"
[auth.ldap.outage_login]
username = "rescue"
password_hash = "$argon2id$v=19$m=65536,t=3,p=4$hunter2hunter2hunter2A$hunter2hunter2hunter2hunter2hunter2hunter2A"
[auth.emergency]
enabled = true
[[auth.emergency.accounts]]
id = "on-call"
key = "hunter2-0123456789abcdefghijklmnopqrstuvwxyz"
[[gate.clients]]
id = "app"
secret = "hunter2"
[[targets]]
name = "a"
kind = "postgres"
scope = "org"
listen = "127.0.0.1:1"
upstream = "host=db user=rescue password=hunter2 dbname=orders options=hunter2"
[[targets]]
name = "b"
kind = "postgres"
scope = "org"
listen = "127.0.0.1:1"
upstream = "postgres://rescue:hunter2@db/orders?password=hunter2&sslmode=disable"
[[targets]]
name = "c"
kind = "http"
scope = "org"
listen = "127.0.0.1:2"
upstream = "https://app"
headers = { Authorization = "Bearer hunter2" }
`

type installation struct {
	t   *testing.T
	dir keys.Dir
}

func newInstallation(t *testing.T) installation {
	dir := keys.Dir(t.TempDir())
	if _, err := dir.Generate(); err != nil {
		t.Fatal(err)
	}
	return installation{t, dir}
}

func (r installation) of(content string, role events.Role, picked ...string) (*Config, grant.Settings) {
	r.t.Helper()
	c, unread := LoadFor(saved(r.t, filepath.Join(string(r.dir), FileName), content), []events.Role{role}, picked)
	signer, unloaded := r.dir.Load(role)
	if err := errors.Join(unread, unloaded); err != nil {
		r.t.Fatal(err)
	}
	return c, c.Recorded(role, signer)
}

func TestRecordHasNoSecretAndNoFormatting(t *testing.T) {
	r := newInstallation(t)
	reformatted := strings.NewReplacer(
		`["sre", "DBAs"]`, `[ "dbas", "SRE", "sre" ] # who may ask`, `"3d"`, `"72h"`, "require = 2", "timeout = \"30s\"\nrequire = \"2\"",
		`["ops@example.com, Bob <bob@example.com>"]`, `["Bob@example.com", "ops@example.com"]`, `"https://app"`, `"https://APP/"`,
		"name = \"org\"\n[[policy.scopes]]\nname = \"payments\"", "name = \"payments\"\n[[policy.scopes]]\nname = \"org\"",
		`["org", "payments"]`, `["payments", "org"]`, "\n", "\r\n",
	).Replace(withSecrets)
	var all string
	for _, role := range events.ConfigRoles() {
		_, settings := r.of(withSecrets, role)
		if _, again := r.of(reformatted, role); len(settings.ChangesTo(again)) > 0 {
			t.Errorf("reformatting changes the %s's %v", role, settings.ChangesTo(again))
		}
		all += fmt.Sprint(settings)
	}
	for _, want := range []string{
		"policy.eligible:{[dbas sre] true}", "alerts.routes[payments].mail_to:{[team@example.com]", "alerts.webhook.url_host:{[hooks.example.com]",
		"postgres://rescue@db:5432/orders with verified TLS", "orders without TLS", "targets[c].headers:{[authorization]", "outage_login.password_hash:{[hmac:",
	} {
		if !strings.Contains(all, want) {
			t.Errorf("%q is not in %s", want, all)
		}
	}
	if strings.Contains(all, "hunter2") || strings.Contains(all, "argon") {
		t.Errorf("there is a secret in %s", all)
	}
}

func TestSwappedSecretShowsUnlessTheKeyIsNew(t *testing.T) {
	r := newInstallation(t)
	_, before := r.of(withSecrets, events.Alerter)
	_, swapped := r.of(strings.Replace(withSecrets, "/hunter2?", "/other?", 1), events.Alerter)
	if changes := before.ChangesTo(swapped); len(changes) != 1 || changes[0].Key != "alerts.webhook.url" || grant.IsIncomparable(changes[0]) {
		t.Errorf("a new path gives %v", changes)
	}
	_, rekeyed := newInstallation(t).of(withSecrets, events.Alerter)
	if changes := before.ChangesTo(rekeyed); len(changes) != 4 || slices.ContainsFunc(changes, func(c events.ConfigChange) bool { return !grant.IsIncomparable(c) }) {
		t.Errorf("a new key gives %v", changes)
	}
}

func TestGateLeavesAnotherGatesTargetsOnRecord(t *testing.T) {
	r, log := newInstallation(t), logbook.New(t)
	record := func(content string, role events.Role, picked ...string) (changed []string) {
		c, own := r.of(content, role, picked...)
		changes := c.Unrecorded(log.State, role, own)
		d, subject := events.NewConfigEvent(role, events.ConfigChanges{Changes: changes})
		log.Add(subject, string(role), d)
		for _, change := range changes {
			item, _ := grant.ItemOf(change.Key)
			changed = append(changed, item.Name)
		}
		return slices.Compact(changed)
	}
	withoutC, _, _ := strings.Cut(withSecrets, "[[targets]]\nname = \"c\"")
	record(withSecrets, events.API)
	got := fmt.Sprint(record(withSecrets, events.Gate, "c"), record(withSecrets, events.Gate, "a", "b"), record(withoutC, events.Gate))
	record(withoutC, events.API)
	if got += fmt.Sprint(record(withoutC, events.Gate)); got != "[c] [a b] [][c]" {
		t.Errorf("the gates changed %s", got)
	}
}

func TestMistypedUpstreamIsRecordedAsASecret(t *testing.T) {
	r := newInstallation(t)
	for _, upstream := range []string{"host=db user=rescue dbname= password=hunter2", "postgres://rescue:ab@hunter2/hunter2@db/orders", "postgres://hunter2:12/34@db/orders"} {
		_, settings := r.of(strings.Replace(withSecrets, "host=db user=rescue password=hunter2 dbname=orders options=hunter2", upstream, 1), events.Gate)
		if got := fmt.Sprint(settings); strings.Contains(got, "hunter2") || !strings.Contains(got, "targets[a].upstream:{[hmac:") {
			t.Errorf("%s is recorded in %s", upstream, got)
		}
	}
}

func TestGateDoesNotLookAtATargetThatItDoesNotServe(t *testing.T) {
	_, settings := newInstallation(t).of(strings.Replace(withSecrets, "sslmode=disable", "sslmode=verify-full&sslrootcert=/on/another/host.pem", 1), events.Gate, "a")
	if got := fmt.Sprint(settings); strings.Contains(got, "targets[b]") || !strings.Contains(got, "targets[a]") {
		t.Errorf("got %s", got)
	}
}
