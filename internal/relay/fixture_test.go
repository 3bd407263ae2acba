package relay_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/test/relaytest"
)

// lines is the smallest protocol. The first line is the token. A later line is a statement,
// unless it starts with "+", which makes it input that is no use of its own. Each gets one line in reply.
// A few statements make the protocol misbehave.
type lines struct {
	mu       sync.Mutex
	received []string
	// stop stands for stopping the work on the upstream.
	stop func() error
}

func (*lines) Close() error { return nil }

func (p *lines) Write(b []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.received = append(p.received, string(b))
	return len(b), nil
}

func (p *lines) Serve(client *relay.Client) {
	in := bufio.NewScanner(client)
	in.Buffer(nil, 4<<20)
	if !in.Scan() {
		return
	}
	if in.Text() == "panic" {
		panic("before the token " + realLookingToken)
	}
	var (
		connected *relay.Permit
		upstream  relay.Upstream[*lines]
	)
	conn, err := client.Open(client.Context(), relay.Request{Action: relay.Connect, Token: in.Text(), Host: "orders"})
	if err == nil {
		connected, err = conn.Authorize(relay.Connect, nil)
	}
	if err == nil {
		upstream, err = relay.Dial(connected, func(context.Context) (*lines, error) { return p, nil })
	}
	if err != nil {
		fmt.Fprintln(client, err)
		return
	}
	_ = client.SetDeadline(time.Time{})
	conn.OnLogWait = func() { fmt.Fprintln(client, "waiting") }
	conn.OnEnd(func(error) error {
		client.Close()
		return p.stop()
	})
	fmt.Fprintln(client, "ready")
	for recording := conn.NewSoleRecording(); in.Scan(); {
		line := in.Text()
		send := func(to *lines) error { _, err := io.WriteString(to, line); return err }
		if strings.HasPrefix(line, "+") {
			err = upstream.Forward(connected, send)
		} else {
			err = runStatement(conn, &relay.Content{Recording: recording, Lines: []byte(line + "\n")}, func(permit *relay.Permit) error { return upstream.Forward(permit, send) })
		}
		if err != nil {
			conn.End(err)
			return
		}
		fmt.Fprintln(client, "ok")
	}
}

var realLookingToken = "bg_01ARZ3NDEKTSV4RRFFQ69G5FAV_" + strings.Repeat("ab", 32)

func runStatement(conn *relay.Conn, content *relay.Content, forward func(*relay.Permit) error) error {
	statement := strings.TrimSpace(string(content.Lines[:min(len(content.Lines), 20)]))
	permit, err := conn.Authorize(relay.Action{Class: events.ClassStatement, Method: "SQL", Path: statement}, content)
	if err != nil {
		return err
	}
	if statement == "dawdle" {
		time.Sleep(time.Second)
	}
	if err := forward(permit); err != nil {
		return err
	}
	switch statement {
	case "panic":
		panic("in the protocol")
	case "panic aside":
		<-conn.Go(func() { panic("in the protocol") })
	case "never answered":
	default:
		permit.Finish(relay.Result{Status: events.ResultOK, Text: "done"})
		permit.Finish(relay.Result{Status: events.ResultFailed, Text: "a second result"})
	}
	return nil
}

type fixture struct {
	*relaytest.Relay
	t        *testing.T
	listener *relaytest.Listener
	upstream *lines
}

// run gives a test the core on a fake clock.
func run(t *testing.T, test func(*fixture)) {
	synctest.Test(t, func(t *testing.T) {
		f := &fixture{t: t, listener: relaytest.NewListener(), upstream: &lines{stop: func() error { return nil }}}
		f.Relay = relaytest.Start(t, f.listener, f.upstream)
		test(f)
	})
}

// A peer is the client's end of a connection.
type peer struct {
	net.Conn
	replies chan string
}

func (f *fixture) dial(from string) peer {
	p := peer{f.listener.Dial(from), make(chan string, 8)}
	f.t.Cleanup(func() { p.Close() })
	go func() {
		defer close(p.replies)
		for in := bufio.NewScanner(p); in.Scan(); {
			p.replies <- in.Text()
		}
	}()
	return p
}

func (f *fixture) connect(token string) peer {
	f.t.Helper()
	p := f.dial("192.0.2.1")
	f.equal(p.send(token), "ready")
	return p
}

// send returns the reply, or "closed".
func (p peer) send(line string) string {
	if _, err := fmt.Fprintln(p, line); errors.Is(err, io.ErrClosedPipe) {
		return "closed"
	}
	return p.reply()
}

func (p peer) reply() string {
	if reply, open := <-p.replies; open {
		return reply
	}
	return "closed"
}

func (p peer) isClosed() bool {
	synctest.Wait()
	select {
	case _, open := <-p.replies:
		return !open
	default:
		return false
	}
}

func (f *fixture) equal(got, want any) {
	f.t.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		f.t.Fatalf("got %.300s, want %.300s", fmt.Sprint(got), fmt.Sprint(want))
	}
}

func (f *fixture) wantForwarded(want ...string) {
	f.t.Helper()
	synctest.Wait()
	f.upstream.mu.Lock()
	defer f.upstream.mu.Unlock()
	if !slices.Equal(f.upstream.received, want) {
		f.t.Fatalf("the upstream got %.100q, want %.100q", f.upstream.received, want)
	}
}

// wantUses lets a second pass on the fake clock, in which what is queued is stored, and then compares the log.
func (f *fixture) wantUses(want ...string) {
	f.t.Helper()
	time.Sleep(time.Second)
	var got []string
	for _, u := range f.Record().Uses {
		got = append(got, strings.Join(strings.Fields(fmt.Sprint(u.Method, " ", u.Path, " ", u.Outcome, " ", u.Result.Status, " ", u.Result.Result)), " "))
	}
	if !slices.Equal(got, want) {
		f.t.Fatalf("the log has %q, want %q", got, want)
	}
}

// recorded returns the statements in the only recording, without its results.
func (f *fixture) recorded() (statements string) {
	for _, content := range f.Record().Content {
		for line := range strings.Lines(content) {
			if !strings.HasPrefix(line, "{") {
				statements += line
			}
		}
	}
	return statements
}
