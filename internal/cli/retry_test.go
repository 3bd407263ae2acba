package cli

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/breakglass/breakglass/client"
)

// scripted answers each call in turn: "cut" closes the connection, "starting" is a server's first answer,
// and anything else is a status and a body.
func scripted(t *testing.T, answers ...string) (r *Remote, calls *[]string) {
	calls = new([]string)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		body, _ := io.ReadAll(req.Body)
		answer := answers[min(len(*calls), len(answers)-1)]
		*calls = append(*calls, req.Method+" "+string(body))
		w.Header().Set("Connection", "close")
		var status int
		switch answer {
		case "cut":
			panic(http.ErrAbortHandler)
		case "starting":
			w.Header().Set("Retry-After", "1")
			answer = `503 {"code":"unavailable"}`
		}
		_, _ = fmt.Sscan(answer, &status)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, answer[3:])
	}))
	t.Cleanup(server.Close)
	r = &Remote{Client: &client.Client{Server: server.URL}, Err: io.Discard}
	r.HTTP = r.newHTTPClient()
	return r, calls
}

func TestOnlyACallThatIsSafeIsRepeated(t *testing.T) {
	r, calls := scripted(t, "cut", "502 ", "starting", `200 {"status":"active"}`)
	if s, err := r.Session(t.Context(), "S"); s.Status != "active" || err != nil {
		t.Errorf("a read: got %v after %q", err, *calls)
	}
	r, calls = scripted(t, "starting", "cut", "201 {}")
	if _, err := r.MakeAsk(t.Context(), client.Request{Reason: "why"}); !isOutage(err) || len(*calls) != 2 || (*calls)[1] != (*calls)[0] {
		t.Errorf("an ask that may have been made: got %v after %q", err, *calls)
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
