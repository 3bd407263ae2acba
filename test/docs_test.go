package test

import (
	"cmp"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/config"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/test/harness"
)

func manual(t *testing.T) map[string]string {
	pages := map[string]string{}
	for _, path := range slices.Concat(must(filepath.Glob("../docs/*/*.md"))(t), must(filepath.Glob("../*.md"))(t)) {
		pages[path] = read(t, path)
	}
	return pages
}

func fenced(markdown, language string) (blocks []string) {
	for _, m := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(markdown, -1) {
		blocks = append(blocks, m[1])
	}
	return blocks
}

func TestLinksInTheManualLeadSomewhere(t *testing.T) {
	t.Parallel()
	slug := func(heading string) string {
		return strings.ReplaceAll(regexp.MustCompile(`[^a-z0-9 -]`).ReplaceAllString(strings.ToLower(heading), ""), " ", "-")
	}
	for path, page := range manual(t) {
		for _, link := range regexp.MustCompile(`\]\(([^)#]*)(?:#([^)]*))?\)`).FindAllStringSubmatch(page, -1) {
			target, err := os.ReadFile(filepath.Join(filepath.Dir(path), cmp.Or(link[1], filepath.Base(path))))
			headings := regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(string(target), -1)
			if strings.HasPrefix(link[1], "https://") {
				continue
			}
			if err != nil || link[2] != "" && !slices.ContainsFunc(headings, func(h []string) bool { return slug(h[1]) == link[2] }) {
				t.Errorf("%s: %s leads nowhere", path, link[0])
			}
		}
	}
}

// The reference must name every key under its section's heading, with the default that the code has.
func TestConfigReferenceIsWhole(t *testing.T) {
	t.Parallel()
	page := harness.ProjectFile(t, "docs/reference/config.md")
	var walk func(section string, of reflect.Type)
	walk = func(section string, of reflect.Type) {
		for field := range of.Fields() {
			name, _, _ := strings.Cut(field.Tag.Get("toml"), ",")
			inner := field.Type
			for inner.Kind() == reflect.Pointer || inner.Kind() == reflect.Slice {
				inner = inner.Elem()
			}
			if field.Anonymous || field.Tag.Get("kind") != "" {
				walk(section, inner)
			}
			if name == "" {
				continue
			}
			if inner.Kind() == reflect.Struct && (inner.Field(0).Tag.Get("toml") != "" || inner == reflect.TypeFor[config.Target]()) {
				walk(strings.TrimPrefix(section+"."+name, "."), inner)
				continue
			}
			_, table, _ := strings.Cut(page, "["+section+"]")
			table, _, _ = strings.Cut(table, "\n#")
			row := regexp.MustCompile("(?m)^\\|[^|]*`" + name + "`.*").FindString(table)
			if fallback, _, _ := strings.Cut(field.Tag.Get("default"), ","); row == "" || !strings.Contains(row, fallback) {
				t.Errorf("%s.%s: the reference has %q", section, name, row)
			}
		}
	}
	walk("", reflect.TypeFor[config.Config]())
}

func TestConfigExamplesLoad(t *testing.T) {
	for name, value := range map[string]string{
		"DATABASE_URL": "postgres://localhost/x", "SLACK_BOT_TOKEN": "x", "POSTMARK_SERVER_TOKEN": "x", "OIDC_CLIENT_SECRET": "x",
		"LDAP_BIND_PASSWORD": "x", "ORDERS_PASSWORD": "x", "PROXY_SECRET": "x", "EMERGENCY_KEY": rootKey, "OUTAGE_HASH": outageHash,
		"PAGERDUTY_KEY": standin.PagerDutyKey, "WEBHOOK_SECRET": standin.WebhookSecret, "SLACK_APP_TOKEN": "xapp-x",
	} {
		t.Setenv(name, value)
	}
	path, _, err := config.Init(t.TempDir())
	check(t, err)
	starter := read(t, path)
	examples := []string{starter, regexp.MustCompile(`(?m)^# (\w+ = |\[)`).ReplaceAllString(starter, "$1")}
	for _, page := range manual(t) {
		for _, example := range fenced(page, "toml") {
			if strings.HasPrefix(example, "[alerts]\n") {
				examples = append(examples, strings.Replace(starter, "[alerts]\n", "", 1)+example)
			} else {
				examples = append(examples, starter+example)
			}
		}
	}
	for _, example := range examples {
		must(config.Load(harness.File(t, example), config.Needs(events.Roles()...)...))(t)
	}
}

