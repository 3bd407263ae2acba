package config_test

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/config"
)

const minimal = `[server]
public_url = "https://breakglass.example.com"
[policy]
eligible = ["Équipe"]
reviewers = ["security"]
[alerts.slack]
token = "xoxb-$1"
channel = "C1"
[alerts.postmark]
token = "t"
from = "a@example.com"
to = ["ops@example.com"]
`

func load(t testing.TB, dir, content string, roles ...events.Role) (*config.Config, error) {
	path := filepath.Join(dir, config.FileName)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	if roles == nil {
		roles = events.Roles()
	}
	return config.Load(path, config.Needs(roles...)...)
}

func TestDefaults(t *testing.T) {
	dir := t.TempDir()
	c, err := load(t, dir, minimal)
	if err != nil {
		t.Fatal(err)
	}
	r := c.Rules()
	got := []any{r.DefaultTTLMinutes, r.Scopes[0].MaxTTLMinutes, r.Scopes[0].Name, r.Scopes[0].Eligible, r.AlertTimeout, r.Quorum.Required, r.Quorum.Channels, string(c.Server.DataDir), c.Alerts.Slack.Token}
	want := []any{60, 240, "org", []string{"équipe"}, 30 * time.Second, 2, []string{"slack", "postmark"}, filepath.Join(dir, "data"), "xoxb-$1"}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestReadsTheSameHoweverItWasSaved(t *testing.T) {
	dir := t.TempDir()
	want, _ := load(t, dir, minimal)
	crlf := strings.ReplaceAll(minimal, "\n", "\r\n")
	variants := []string{"\uFEFF" + minimal, crlf, strings.ReplaceAll(minimal, "\n", "\r")}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, mark := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
			encoded, _ := unicode.UTF16(order, mark).NewEncoder().String(crlf)
			variants = append(variants, encoded)
		}
	}
	for _, content := range variants {
		if got, err := load(t, dir, content); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%.20q: got %+v, %v", content, got, err)
		}
	}
	if _, err := load(t, dir, strings.Replace(minimal, "É", "\xc9", 1)); err == nil || !strings.Contains(err.Error(), "line 4 is not UTF-8") {
		t.Errorf("a legacy code page gave %v", err)
	}
}

func TestReferences(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("BREAKGLASS_TEST_CHANNEL", "C${NOT_AGAIN}")
	if err := os.WriteFile(filepath.Join(dir, "token"), []byte("\uFEFFfrom-file\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	c, err := load(t, dir, strings.NewReplacer("xoxb-$1", "${file:token}", "C1", "${BREAKGLASS_TEST_CHANNEL}").Replace(minimal))
	if err != nil || c.Alerts.Slack.Token != "from-file" || c.Alerts.Slack.Channel != "C${NOT_AGAIN}" {
		t.Errorf("got %+v, %v", c, err)
	}
}

func TestEveryProblemIsNamedAtOnce(t *testing.T) {
	_, err := load(t, t.TempDir(), `
[server]
public_url = "http://breakglass.example.com"
lisen = ":80"
trusted_proxies = ["10.0.0.0/33"]
[policy]
eligible = "admins"
max_ttl_minutes = 241
default_ttl_minutes = 1.5
[[policy.scopes]]
name = "a/b"
covers = ["missing"]
[alerts]
timeout = "31s"
require = "none"
[alerts.slack]
token = "${BREAKGLASS_TEST_UNSET}"
api_url = "http://slack.example.com/"
[alerts.postmark]
token = "POSTMARK_API_TEST"
from = "nobody"
to = []
[auth.proxy]
`)
	for _, want := range []string{
		"server.public_url must use https", "server.lisen is not a known key", "server.trusted_proxies[0] must be", "policy.eligible must be a list",
		"policy.reviewers is required", "policy.max_ttl_minutes must be from 1 to 240", "policy.default_ttl_minutes must be a whole", "policy.scopes[0].name",
		"policy.scopes[0].covers", "alerts.timeout", "alerts.require", "alerts.slack.token needs the environment variable BREAKGLASS_TEST_UNSET",
		"alerts.slack.channel is required", "alerts.slack.api_url", "alerts.postmark.token is Postmark's test token", "alerts.postmark.from",
		"alerts.postmark.to is required", "auth.proxy.from is required",
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q is not in: %v", want, err)
		}
	}
}

func TestPublicURLMustSuitPasskeys(t *testing.T) {
	for url, ok := range map[string]bool{
		"https://Example.com:443/": true, "http://localhost:8080": true,
		"http://127.0.0.1:8080": false, "https://intranet": false, "https://example.com/breakglass": false, "example.com": false,
	} {
		if _, err := load(t, t.TempDir(), strings.Replace(minimal, "https://breakglass.example.com", url, 1)); (err == nil) != ok {
			t.Errorf("%s: %v", url, err)
		}
	}
}

func TestARoleNeedsOnlyItsOwnKeys(t *testing.T) {
	others := "[alerts.slack]\ntoken = \"${BREAKGLASS_TEST_UNSET}\"\n"
	if _, err := load(t, t.TempDir(), others, events.Granter); err != nil {
		t.Error(err)
	}
	if _, err := load(t, t.TempDir(), others+"tokne = 1\n", events.Granter); err == nil {
		t.Error("an unknown key passed")
	}
}

func FuzzLoad(f *testing.F) {
	f.Add(minimal)
	f.Add("policy = 1\n[[server]]\n[auth]\nproxy = [[]]\n")
	f.Add(minimal + "[[policy.scopes]]\nname = 1979-05-27\nmax_ttl_minutes = {}\n")
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, content string) {
		if strings.Contains(content, "file:") {
			return // the fuzzer must not wander through this machine's files
		}
		if c, err := load(t, dir, content); err == nil {
			if r := c.Rules(); r.Quorum.Required < 1 || r.AlertTimeout > 30*time.Second || r.Scopes[0].MaxTTLMinutes > 240 {
				t.Fatalf("unsafe rules passed: %+v", r)
			}
		}
	})
}

