package proxy

import (
	"context"
	"io"
	"net"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

func TestAClientThatIsBehindIsAwaitedUnlessItsRequestIsCut(t *testing.T) {
	for cutAfter, want := range map[time.Duration]time.Duration{time.Hour: linger, 2 * time.Second: 2*time.Second + farewell, 0: farewell} {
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

// reset is a connection whose other end has closed behind output that is still to be read.
type reset struct{ net.Conn }

func (reset) Write([]byte) (int, error) { return 0, syscall.EPIPE }
func (reset) CloseWrite() error         { return syscall.ENOTCONN }

func TestInputThatComesTooLateCostsNoOutput(t *testing.T) {
	for _, input := range []string{"too late", ""} {
		synctest.Test(t, func(t *testing.T) {
			conn, client := net.Pipe()
			upstream, unread := net.Pipe()
			x := &Exchange{R: &http.Request{}, ctx: t.Context()}
			go func() {
				x.pipe(&hijacked{Conn: conn, input: strings.NewReader(input)}, reset{upstream})
				conn.Close()
			}()
			synctest.Wait()
			_, _ = io.WriteString(unread, "last words")
			unread.Close()
			if got, _ := io.ReadAll(client); string(got) != "last words" {
				t.Errorf("after %q the client got %q", input, got)
			}
		})
	}
}
