//go:build compat

// Package compat holds this checkout against each release: what a release offered still works,
// and what it stored still opens. `make compat` builds the releases, and names their folders.
package compat

import (
	"encoding/json"
	"flag"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

// A build is a tree of source, and the program made from it.
type build struct{ source, program string }

func today(t *testing.T) build { return build{"../..", harness.Binary(t)} }

func eachRelease(t *testing.T, test func(t *testing.T, release build)) {
	eachReleaseThat(t, func(build) bool { return true }, test)
}

func eachReleaseThat(t *testing.T, fits func(build) bool, test func(t *testing.T, release build)) {
	tested := false
	for _, dir := range flag.Args() {
		if release := (build{dir, filepath.Join(dir, "breakglass")}); fits(release) {
			tested = true
			t.Run(filepath.Base(dir), func(t *testing.T) { test(t, release) })
		}
	}
	if !tested {
		t.Fatal("no release that this test applies to was named; run `make compat`")
	}
}

// hasTargets is false only for the first release, which also had no asks, pager or webhook.
func (b build) hasTargets() bool {
	_, err := os.Stat(filepath.Join(b.source, "internal", "relay"))
	return err == nil
}

func (b build) run(t *testing.T, args ...string) harness.Result {
	t.Helper()
	return harness.Finish(t, harness.CommandOf(t, b.program, args...))
}

// runAt runs a command for the person whose home this is. Their password is its input.
func (b build) runAt(t *testing.T, home string, args ...string) harness.Result {
	t.Helper()
	cmd := harness.CommandOf(t, b.program, args...)
	cmd.Env, cmd.Stdin = append(cmd.Env, "HOME="+home), strings.NewReader(password)
	return harness.Finish(t, cmd)
}

// spawn runs roles of this build in w, which also runs its host commands with it from now on.
func (b build) spawn(w *harness.World, roles ...events.Role) *harness.Process {
	w.Program = b.program
	return w.Spawn(roles...)
}

const (
	sessions = "/v1/admin/break-glass"
	alice    = "admin@example.com"
	bob      = "second@example.com"
	password = "correct horse battery"
	// everySection turns on whatever has routes of its own.
	everySection = "[auth.passwords]\nenabled = true\n[[gate.clients]]\nid = \"billing\"\nsecret = \"secret\"\n"
)

var (
	check       = harness.Check
	eventually  = harness.Eventually
	wantProblem = harness.WantProblem
)

func must[T any](v T, err error) func(testing.TB) T { return harness.Must(v, err) }

func errOf[T any](_ T, err error) error { return err }

// wantKept fails for each thing that the release had and today's build lacks.
func wantKept(t *testing.T, what string, released, current []string) {
	t.Helper()
	if len(released) == 0 {
		t.Errorf("no %s was found in the release, so none was compared", what)
	}
	has := map[string]bool{}
	for _, thing := range current {
		has[thing] = true
	}
	for _, thing := range released {
		if !has[thing] {
			t.Errorf("%s is gone or has changed: %.300s", what, thing)
		}
	}
}

// leaves flattens JSON to a line for each value and for the length of each list,
// so that an added field is no difference and anything else is.
func leaves(t *testing.T, document string) (lines []string) {
	t.Helper()
	var walk func(path string, raw json.RawMessage)
	walk = func(path string, raw json.RawMessage) {
		switch raw[0] {
		case '{':
			var fields map[string]json.RawMessage
			check(t, json.Unmarshal(raw, &fields))
			for name, value := range fields {
				walk(path+"."+name, value)
			}
		case '[':
			var items []json.RawMessage
			check(t, json.Unmarshal(raw, &items))
			lines = append(lines, fmt.Sprintf("%s has %d", path, len(items)))
			for i, item := range items {
				walk(fmt.Sprintf("%s[%d]", path, i), item)
			}
		default:
			lines = append(lines, path+" = "+string(raw))
		}
	}
	var whole json.RawMessage
	check(t, json.Unmarshal([]byte(document), &whole))
	walk("", whole)
	slices.Sort(lines)
	return lines
}

// fieldNames is [leaves] without the values and the places in lists.
func fieldNames(t *testing.T, document string) (names []string) {
	t.Helper()
	for _, line := range leaves(t, document) {
		path, _, _ := strings.Cut(line, " ")
		names = append(names, regexp.MustCompile(`\[\d+\]`).ReplaceAllString(path, "[]"))
	}
	return names
}

// answers returns the leaves of what p is told at each path.
func answers(t *testing.T, p *harness.Person, paths ...string) (lines []string) {
	t.Helper()
	for _, path := range paths {
		reply := p.Send("GET", path, "")
		lines = append(lines, fmt.Sprint(path, " answers ", reply.Status))
		if reply.Status == http.StatusOK {
			for _, leaf := range leaves(t, reply.Body) {
				lines = append(lines, path+" "+leaf)
			}
		}
	}
	return lines
}

// at returns p as a caller of another process.
func at(process *harness.Process, p *harness.Person) *harness.Person {
	person, c := *p, *p.Client
	c.Server = process.URL
	person.Client = &c
	return &person
}
