package kubernetes

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/shell"
)

// A status is Kubernetes' own way to say what came of something.
type status struct {
	Kind       string `json:"kind"`
	APIVersion string `json:"apiVersion"`
	Status     string `json:"status"`
	Message    string `json:"message"`
	Reason     string `json:"reason,omitempty"`
	Code       int    `json:"code"`
	Details    struct {
		Causes []struct {
			Reason  string `json:"reason"`
			Message string `json:"message"`
		} `json:"causes"`
	} `json:"details,omitzero"`
}

var reasons = map[int]string{
	http.StatusUnauthorized: "Unauthorized", http.StatusForbidden: "Forbidden", http.StatusTooManyRequests: "TooManyRequests",
	http.StatusBadGateway: "InternalError", http.StatusServiceUnavailable: "ServiceUnavailable", http.StatusGatewayTimeout: "Timeout",
}

func failure(code int, words string) status {
	return status{Kind: "Status", APIVersion: "v1", Status: "Failure", Message: "breakglass: " + text.Line(words, 1000), Reason: reasons[code], Code: code}
}

// cutFor says why a request that was under way has been ended.
func cutFor(why error) status {
	if refusal.CodeOf(why) == "" {
		return failure(http.StatusServiceUnavailable, why.Error())
	}
	return failure(web.Problem(why).Status, why.Error())
}

func (s status) encode() []byte {
	encoded, _ := json.Marshal(s, jsontext.AllowInvalidUTF8(true)) // it is plain
	return encoded
}

func (c *call) refuse(why error) {
	if refusal.CodeOf(why) == refusal.TokenRequired {
		why = refusal.New(refusal.TokenRequired, "this requires emergency access: run `breakglass connect %s`, or give a grant's token as the bearer token", c.cluster.name)
	}
	p := c.Problem(why)
	refused := failure(p.Status, p.Detail)
	if c.fallsBack() && p.Status != http.StatusUnauthorized {
		c.refuseBySocket(refused.encode())
		return
	}
	// kubectl drops the body of an answer to discovery, but prints a warning.
	if c.discovery {
		c.W.Header().Set("Warning", "299 - "+quoted(refused.Message))
	}
	web.JSON(c.W, p.Status, refused)
}

func quoted(s string) string {
	return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(s) + `"`
}

// watchEvents ends a watch that is cut with an event that says why. A client takes a watch that merely stops for one that has timed out.
type watchEvents struct {
	io.ReadCloser
	call      *call
	inAnEvent bool
	lastWords *bytes.Reader
}

func (w *watchEvents) Read(b []byte) (int, error) {
	if w.lastWords != nil {
		return w.lastWords.Read(b)
	}
	n, err := w.ReadCloser.Read(b)
	if n > 0 {
		w.inAnEvent = b[n-1] != '\n'
	}
	why := w.call.Ended()
	if err == nil || why == nil || errors.Is(why, relay.ErrClientLeft) || w.inAnEvent {
		return n, err
	}
	w.lastWords = bytes.NewReader([]byte(`{"type":"ERROR","object":` + string(cutFor(why).encode()) + "}\n"))
	return n, nil
}

// exitOf returns how a command ended, given the cluster's status message.
func exitOf(said []byte) relay.Result {
	failed := relay.Result{Status: events.ResultFailed, Text: "failed"}
	var s status
	if json.Unmarshal(said, &s) != nil {
		return failed
	}
	for _, cause := range s.Details.Causes {
		if code, err := strconv.Atoi(cause.Message); err == nil && cause.Reason == "ExitCode" {
			return shell.Exited(code)
		}
	}
	if s.Status == "Success" {
		return shell.Exited(0)
	}
	return failed
}
