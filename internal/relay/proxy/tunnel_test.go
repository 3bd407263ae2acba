package proxy

import (
	"context"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

func TestAClientThatIsBehindIsAwaitedUnlessItsRequestIsCut(t *testing.T) {
	for cutAfter, want := range map[time.Duration]time.Duration{time.Hour: linger, 2 * time.Second: 2*time.Second + gracePeriod, 0: gracePeriod} {
		synctest.Test(t, func(t *testing.T) {
			request, cancel := context.WithTimeout(t.Context(), cutAfter)
			defer cancel()
			conn, client := net.Pipe()
			defer client.Close()
			c, began := &hijacked{Conn: conn, request: request}, time.Now()
			c.watchRequest()
			c.hangUp()
			if got := time.Since(began); got != want {
				t.Errorf("cut after %v: it closed after %v, want %v", cutAfter, got, want)
			}
		})
	}
}

// An exec is interrupted before its client is told why, and on a busy host that can take longer than the grace period.
func TestTheGatesOwnDelayCostsAClientNoneOfItsGracePeriod(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		request, cut := context.WithCancel(t.Context())
		conn, client := net.Pipe()
		c := &hijacked{Conn: conn, request: request}
		c.watchRequest()
		cut()
		time.Sleep(2 * gracePeriod)
		go func() {
			_, _ = io.WriteString(c, "revoked")
			c.hangUp()
		}()
		time.Sleep(gracePeriod / 2)
		if got, _ := io.ReadAll(client); string(got) != "revoked" {
			t.Errorf("the client got %q", got)
		}
	})
}

func TestAClientThatDoesNotReadGetsOnlyOneGracePeriod(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		request, cut := context.WithCancel(t.Context())
		conn, _ := net.Pipe()
		c, began := &hijacked{Conn: conn, request: request}, time.Now()
		c.watchRequest()
		cut()
		for range 3 {
			if _, err := io.WriteString(c, "revoked"); err == nil {
				t.Error("a write that nobody read succeeded")
			}
		}
		c.hangUp()
		if got := time.Since(began); got != gracePeriod {
			t.Errorf("it closed after %v, want %v", got, gracePeriod)
		}
	})
}

// deaf is a connection that takes no more input, and may have output that is still to be read.
type deaf struct {
	net.Conn
	err error
}

func (d deaf) Write([]byte) (int, error) { return 0, d.err }
func (d deaf) CloseWrite() error         { return d.err }

func TestATunnelIsReadToItsEndOnlyIfItsUpstreamHasClosed(t *testing.T) {
	for err, want := range map[error]string{syscall.EPIPE: "last words", os.ErrDeadlineExceeded: "", http.ErrNotSupported: ""} {
		synctest.Test(t, func(t *testing.T) {
			conn, client := net.Pipe()
			upstream, unread := net.Pipe()
			x := &Exchange{R: &http.Request{}, ctx: t.Context(), check: func() error { return nil }}
			go func() {
				x.pipe(&hijacked{Conn: conn, request: x.ctx, input: strings.NewReader("too late")}, deaf{upstream, err})
				conn.Close()
			}()
			synctest.Wait()
			_, _ = io.WriteString(unread, "last words")
			unread.Close()
			if got, _ := io.ReadAll(client); string(got) != want {
				t.Errorf("after %q the client got %q", err, got)
			}
		})
	}
}
