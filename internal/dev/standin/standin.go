// Package standin holds loopback servers that speak the HTTP APIs of Slack, Postmark and PagerDuty, and one that receives webhooks.
// The real client libraries call them. They keep what they accept, refuse what
// the real services are documented to refuse, and can be made slow or broken.
package standin

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// A Message is something that a stand-in accepted.
type Message struct {
	ID       string
	At       time.Time
	Thread   string // Slack
	To       string // Postmark; in Slack, unless it is for ops' own channel
	Headline string
	// Text is all that a reader would see, and Markup the part of it in which Slack reads mentions and links.
	Text, Markup string
	// Button is the value of its Revoke button, and RevokeAll that of the one for all of a person's grants, if it has them.
	Button, RevokeAll string

	blocks string
}

// A Fault runs in place of the next call. It may answer by itself, or call accept.
type Fault func(w http.ResponseWriter, r *http.Request, accept func())

// Answer refuses with this status, body and header, given as name and value.
func Answer(status int, body string, header ...string) Fault {
	return func(w http.ResponseWriter, _ *http.Request, _ func()) {
		w.Header().Set("Content-Type", "application/json")
		for pair := range slices.Chunk(header, 2) {
			w.Header().Set(pair[0], pair[1])
		}
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

// Delay accepts after d, even if the caller has given up by then.
func Delay(d time.Duration) Fault {
	return func(_ http.ResponseWriter, _ *http.Request, accept func()) {
		time.Sleep(d)
		accept()
	}
}

// Hold accepts once release is closed, unless the caller has given up. With nil it never answers.
func Hold(release <-chan struct{}) Fault {
	return func(_ http.ResponseWriter, r *http.Request, accept func()) {
		select {
		case <-release:
			accept()
		case <-r.Context().Done():
		}
	}
}

// A Server is one stand-in.
type Server struct {
	routes   *http.ServeMux
	addr     string
	tls      *tls.Config
	accepted func(Message)
	pace     *rate.Limiter // Slack and PagerDuty

	mu         sync.Mutex
	http       *http.Server
	messages   []Message
	calls      int
	fault      Fault
	faults     int // how many more calls get the fault; negative for all
	changed    chan struct{}
	checks     Fault
	checkCalls int
	readOnly   bool // Slack
	// refusal is Slack's answer to every post, and threadRefusal its answer to every reply, if they are set.
	refusal, threadRefusal string
	sandbox                bool       // Postmark
	sockets                []*socket  // Slack
	suppressed             []string   // Postmark
	incidents              []Incident // PagerDuty
}

func newServer(addr string, mount func(*Server)) *Server {
	s := &Server{routes: http.NewServeMux(), addr: addr, changed: make(chan struct{}), accepted: func(Message) {}}
	mount(s)
	return s
}

// StartSlack listens on addr.
func StartSlack(addr string) (*Server, error) {
	s := newServer(addr, mountSlack)
	return s, s.Listen()
}

// StartPostmark listens on addr.
func StartPostmark(addr string) (*Server, error) {
	s := newServer(addr, mountPostmark)
	return s, s.Listen()
}

// Listen opens the server's port again after [Server.Close].
func (s *Server) Listen() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	listener, err := net.Listen("tcp", s.addr)
	if err != nil {
		return err
	}
	if s.tls != nil {
		listener = tls.NewListener(listener, s.tls)
	}
	server := &http.Server{Handler: s.routes, ReadHeaderTimeout: 10 * time.Second}
	s.addr, s.http = listener.Addr().String(), server
	go func() { _ = server.Serve(listener) }() // ends with Close
	return nil
}

// Close makes the server refuse connections. It keeps its messages.
func (s *Server) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.http.Close()
	for _, c := range s.sockets {
		c.Close()
	}
}

// URL returns the base URL for the client library.
func (s *Server) URL() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.tls != nil {
		return "https://" + s.addr
	}
	return "http://" + s.addr
}

// Fail gives every attempt to send the fault from now on. Nil mends the server.
func (s *Server) Fail(f Fault) { s.FailNext(-1, f) }

// FailNext gives the next n attempts to send the fault.
func (s *Server) FailNext(n int, f Fault) { s.update(func() { s.fault, s.faults = f, n }) }

// FailChecks gives the fault to the calls that post nothing. Nil mends them.
func (s *Server) FailChecks(f Fault) { s.update(func() { s.checks = f }) }

func (s *Server) update(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
	close(s.changed)
	s.changed = make(chan struct{})
}

// sending wraps the route that sends. The handler gets the body already read,
// since only then does net/http notice a caller that hangs up.
func (s *Server) sending(handle func(http.ResponseWriter, *http.Request, []byte)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, 10<<20))
		if err != nil {
			http.Error(w, err.Error(), http.StatusRequestEntityTooLarge)
			return
		}
		r.Body = io.NopCloser(bytes.NewReader(body)) // for a fault that picks its messages
		var fault Fault
		s.update(func() {
			if s.calls++; s.faults != 0 {
				fault, s.faults = s.fault, s.faults-1
			}
		})
		fault.run(w, r, func() { handle(w, r, body) })
	}
}

func (s *Server) checking(handle http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		_ = r.ParseForm() // an unreadable form has no token, and is refused as such
		s.mu.Lock()
		fault := s.checks
		s.checkCalls++
		s.mu.Unlock()
		fault.run(w, r, func() { handle(w, r) })
	}
}

func (f Fault) run(w http.ResponseWriter, r *http.Request, accept func()) {
	if f == nil {
		accept()
		return
	}
	f(w, r, accept)
}

// keep stores m under the id that name makes from its time and its number.
func (s *Server) keep(m Message, name func(at time.Time, n int) string) Message {
	s.update(func() {
		m.At = time.Now()
		m.ID = name(m.At, len(s.messages)+1)
		s.messages = append(s.messages, m)
	})
	s.accepted(m)
	return m
}

// Messages returns the accepted messages that contain all the words, oldest first.
func (s *Server) Messages(words ...string) []Message {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(s.messages), func(m Message) bool {
		return slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(m.Text, word) })
	})
}

// Calls returns how many attempts to send have arrived, accepted or not.
func (s *Server) Calls() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.calls
}

// Checks returns how many calls have arrived that post nothing.
func (s *Server) Checks() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.checkCalls
}

// Await returns the first message that contains all the words, once there is one.
func (s *Server) Await(ctx context.Context, words ...string) (Message, error) {
	for {
		s.mu.Lock()
		changed := s.changed
		s.mu.Unlock()
		if found := s.Messages(words...); len(found) > 0 {
			return found[0], nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return Message{}, fmt.Errorf("no message with %q arrived: %w", words, ctx.Err())
		}
	}
}

func reply[T any](w http.ResponseWriter, status int, v T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(v)
}
