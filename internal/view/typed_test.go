package view

import (
	"testing"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
)

const connection, recording = "01ARZ3NDEKTSV4RRFFQ69G5FAV", "01BX5ZZKBKACTAV9WEVGEMMVRZ"

func TestAnUntypedUseGetsItsClassAndRecording(t *testing.T) {
	const pod = "/api/v1/namespaces/shop/pods/web-1/"
	for _, c := range []struct {
		target, method, path, requestID, summary string
		class, recording                         string
	}{
		{"", "SQL", "/", recording, "", "request", ""},
		{"db", "CONNECT", "", "0", "", "connection", ""},
		{"db", "SQL", "SELECT ?", "1", "", "statement", connection},
		{"fleet", "SHELL", "", recording, "", "shell", recording},
		{"fleet", "EXEC", "/bin/ls", recording, "", "command", recording},
		{"fleet", "SFTP", "read a", recording + "-2", "", "file", recording},
		{"fleet", "REQUEST", "x11-req", "", "", "request", ""},
		{"shop", "SHELL", "/orders", "5f0c", "", "request", ""},
		{"shop", "GET", pod + "exec", "5f0c", "", "request", ""},
		{"prod", "PATCH", pod, recording, "patch pod web-1", "request", recording},
		{"prod", "GET", pod + "exec?command=&stdout=", recording, "exec ls in pod web-1", "command", recording},
		{"prod", "GET", pod + "attach?stdin=&stdout=&tty=", recording, "attach to pod web-1", "shell", recording},
	} {
		got := Typed(client.Use{Target: c.target, Method: c.method, Path: c.path, RequestID: c.requestID, Summary: c.summary, ConnectionID: connection, Outcome: "allowed"})
		if got.Class != c.class || got.RecordingID != c.recording {
			t.Errorf("%+v: got %q, %q", c, got.Class, got.RecordingID)
		}
	}
}

func TestWhatARelayStatedIsKept(t *testing.T) {
	stated := client.Use{Target: "shop", Method: "SQL", Outcome: "allowed", ConnectionID: connection, Class: "request", Result: "ERROR 57P01", ResultStatus: "cut"}
	if got := Typed(stated); got != stated {
		t.Errorf("got %+v", got)
	}
}

func TestAnUntypedResultGetsItsStatus(t *testing.T) {
	for want, results := range map[events.ResultStatus][]string{
		"":                   {""},
		events.ResultOK:      {"UPDATE 500", "BEGIN; SELECT 404", "prepared", "exit 0", "200", "101", "ok, 7 bytes written", "ended: the client left"},
		events.ResultFailed:  {"BEGIN; ERROR 23505", "ERROR no such file", "exit 1", "exit 10", "signal KILL", "not started", "failed", "404", "502", "ended: the host cannot be reached"},
		events.ResultCut:     {"not sent: grant_revoked", "200; cut: grant_expired", "cut: the client left; exit 0", "cut: failed; no exit status", "not closed, 1 bytes read", "ended: grant_revoked", "ended: the gate stopped"},
		events.ResultUnknown: {"UPDATE 1; unknown: the connection ended", "no exit status", "502 bad_gateway", "504 gateway_timeout"},
	} {
		for _, result := range results {
			if got := ResultStatus("", result); got != want {
				t.Errorf("%q: got %q, want %q", result, got, want)
			}
		}
	}
}

func TestTally(t *testing.T) {
	asked := func(method, path string) client.Use {
		return client.Use{Method: method, Path: path, Outcome: "allowed"}
	}
	relayed := func(target, method, result string, write bool) client.Use {
		return client.Use{Target: target, Method: method, Result: result, Write: write, Outcome: "allowed"}
	}
	for want, uses := range map[string][]client.Use{
		"nothing allowed; 1 refused": {{Method: "GET", Target: "shop", Outcome: "wrong_scope"}},
		"3 requests (3 writes)":      {asked("MOVE", "/"), asked("PURGE", "/"), asked("MKCOL", "/")},
		"4 requests (2 writes)":      {asked("GET", "/"), asked("WATCH", "/"), asked("GET", "/?_Method=PUT"), asked("", "/")},
		"3 statements (2 writes, 2 not known to be committed, 1 failed, 1 with an unknown result), 1 connection to db": {
			relayed("db", "CONNECT", "ended: grant_revoked", false), relayed("db", "SQL", "SELECT 1", false),
			relayed("db", "SQL", "ERROR 23505", true), relayed("db", "SQL", "unknown: the connection ended", true),
		},
		"1 request (0 writes), 1 shell (1 with no result), 2 commands (1 failed, 1 cut short), 2 connections (1 failed), on fleet and shop": {
			relayed("shop", "GET", "200", false), relayed("fleet", "CONNECT", "", false), relayed("fleet", "CONNECT", "ended: the host cannot be reached", false),
			relayed("fleet", "EXEC", "exit 1", true), relayed("fleet", "EXEC", "cut: grant_revoked; signal HUP", true), relayed("fleet", "SHELL", "", true),
		},
	} {
		var tally Tally
		for _, u := range uses {
			tally.Add(Typed(u), 1)
		}
		if got := tally.String(); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
