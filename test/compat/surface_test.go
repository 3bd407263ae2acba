//go:build compat

package compat

import (
	"encoding/json"
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/harness"
)

// flags returns each command, and each of its flags with whether it takes a value and its default.
func (b build) flags(t *testing.T) (lines []string) {
	root := b.run(t, "--help").Want(t, 0).Stdout
	helps := map[string]string{"breakglass": root}
	for _, command := range regexp.MustCompile(`(?m)^  ([a-z][a-z-]*) +[A-Z]`).FindAllStringSubmatch(root, -1) {
		helps[command[1]] = b.run(t, "help", command[1]).Want(t, 0).Stdout
	}
	for command, help := range helps {
		lines = append(lines, command)
		for _, f := range regexp.MustCompile(`(?m)^ +((?:-\w, )?--[a-z-]+)( \S)?.*?( \(default [\d"\[].*\))?$`).FindAllStringSubmatch(help, -1) {
			lines = append(lines, fmt.Sprintf("%s %s%s, takes a value: %v", command, f[1], f[3], f[2] != ""))
		}
	}
	return lines
}

func TestNoCommandOrFlagIsGone(t *testing.T) {
	eachRelease(t, func(t *testing.T, release build) {
		wantKept(t, "a command or flag", release.flags(t), today(t).flags(t))
	})
}

type schema struct {
	Ref            string `json:"$ref"`
	Type           json.RawMessage
	Items          *schema
	Enum, Required []string
	Properties     map[string]schema
}

type body struct {
	Content map[string]struct{ Schema schema }
}

type openAPI struct {
	Paths map[string]map[string]struct {
		Parameters  []struct{ Name, In string }
		RequestBody body
		Responses   map[string]body
	}
	Components struct{ Schemas map[string]schema }
}

// describedRoutes returns each route of the API with its parameters, and the fields that it takes and gives.
func describedRoutes(t *testing.T, w *harness.World) (lines []string) {
	var spec openAPI
	check(t, json.Unmarshal([]byte(w.With("").Send("GET", "/openapi.json", "").Body), &spec))
	var fields func(path string, s schema)
	fields = func(path string, s schema) {
		if s.Ref != "" {
			s = spec.Components.Schemas[filepath.Base(s.Ref)]
		}
		lines = append(lines, fmt.Sprintf("%s is %s", path, s.Type))
		if s.Items != nil {
			fields(path+"[]", *s.Items)
		}
		for _, value := range s.Enum {
			lines = append(lines, path+" may be "+value)
		}
		// A request may never need more than it did.
		if strings.Contains(path, " request ") {
			lines = append(lines, fmt.Sprint(path, " requires ", s.Required))
		}
		for name, property := range s.Properties {
			fields(path+"."+name, property)
		}
	}
	for path, methods := range spec.Paths {
		for method, operation := range methods {
			bodies := maps.Clone(operation.Responses)
			bodies["request"] = operation.RequestBody
			for name, b := range bodies {
				lines = append(lines, fmt.Sprint(method, " ", path, " ", name))
				for mediaType, content := range b.Content {
					fields(fmt.Sprint(method, " ", path, " ", name, " ", mediaType, " "), content.Schema)
				}
			}
			for _, parameter := range operation.Parameters {
				lines = append(lines, fmt.Sprint(method, " ", path, " ", parameter))
			}
		}
	}
	return lines
}

// otherRoutes are the released ones that /openapi.json does not list.
var otherRoutes = []string{
	"GET /healthz", "GET /readyz", "GET /metrics", "GET /v1/gate/org", "GET /v1/gate/org/writes", "GET /v1/watch?wait=1ms", "POST /v1/introspect",
	"GET /auth/oidc/login", "GET /auth/oidc/callback", "GET /", "GET /login", "GET /approve", "GET /cli", "GET /request", "GET /sessions",
	"GET /sessions/{id}", "GET /reviews", "GET /passkeys", "GET /admin",
}

