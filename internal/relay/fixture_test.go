package relay_test

import (
	"bufio"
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

	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/test/relaytest"
)

const errLeft relay.EndReason = "the client left"

// lines is the smallest protocol. The first line is the token. A later line is a statement,
// unless it starts with "+", which makes it input that is no use of its own. Each gets one line in reply.
type lines struct {
	mu       sync.Mutex
	received []string
}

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
	conn, err := client.Admit(in.Text(), "orders")
	if err != nil {
		fmt.Fprintln(client, err)
		return
	}
	defer conn.Close(errLeft)
	recording := conn.NewRecording(false)
	defer recording.Close()
	conn.OnLogWait = func() { fmt.Fprintln(client, "waiting") }
	go func() {
		<-conn.Context().Done()
		client.Close()
	}()
	fmt.Fprintln(client, "ready")
	for in.Scan() {
		line := in.Text()
		if strings.HasPrefix(line, "+") {
			if err = conn.CheckFresh(); err == nil {
				fmt.Fprint(p, line)
			}
		} else {
			var ref relay.UseRef
			if ref, err = recording.Use(relay.Action{Method: "SQL", Path: line[:min(len(line), 20)]}, []byte(line+"\n")); err == nil {
				fmt.Fprint(p, line)
				recording.Result(ref, "done")
			}
		}
		if err != nil {
			conn.End(err)
			return
		}
		fmt.Fprintln(client, "ok")
	}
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
		f := &fixture{t: t, listener: relaytest.NewListener(), upstream: new(lines)}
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
		f.t.Fatalf("got %.300v, want %.300v", got, want)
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
		got = append(got, strings.Join(strings.Fields(fmt.Sprint(u.Method, " ", u.Path, " ", u.Outcome, " ", u.Result.Result)), " "))
	}
	if !slices.Equal(got, want) {
		f.t.Fatalf("the log has %q, want %q", got, want)
	}
}

// recorded returns the content of the only recording.
func (f *fixture) recorded() (content string) {
	for _, c := range f.Record().Content {
		content += c
	}
	return content
}