func TestGranterStartsThoughItCannotReadRequire(t *testing.T) {
	for content, warned := range map[string]bool{`require = "${UNSET_HERE}"`: true, `require = "any"`: false} {
		c, err := load(t, t.TempDir(), "[alerts]\n"+content, events.Granter)
		if err != nil || (len(c.Warnings(events.Granter)) == 1) != warned {
			t.Errorf("%s: %v, want a warning = %v", content, err, warned)
		}
	}
}

func TestTargetOnLoopbackBehindAPublicNameIsWarnedOf(t *testing.T) {
	for keys, warned := range map[string]bool{"": true, `address = "admin.example.com:443"`: false} {
		c, err := load(t, t.TempDir(), "[server]\npublic_url = \"https://glass.example.com\"\n[[targets]]\nname = \"admin\"\nkind = \"http\"\nscope = \"org\"\n"+
			"listen = \"127.0.0.1:8443\"\nupstream = \"http://127.0.0.1:3000\"\n"+keys, events.Gate)
		if err != nil || strings.Contains(fmt.Sprint(c.Warnings(events.API)), "people are sent to glass.example.com:8443") != warned {
			t.Errorf("%q: %v, want a warning = %v", keys, err, warned)
		}
	}
}

func TestPastedSpacesAndQuotes(t *testing.T) {
	c, err := load(t, t.TempDir(), "[server]\n\u00a0\u00a0listen\u00a0=\u202f\"127.0.0.1:1\"\u00a0# a\u00a0note\n\u200b\n[policy]\neligible = [\"a\u00a0b\",\u00a0\"c\"]\nmax_ttl_minutes = 5\u00a0\nallow_self_review = true\u00a0\n", events.Granter)
	if err != nil || c.Server.Listen != "127.0.0.1:1" || c.Policy.Eligible[0] != "a\u00a0b" || c.Policy.MaxTTLMinutes != 5 {
		t.Errorf("got %+v, %v", c, err)
	}
	if _, err := load(t, t.TempDir(), "[server]\nlisten = “a”"); err == nil || !strings.Contains(err.Error(), "line 2, column 10: '“' (U+201C, left double quotation mark)") {
		t.Errorf("got %v", err)
	}
}

func TestBackslashBeforeALetterIsNamed(t *testing.T) {
	if _, err := load(t, t.TempDir(), `contact = "C:\Émile"`, events.Granter); err == nil || !strings.Contains(err.Error(), "written twice") {
		t.Errorf("got %v", err)
	}
}

func TestTargets(t *testing.T) {
	const good = "[server]\npublic_url = \"https://glass.example.com\"\n[[targets]]\nname = \"Orders\"\nkind = \"postgres\"\nscope = \"org\"\nlisten = \"127.0.0.1:5433\"\nupstream = \"host=localhost\"\n"
	_, target, _ := strings.Cut(good, "[[")
	for want, content := range map[string]string{
		"targets[0].kind must be postgres":   strings.Replace(good, `"postgres"`, `"redis"`, 1),
		"targets[0].tls_cert is required":    strings.Replace(good, "127.0.0.1", "0.0.0.0", 1),
		"targets[0].upstream is required":    strings.Replace(good, "upstream", "# ", 1),
		"targets[0].hosts is not a known":    good + "hosts = []",
		"targets[0].address must be":         good + `address = "a';rm:1"`,
		"targets[1].name repeats":            good + "[[" + target,
		"targets[0].scope is opened by none": strings.Replace(good, `"org"`, `"db"`, 1) + "[policy]\neligible = [\"a\"]",
		"recordings.keep must be":            good + "[recordings]\nkeep = \"400\"",
	} {
		if _, err := load(t, t.TempDir(), content, events.Gate); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	dir := t.TempDir()
	secret := good + "[[" + strings.NewReplacer("Orders", "other", "host=localhost", "${UNSET_PASSWORD}").Replace(target)
	if _, err := load(t, dir, secret, events.Gate); err == nil || !strings.Contains(err.Error(), "UNSET_PASSWORD") {
		t.Errorf("got %v", err)
	}
	c, err := config.LoadFor(filepath.Join(dir, config.FileName), []events.Role{events.Gate}, []string{"orders"})
	if err != nil || len(c.Served()) != 1 || c.Targets[1].PublicAddress(c.Server.PublicURL) != "glass.example.com:5433" {
		t.Errorf("got %+v, %v", c, err)
	}
}
