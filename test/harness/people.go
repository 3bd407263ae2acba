package harness

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/softkey"
	"github.com/breakglass/breakglass/internal/identity/invite"
	"github.com/breakglass/breakglass/test/logbook"
)

// Ask is a request that passes every check.
var Ask = client.Request{Reason: logbook.Reason, IncidentRef: logbook.Incident}

// MoreTime is an extension that passes every check.
var MoreTime = client.ExtensionRequest{Reason: logbook.MoreTime, Minutes: 10}

// A Person is a client that the proxy has signed in.
type Person struct {
	*client.Client
	Name string
	Key  *softkey.Key
	w    *World
}

// User returns someone in these groups who has no passkey.
func (w *World) User(name string, groups ...string) *Person {
	header := http.Header{"X-Forwarded-User": {name}, "X-Forwarded-Groups": {strings.Join(groups, ", ")}}
	return &Person{Client: &client.Client{Server: w.URL, Header: header}, Name: name, w: w}
}

// Admin returns an eligible person who has a passkey.
func (w *World) Admin(name string) *Person {
	w.T.Helper()
	return w.User(name, "platform-admins").Enrolled()
}

// Invite returns a code as the host command makes it.
func (w *World) Invite(name string) string {
	return invite.New(name, "", events.Now()).Seal(w.Signer(events.API), w.Origin).Invite
}

// Enrolled gives p a passkey, and waits until ops has been told, so that the stand-ins are quiet afterwards.
func (p *Person) Enrolled() *Person {
	p.w.T.Helper()
	p.Key = softkey.New(p.w.Origin)
	p.Passkey = p.Key
	Must(p.Enrol(p.w.Context(), p.Key, "laptop", p.w.Invite(p.Name)))(p.w.T)
	if p.w.running(events.Alerter) {
		p.w.Await(p.w.Slack, "passkey added for "+p.Name)
		p.w.Await(p.w.Postmark, "passkey added for "+p.Name)
		if p.w.Webhook != nil {
			p.w.Await(p.w.Webhook, "passkey added for "+p.Name)
		}
	}
	return p
}

func (w *World) running(role events.Role) bool {
	return slices.ContainsFunc(w.procs, func(p *Process) bool { return !p.stopped && slices.Contains(p.roles, role) })
}

// Granted asks for access, and fails the test unless it is given.
func (p *Person) Granted() client.Access {
	p.w.T.Helper()
	return Must(p.Start(p.w.Context(), Ask))(p.w.T)
}

// Signed returns r with the step-up that approves it, and the id of the session that it would open.
func (p *Person) Signed(r client.Request) (client.Request, string) {
	p.w.T.Helper()
	bare := *p.Client
	bare.Passkey = nil
	_, err := bare.Start(p.w.Context(), r)
	problem := WantProblem(p.w.T, err, 401, "step_up_required")
	r.StepUp = &client.StepUp{ID: problem.StepUp.ID, Assertion: Must(p.Key.Get(p.w.Context(), problem.StepUp.Options))(p.w.T)}
	return r, problem.SessionID
}

// A Held request is on its way to a verdict.
type Held struct {
	ID     string
	done   chan struct{}
	access client.Access
	err    error
}

// Hold starts a request, and returns once it is in the log.
func (p *Person) Hold(r client.Request) *Held {
	p.w.T.Helper()
	r, id := p.Signed(r)
	h := &Held{ID: id, done: make(chan struct{})}
	go func() {
		defer close(h.done)
		h.access, h.err = p.Start(p.w.T.Context(), r)
	}()
	Eventually(p.w.T, func() error { _, err := p.Session(p.w.Context(), id); return err })
	return h
}

// HoldExtension is [Person.Hold] for an extension.
func (p *Person) HoldExtension(id string) *Held {
	p.w.T.Helper()
	h, before := &Held{ID: id, done: make(chan struct{})}, len(Must(p.Session(p.w.Context(), id))(p.w.T).Extensions)
	go func() {
		defer close(h.done)
		h.access, h.err = p.Extend(p.w.T.Context(), id, MoreTime)
	}()
	Eventually(p.w.T, func() error {
		s, err := p.Session(p.w.Context(), id)
		if err == nil && len(s.Extensions) == before {
			err = errors.New("the extension is not in the log yet")
		}
		return err
	})
	return h
}

