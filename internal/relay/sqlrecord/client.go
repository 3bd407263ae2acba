package sqlrecord

import (
	"bufio"
	"errors"
	"io"
	"net"
	"os"
	"time"

	"github.com/breakglass/breakglass/internal/relay"
)

// ReserveToRead waits for room to read a message, beside the bytes that the connection holds already. A short one always
// has room, so that a client whose share is full can still end its transaction, or close its prepared statements.
func ReserveToRead(c *relay.Conn, held, size int) error {
	const short = 4 << 10
	if size <= short {
		return nil
	}
	return c.Reserve(held + size)
}

// WatchForDisconnect ends the connection if the client closes it while the server is at work.
// It sees no further ahead than the reader's buffer, and nobody else may read until it is stopped.
func WatchForDisconnect(c *relay.Conn, client net.Conn, in *bufio.Reader) (stop func()) {
	ended := make(chan struct{})
	begin := time.AfterFunc(100*time.Millisecond, c.Guard(func() {
		defer close(ended)
		if awaitClose(in) {
			c.End(relay.ErrClientLeft)
		}
	}))
	return func() {
		if !begin.Stop() {
			_ = client.SetReadDeadline(time.Now()) // what is closed needs none
			<-ended
			_ = client.SetReadDeadline(time.Time{})
		}
	}
}

// awaitClose reports whether the client closed the connection. It returns false once the buffer is full, or at a deadline.
func awaitClose(in *bufio.Reader) bool {
	for in.Buffered() < in.Size() {
		if _, err := in.Peek(in.Buffered() + 1); err != nil {
			return !errors.Is(err, os.ErrDeadlineExceeded)
		}
	}
	return false
}

// Linger lets a client that is still sending read what it was told. Closing at once would reset the connection, and lose that.
func Linger(conn net.Conn) {
	_ = conn.SetDeadline(time.Now().Add(500 * time.Millisecond)) // one that is closed needs none
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite()
	}
	_, _ = io.Copy(io.Discard, conn)
}

// Replayed returns conn with what in has read from it too early put back, as for a TLS handshake.
func Replayed(conn net.Conn, in *bufio.Reader) net.Conn {
	return replayed{conn, io.MultiReader(io.LimitReader(in, int64(in.Buffered())), conn)}
}

type replayed struct {
	net.Conn
	rest io.Reader
}

func (r replayed) Read(b []byte) (int, error) { return r.rest.Read(b) }
