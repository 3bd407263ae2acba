package cli

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/breakglass/breakglass/client"
)

// scripted answers each call in turn: "cut" closes the connection, "starting" is a server's first answer,
// and anything else is a status and a body.
func scripted(t *testing.T, answers ...string) (r *Remote, calls func() []string) {
	var (
		mu   sync.Mutex
		seen []string
	)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		body, _ := io.ReadAll(req.Body)
		mu.Lock()
		defer mu.Unlock()
		answer := answers[min(len(seen), len(answers)-1)]
		seen = append(seen, req.Method+" "+string(body))
		w.Header().Set("Connection", "close")
		var status int
		switch answer {
		case "cut":
			panic(http.ErrAbortHandler)
		case "starting":
			w.Header().Set("Retry-After", "1")
			w.Header().Set("Content-Type", "application/problem+json")
			answer = `503 {"code":"unavailable"}`
		}
		_, _ = fmt.Sscan(answer, &status)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, answer[3:])
	}))
	t.Cleanup(server.Close)
	r = &Remote{Client: &client.Client{Server: server.URL}, Err: io.Discard}
	r.HTTP = r.newHTTPClient()
	return r, func() []string {
		mu.Lock()
		defer mu.Unlock()
		return slices.Clone(seen)
	}
}

func TestOnlyACallThatIsSafeIsRepeated(t *testing.T) {
	r, calls := scripted(t, "cut", "502 ", "starting", `200 {"status":"active"}`)
	if s, err := r.Session(t.Context(), "S"); s.Status != "active" || err != nil {
		t.Errorf("a read: got %v after %q", err, calls())
	}
	r, calls = scripted(t, "starting", "cut", "201 {}")
	if _, err := r.MakeAsk(t.Context(), client.Request{Reason: "why"}); !isOutage(err) || len(calls()) != 2 || calls()[1] != calls()[0] {
		t.Errorf("an ask that may have been made: got %v after %q", err, calls())
	}
}

func TestARevokeThatIsCutOffSaysWhereTheGrantStands(t *testing.T) {
	const conflict, revoked, noOthers = `409 {"code":"conflict","detail":"already"}`, `200 {"session_id":"S","status":"revoked"}`, "200 {}"
	for want, answers := range map[string][]string{
		"Revoked S\n<nil>":   {"cut", conflict, revoked, noOthers},
		"already (conflict)": {conflict},
	} {
		var out bytes.Buffer
		r, _ := scripted(t, answers...)
		err := r.RevokeSession(t.Context(), Output{Writer: &out}, "S", "why")
		if got := fmt.Sprintf("%s%v", &out, err); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestADownloadOutlastsTheTimeLimitOfACall(t *testing.T) {
	r, _ := scripted(t, `200 {"type":"end","result":"done"}`)
	r.HTTP.Timeout = time.Nanosecond
	if err := r.play(t.Context(), io.Discard, "S", client.Recording{ID: "R"}, false); err != nil {
		t.Error(err)
	}
}

func TestASignedCallWaitsUntilAProxyReachesTheServer(t *testing.T) {
	r, calls := scripted(t, "502 ", "502 ", "200 {}")
	r.awaitServer(t.Context())
	if len(calls()) != 3 {
		t.Errorf("got %q", calls())
	}
}

func TestAClientIsNotStartedWhileItsGateRestarts(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	address := listener.Addr().String()
	listener.Close()
	back := make(chan net.Listener, 1)
	time.AfterFunc(300*time.Millisecond, func() {
		again, _ := net.Listen("tcp", address) // a failure shows below
		back <- again
	})
	awaitGate(t.Context(), address)
	conn, err := net.Dial("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	conn.Close()
	(<-back).Close()
}
