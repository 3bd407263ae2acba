package cli

import (
	"strings"
	"testing"

	"github.com/breakglass/breakglass/client"
)

func TestUsersTextCannotControlTheTerminal(t *testing.T) {
	const typed = "before\x1b[2J\u009b\u202e\nSession  forged"
	session := client.Session{Reason: typed, IncidentRef: typed}
	for name, write := range map[string]func(*strings.Builder){
		"a session": func(w *strings.Builder) { PrintSession(w, session, nil) },
		"the list":  func(w *strings.Builder) { PrintSessions(w, []client.Session{session}) },
		"a use": func(w *strings.Builder) {
			PrintUses(w, "use", []client.Use{{Target: "db", Path: typed, Result: typed}}, false)
		},
		"a statement": func(w *strings.Builder) { printLine(w, client.RecordedLine{Type: client.LineStatement, Text: typed}) },
		"output":      func(w *strings.Builder) { printLine(w, client.RecordedLine{Type: client.LineStream, Text: typed}) },
		"JSON":        func(w *strings.Builder) { _ = printJSON(w, session) },
	} {
		var out strings.Builder
		write(&out)
		if got := out.String(); !strings.Contains(got, "before") || strings.ContainsAny(got, "\x1b\u009b\u202e") || strings.Contains(got, "\nSession  forged") {
			t.Errorf("%s: got %q", name, got)
		}
	}
}

func TestATableIsAlignedByDisplayWidth(t *testing.T) {
	var out strings.Builder
	PrintTable(&out, "", [][]string{{"中文", "1"}, {"abcde", "2"}})
	if want := "中文   1\nabcde  2\n"; out.String() != want {
		t.Errorf("got %q", out.String())
	}
}

func TestOnlyAllowedDiscoveryIsFolded(t *testing.T) {
	discovery := func(path, outcome string) client.Use {
		return client.Use{Target: "prod", Summary: "discovery", Path: path, Outcome: outcome}
	}
	var out strings.Builder
	PrintUses(&out, "use", []client.Use{discovery("/api", "allowed"), discovery("/version", "grant_revoked")}, true)
	if got := out.String(); strings.Contains(got, "/api") || !strings.Contains(got, "discovery of /version") || !strings.Contains(got, "and 1 discovery call,") {
		t.Errorf("got %q", got)
	}
}