// otherAnswers returns the status of each of those, the gate's headers, and the fields of any JSON.
func otherAnswers(t *testing.T, w *harness.World, access client.Access) (lines []string) {
	header := harness.Question(access.Token)
	maps.Copy(header, w.User(alice, "platform-admins", "key-admins").Header)
	header.Set("Content-Type", "application/x-www-form-urlencoded")
	for _, route := range otherRoutes {
		method, path, _ := strings.Cut(strings.ReplaceAll(route, "{id}", access.SessionID), " ")
		form := map[string]string{"POST": "client_id=billing&client_secret=secret&token=" + access.Token}[method]
		reply := must(harness.Try(method, w.URL+path, header, form))(t)
		lines = append(lines, fmt.Sprint(route, " answers ", reply.Status))
		for name := range reply.Header {
			if strings.HasPrefix(name, "X-Break-Glass") {
				lines = append(lines, route+" sets "+name)
			}
		}
		if strings.HasSuffix(reply.Header.Get("Content-Type"), "json") {
			for _, field := range fieldNames(t, reply.Body) {
				lines = append(lines, route+" gives "+field)
			}
		}
		lines = append(lines, regexp.MustCompile(`(?m)^break_glass_\S+`).FindAllString(reply.Body, -1)...)
	}
	return lines
}

func columns(t *testing.T, w *harness.World) (lines []string) {
	check(t, w.SQL().QueryRow(t.Context(), `SELECT array_agg(line) FROM (
		SELECT concat_ws(' ', table_name, ordinal_position, column_name, udt_name) FROM information_schema.columns WHERE table_schema = 'public'
		UNION ALL SELECT concat_ws(' ', proname, pg_get_function_arguments(oid), pg_get_function_result(oid)) FROM pg_proc WHERE proname LIKE 'break%'
	) AS found (line)`).Scan(&lines))
	return lines
}

// surface is what a new installation of this build offers to programs.
func (b build) surface(t *testing.T) map[string][]string {
	provider := harness.StartProvider(t)
	w := harness.Start(t, harness.Options{Manual: true, OwnNATS: true, Postgres: true, Program: b.program, Sections: everySection + provider.Settings()})
	provider.Register(w)
	b.spawn(w, events.Roles()...)
	access := w.Admin(alice).Granted()
	w.Await(w.Slack, "Granted: ") // so that the session has a follow-up, whose fields replay shows
	w.AwaitMetrics(w.URL, "notices_owed 0")
	eventually(t, w.TablesEqualLog)
	found := map[string][]string{
		"a route or its field": describedRoutes(t, w), "an answer, header or metric": otherAnswers(t, w, access), "a column": columns(t, w),
	}
	for _, args := range [][]string{{"verify"}, {"doctor"}, {"replay"}, {"replay", "--session", access.SessionID}} {
		found["a field of `"+strings.Join(args[:min(len(args), 2)], " ")+"`"] = fieldNames(t, w.Host(append(args, "--json")...).Want(t, 0).Stdout)
	}
	return found
}

func TestNoRouteFieldOrColumnIsGone(t *testing.T) {
	current := today(t).surface(t)
	eachRelease(t, func(t *testing.T, release build) {
		for what, released := range release.surface(t) {
			wantKept(t, what, released, current[what])
		}
	})
}

func TestConfigThatAReleaseWroteStillStarts(t *testing.T) {
	eachRelease(t, func(t *testing.T, release build) {
		w, dir := harness.Start(t, harness.Options{Manual: true, Unchecked: true}), t.TempDir()
		release.run(t, "init", dir).Want(t, 0)
		gate := strings.TrimPrefix(w.URL, "http://")
		if release.hasTargets() { // its init gives the gate a port of its own
			gate = fmt.Sprint("127.0.0.1:", harness.Port(t))
		}
		path := w.AdaptStarter(filepath.Join(dir, "breakglass.toml"), "127.0.0.1:8081", gate, "127.0.0.1:8082", fmt.Sprint("127.0.0.1:", harness.Port(t)))

		serve := harness.Command(t, "serve", "--config", path)
		serve.Stderr = w.Logs
		check(t, serve.Start())
		t.Cleanup(func() { _ = serve.Wait() })
		eventually(t, (&harness.Process{URL: w.URL}).Ready)
		// Only the first release's init trusted a proxy's headers.
		if _, err := w.User(alice).Me(t.Context()); release.hasTargets() {
			wantProblem(t, err, 401, "unauthenticated")
		} else {
			check(t, err)
		}
		wantProblem(t, use(t, &harness.Process{URL: "http://" + gate}, "org", ""), 401, "token_required")
	})
}
