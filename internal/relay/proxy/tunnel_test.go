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
				x.pipe(&hijacked{Conn: conn, input: strings.NewReader("too late")}, deaf{upstream, err})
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