// Answer waits for the caller's answer.
func (h *Held) Answer() (client.Access, error) {
	<-h.done
	return h.access, h.err
}

// AwaitStatus waits until p sees the session in this status.
func (p *Person) AwaitStatus(id, status string) (s client.Session) {
	p.w.T.Helper()
	Eventually(p.w.T, func() (err error) {
		if s, err = p.Session(p.w.Context(), id); err == nil && s.Status != status {
			err = fmt.Errorf("session %s is %s, want %s", id, s.Status, status)
		}
		return err
	})
	return s
}

// AwaitVerdict waits until p sees the session as anything but pending.
func (p *Person) AwaitVerdict(id string) (s client.Session) {
	p.w.T.Helper()
	Eventually(p.w.T, func() (err error) {
		if s, err = p.Session(p.w.Context(), id); err == nil && s.Status == "pending" {
			err = fmt.Errorf("session %s has no verdict", id)
		}
		return err
	})
	return s
}

// A Reply is an HTTP answer, read to its end.
type Reply struct {
	Status int
	Header http.Header
	Body   string
}

// Err returns the problem in the reply, or nil if it is a success.
func (r Reply) Err() error {
	if r.Status < 400 {
		return nil
	}
	p := &client.Problem{Status: r.Status}
	if err := json.Unmarshal([]byte(r.Body), p); err != nil || r.Header.Get("Content-Type") != "application/problem+json" {
		return fmt.Errorf("%d with no problem document: %s", r.Status, r.Body)
	}
	return p
}

var plainHTTP = &http.Client{
	Timeout: 2 * Patience, Transport: &http.Transport{MaxIdleConnsPerHost: 64, IdleConnTimeout: time.Second},
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

// Try sends exactly these bytes and headers, and follows no redirect.
func Try(method, url string, header http.Header, body string) (Reply, error) {
	return tryWith(plainHTTP, method, url, header, body)
}

func tryWith(c *http.Client, method, url string, header http.Header, body string) (Reply, error) {
	req, err := http.NewRequest(method, url, strings.NewReader(body))
	if err != nil {
		return Reply{}, err
	}
	if header != nil {
		req.Header, req.Host = header.Clone(), cmp.Or(header.Get("Host"), req.Host)
	}
	res, err := c.Do(req)
	if err != nil {
		return Reply{}, err
	}
	defer res.Body.Close()
	content, err := io.ReadAll(res.Body)
	return Reply{res.StatusCode, res.Header, string(content)}, err
}

// Send is [Try] as p.
func (p *Person) Send(method, path, body string) Reply {
	p.w.T.Helper()
	return Must(Try(method, p.Server+path, p.Header, body))(p.w.T)
}

// WantProblem fails the test unless err is this refusal, with all the words in its detail.
func WantProblem(t testing.TB, err error, status int, code string, words ...string) client.Problem {
	t.Helper()
	p, ok := errors.AsType[*client.Problem](err)
	if !ok || p.Status != status || p.Code != code {
		t.Fatalf("got %v, want %d %s", err, status, code)
	}
	for _, word := range words {
		if !strings.Contains(p.Detail, word) {
			t.Fatalf("the detail %q lacks %q", p.Detail, word)
		}
	}
	return *p
}

// With returns someone who sends these headers, given as name and value, and no others.
func (w *World) With(name string, header ...string) *Person {
	p := &Person{Client: &client.Client{Server: w.URL, Header: http.Header{}}, Name: name, w: w}
	for pair := range slices.Chunk(header, 2) {
		p.Header.Set(pair[0], pair[1])
	}
	return p
}

// Login posts a name and a password to a login route, and on success keeps the cookie.
func (p *Person) Login(path, password string) Reply {
	p.w.T.Helper()
	field := map[string]string{"/auth/login": "username", "/auth/breakglass/login": "actor_id"}[path]
	reply := p.Send(http.MethodPost, path, string(Must(json.Marshal(map[string]string{field: p.Name, "password": password}))(p.w.T)))
	if cookie, _, _ := strings.Cut(reply.Header.Get("Set-Cookie"), ";"); cookie != "" {
		p.Header.Set("Cookie", cookie)
	}
	return reply
}