// Each `breakglass` line in a shell example is run, in the order of its page, against a world of its own.
func TestCommandsInTheManualRun(t *testing.T) {
	t.Parallel()
	for path, page := range manual(t) {
		lines := regexp.MustCompile(`(?m)^ *breakglass .*`).FindAllString(strings.Join(fenced(page, "sh"), ""), -1)
		if lines == nil || filepath.Base(path) == "tutorial.md" { // make test-package follows that one
			continue
		}
		t.Run(filepath.Base(path), func(t *testing.T) {
			w := start(t, options{Postgres: true, Sections: strings.Replace(emergencyAccounts(""), "contractors", "security", 1)})
			i, dir := stage(t, w), t.TempDir()
			eventually(t, w.TablesEqualLog)
			check(t, os.Symlink(w.KeysDir().TrustedPath(), filepath.Join(dir, "trusted.json")))
			check(t, os.Symlink(harness.File(t, w.Await(w.Slack, i.active).Text), filepath.Join(dir, "from-slack.txt")))
			for _, line := range lines {
				session, configFile := i.revoked, w.ConfigFile()
				if strings.Contains(line, " revoke ") {
					session = i.active
				} else if strings.Contains(line, " restore ") {
					configFile = harness.File(t, fmt.Sprintf("[server]\nkeys_dir = %q", w.KeysDir()))
				}
				cmd := exec.Command("sh", "-c", strings.NewReplacer("SESSION", session, "/etc/", dir+"/").Replace(line))
				cmd.Dir, cmd.Env = dir, []string{
					"PATH=" + filepath.Dir(harness.Binary(t)), "BREAKGLASS_CONFIG=" + configFile, "BREAKGLASS_SERVER=" + w.URL, "BREAKGLASS_EMERGENCY_KEY=" + rootKey,
				}
				t.Log(line)
				harness.Finish(t, cmd).Want(t, 0)
			}
		})
	}
}

func TestEveryCommandAndEventTypeIsInTheManual(t *testing.T) {
	t.Parallel()
	for _, command := range regexp.MustCompile(`(?m)^  ([a-z][a-z-]*) +[A-Z]`).FindAllStringSubmatch(run(t, "--help").Want(t, 0).Stdout, -1) {
		if name := command[1]; name != "help" && name != "completion" {
			contains(t, harness.ProjectFile(t, "docs/reference/commands.md"), "`"+name)
		}
	}
	for _, entry := range regexp.MustCompile(`\tentry\[(\w+)\]`).FindAllStringSubmatch(harness.ProjectFile(t, "events/catalogue.go"), -1) {
		contains(t, harness.ProjectFile(t, "docs/reference/events.md"), "`"+entry[1]+"`")
	}
}

func TestTroubleshootingQuotesRealMessages(t *testing.T) {
	t.Parallel()
	var source strings.Builder
	for _, root := range []string{"../internal", "../services"} {
		check(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() && !strings.HasSuffix(path, "_test.go") {
				source.WriteString(read(t, path))
			}
			return err
		}))
	}
	quotes := regexp.MustCompile("(?m)^\\| `([^`]+)` ").FindAllStringSubmatch(harness.ProjectFile(t, "docs/operate/troubleshooting.md"), -1)
	equal(t, len(quotes) > 0, true)
	for _, quote := range quotes {
		if !strings.Contains(source.String(), quote[1]) {
			t.Errorf("nothing says %q", quote[1])
		}
	}
}

func TestEveryPrometheusRuleIsExplained(t *testing.T) {
	t.Parallel()
	rules := regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(harness.ProjectFile(t, "deploy/prometheus/rules.yml"), -1)
	equal(t, len(rules) > 0, true)
	for _, rule := range rules {
		contains(t, harness.ProjectFile(t, "docs/operate/monitoring.md"), "`"+rule[1]+"`")
	}
}

func TestTheReadmeLinksToEveryPage(t *testing.T) {
	t.Parallel()
	for path := range manual(t) {
		if name := strings.TrimPrefix(path, "../"); name != "README.md" {
			contains(t, harness.ProjectFile(t, "README.md"), "("+name+")")
		}
	}
}
