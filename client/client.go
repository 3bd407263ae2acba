// Package client calls a breakglass server, and guards net/http handlers with its gate.
// It imports the standard library only.
package client

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"
)

// A Client calls the API as one person. It is safe for concurrent use.
type Client struct {
	// Server is the service's address, like "https://breakglass.example.com".
	Server string
	// Header is sent with every call, and holds what signs the person in.
	Header http.Header
	// Passkey answers step-ups. Without one, a call that needs it
	// returns a [Problem] with the code "step_up_required".
	Passkey Authenticator
	// Approver, if set, answers step-ups in place of Passkey.
	Approver Approver
	// HTTP makes the calls. If nil, a client is used that allows for a held request and follows no redirect.
	HTTP *http.Client
}

// An Authenticator is a passkey. Options and results are WebAuthn's JSON forms.
type Authenticator interface {
	// Get signs a challenge, as navigator.credentials.get does.
	Get(ctx context.Context, options json.RawMessage) (json.RawMessage, error)
	// Create makes a new passkey, as navigator.credentials.create does.
	Create(ctx context.Context, options json.RawMessage) (json.RawMessage, error)
}

// An Approver answers a step-up by other means than a passkey at hand, such as the page at its URL.
type Approver interface {
	// Approve is given the whole "step_up_required" answer, and returns the assertion.
	Approve(ctx context.Context, asked *Problem) (json.RawMessage, error)
}

// A Problem is the server's refusal. Every method returns one as its error when the server said no.
type Problem struct {
	Status int    `json:"status"`
	Title  string `json:"title"`
	Code   string `json:"code" doc:"Stable, and meant for programs."`
	Detail string `json:"detail" doc:"What to do about it."`

	Field      string     `json:"field,omitempty"`
	SessionID  string     `json:"session_id,omitempty"`
	Alerts     []Alert    `json:"alerts,omitempty"`
	Sessions   []Session  `json:"sessions,omitempty" doc:"From a revoke or a review of several sessions: the state of each."`
	StepUp     *Challenge `json:"step_up,omitempty"`
	RequestURL string     `json:"request_url,omitempty" doc:"From the gate: the form on which to ask for access."`
}

// unexpectedAnswer is the code for an answer that did not come from breakglass.
const unexpectedAnswer = "unexpected_answer"

func (p *Problem) Error() string { return p.Detail + " (" + p.Code + ")" }

// Code returns the code of the [Problem] in err, or "" if there is none.
func Code(err error) string {
	if p, ok := errors.AsType[*Problem](err); ok {
		return p.Code
	}
	return ""
}

// A Challenge asks for a passkey.
type Challenge struct {
	ID      string          `json:"id"`
	Options json.RawMessage `json:"options"`
	URL     string          `json:"url,omitempty" doc:"For a request, an extension or a claim: a page that shows it and signs it, for callers with no browser."`
}

// A StepUp answers a [Challenge].
type StepUp struct {
	ID        string          `json:"id"`
	Assertion json.RawMessage `json:"assertion"`
}

// Approval is the part of a body that carries a step-up. A [Client] with a Passkey fills it in.
type Approval struct {
	StepUp *StepUp `json:"step_up,omitempty"`
}

func (a *Approval) approve(s *StepUp) { a.StepUp = s }

// A redirect would carry credentials to wherever it points.
func noRedirects(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }

var defaultHTTP = &http.Client{Timeout: time.Minute, CheckRedirect: noRedirects}

// nothing stands for a body that is not there.
type nothing struct{}

func get[Out any](ctx context.Context, c *Client, path string) (Out, error) {
	return send[Out](ctx, c, http.MethodGet, path, nil)
}

func post[Out, In any](ctx context.Context, c *Client, path string, in In) (out Out, err error) {
	body, err := json.Marshal(in)
	if err != nil {
		return out, err
	}
	return send[Out](ctx, c, http.MethodPost, path, body)
}

// postApproved makes the call, and makes it again with the passkey's answer if it is asked for one.
func postApproved[Out any, In interface{ approve(*StepUp) }](ctx context.Context, c *Client, path string, in In) (Out, error) {
	out, err := post[Out](ctx, c, path, in)
	p, ok := errors.AsType[*Problem](err)
	var assertion json.RawMessage
	switch asked := ok && p.StepUp != nil; {
	case asked && c.Approver != nil:
		assertion, err = c.Approver.Approve(ctx, p)
	case asked && c.Passkey != nil:
		assertion, err = c.Passkey.Get(ctx, p.StepUp.Options)
	default:
		return out, err
	}
	if err != nil {
		return out, fmt.Errorf("passkey: %w", err)
	}
	in.approve(&StepUp{ID: p.StepUp.ID, Assertion: assertion})
	return post[Out](ctx, c, path, in)
}

func send[Out any](ctx context.Context, c *Client, method, path string, body []byte) (out Out, err error) {
	res, err := c.do(ctx, method, path, body)
	if err != nil {
		return out, err
	}
	defer res.Body.Close()
	if res.StatusCode == http.StatusNoContent {
		return out, nil
	}
	if err := json.NewDecoder(res.Body).Decode(&out); err != nil {
		return out, fmt.Errorf("%s did not answer as breakglass does: %w", c.Server, err)
	}
	return out, nil
}

// do returns a response only if it is a success.
func (c *Client) do(ctx context.Context, method, path string, body []byte) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, method, strings.TrimRight(c.Server, "/")+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	if c.Header != nil {
		req.Header = c.Header.Clone()
	}
	if body != nil {
		req.Header.Set("Content-Type", "application/json")
	}
	httpClient := c.HTTP
	if httpClient == nil {
		httpClient = defaultHTTP
	}
	res, err := httpClient.Do(req)
	if err != nil {
		return nil, err
	}
	if res.StatusCode/100 != 2 {
		defer res.Body.Close()
		return nil, problemFrom(res)
	}
	return res, nil
}

// problemFrom also makes a Problem of an answer from something in between, such as a proxy's error page.
func problemFrom(res *http.Response) *Problem {
	var p Problem
	if err := json.NewDecoder(io.LimitReader(res.Body, 1<<20)).Decode(&p); err != nil || p.Code == "" {
		p = Problem{Title: http.StatusText(res.StatusCode), Code: unexpectedAnswer, Detail: "the server answered " + res.Status}
	}
	p.Status = res.StatusCode
	return &p
}
