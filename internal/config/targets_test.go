package config

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/events"
)

const gateOnly = "[server]\npublic_url = \"https://glass.example.com\"\ntls_cert = \"c\"\ntls_key = \"k\"\n"

func target(name, kind, listen, more string) string {
	own := map[string]string{
		"postgres": `upstream = "postgres://u@db/x"`, "http": `upstream = "https://app"`,
		"ssh": "hosts = [\"h\"]\nlogins = [\"root\"]\nknown_hosts = \"k\"",
	}
	return fmt.Sprintf("[[targets]]\nname = %q\nkind = %q\nscope = \"org\"\nlisten = %q\n%s\n%s\n", name, kind, listen, own[kind], more)
}

func saved(t *testing.T, path, content string) string {
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestWhatTargetsMayShareAndSay(t *testing.T) {
	const jump = "[[jumps]]\nname = \"dc2\"\naddress = \"b:22\"\nlogin = \"gate\"\nidentity_file = \"k\"\nknown_hosts = \"h\"\n"
	db, app := target("a", "postgres", "0.0.0.0:1", ""), target("a", "http", "0.0.0.0:1", "")
	for sections, want := range map[string]string{
		db + target("b", "postgres", ":1", ""):                                      "<nil>",
		db + target("b", "postgres", "[::]:01", ""):                                 "<nil>",
		db + target("b", "postgres", "10.0.0.1:1", ""):                              "targets[1].listen overlaps that of target a",
		db + target("b", "http", ":1", ""):                                          "only targets of one kind",
		db + target("b", "postgres", ":1", `proxy_protocol = ["10.0.0.1"]`):         "targets[1].proxy_protocol must be the same",
		app + target("b", "http", ":1", ""):                                         "targets[1].address must have a host name of its own",
		app + target("b", "http", ":1", `address = "b.example.com:1"`):              "<nil>",
		target("a", "ssh", ":1", "") + target("b", "ssh", ":1", ""):                 "kind ssh cannot share",
		target("a", "ssh", "10.0.0.1:1", "") + target("b", "ssh", "10.0.0.2:1", ""): "<nil>",
		target("a", "ssh", "localhost:8080", ""):                                    "is taken by server.listen",
		target("a", "ssh", ":1", `proxy_protocol = ["0.0.0.0/0"]`):                  "must not include every address",
		target("a", "ssh", ":1", `description = "two\nlines"`):                      "must be one line",
		target("a", "ssh", ":1", `via = "DC2"`) + jump:                              "<nil>",
		target("a", "ssh", ":1", `via = "dc3"`) + jump:                              "no [[jumps]] with that name",
		jump + jump: "jumps[1].name repeats",
		strings.Replace(jump, "b:22", "*.example.com", 1):          "jumps[0].address must be a host",
		app + `headers = "hunter2"`:                                "headers must be like",
		app + `headers = { Authorization = "hunter2\r\nX: y" }`:    "headers.Authorization must be one line",
		app + `headers = { "A B" = "hunter2" }`:                    "not a valid header name",
		app + `headers = { X_Break_Glass_User = "hunter2" }`:       "set by the gate itself",
		app + `headers = { x-key = "hunter2", X-Key = "hunter2" }`: "given twice",
	} {
		_, err := LoadFor(saved(t, filepath.Join(t.TempDir(), FileName), gateOnly+sections), []events.Role{events.Gate}, nil)
		if got := fmt.Sprint(err); !strings.Contains(got, want) || strings.Contains(got, "hunter2") {
			t.Errorf("%s\ngot %s, want %s", sections, got, want)
		}
	}
}

func TestReloadKeepsWhatNeedsARestartAndNamesIt(t *testing.T) {
	path := saved(t, filepath.Join(t.TempDir(), FileName), gateOnly)
	running, err := LoadFor(path, []events.Role{events.Gate}, nil)
	if err != nil {
		t.Fatal(err)
	}
	saved(t, path, strings.Replace(gateOnly, "glass.", "new.", 1)+"[postgres]\nurl = \"postgres://x\"\n[[gate.clients]]\nid = \"a\"\nsecret = \"b\"\n"+target("a", "postgres", ":1", ""))
	next, needRestart, err := running.Reload()
	if want := []string{"gate.clients[0].id", "gate.clients[0].secret", "server.public_url"}; err != nil || !slices.Equal(needRestart, want) {
		t.Fatalf("got %v, %v", needRestart, err)
	}
	if offered, _ := next.Offered(); len(offered) != 1 || offered[0].Address != "glass.example.com:1" || len(running.Targets) != 0 {
		t.Errorf("it offers %+v", offered)
	}
}
