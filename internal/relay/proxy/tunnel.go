package proxy

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/gobwas/ws"

	"github.com/breakglass/breakglass/internal/relay"
)

// WebSocket is that upgrade's name.
const WebSocket = "websocket"

// linger is how long a client that is behind has for the last output of a request that ended by itself.
const linger = 10 * time.Second

// A hijacked connection is the client's, after an upgrade.
type hijacked struct {
	net.Conn
	supervisor relay.Supervisor
	// input has what the client sent early, and then the rest.
	input   io.Reader
	request context.Context
	unwatch func() bool
}

// switchProtocols answers an upgrade with these headers.
func (x *Exchange) switchProtocols(h http.Header) (*hijacked, error) {
	conn, buffered, err := http.NewResponseController(x.W).Hijack()
	if err != nil {
		return nil, err
	}
	// Past those bytes the server's reader is left alone: at the client's EOF it would end the request, with the last input still unchecked.
	c := &hijacked{Conn: conn, supervisor: x.Supervisor, input: io.MultiReader(io.LimitReader(buffered, int64(buffered.Reader.Buffered())), conn), request: x.ctx}
	c.watchRequest()
	// A client that has gone is found by the next read.
	_, _ = buffered.WriteString("HTTP/1.1 101 Switching Protocols\r\n")
	_ = h.Write(buffered)
	_, _ = buffered.WriteString("\r\n")
	_ = buffered.Flush()
	return c, nil
}

// watchRequest gives the client only the grace period once the request has been ended.
func (c *hijacked) watchRequest() {
	c.unwatch = context.AfterFunc(c.request, c.supervisor.Guard(func() { _ = c.SetDeadline(time.Now().Add(gracePeriod)) }))
}

// windDown bounds the rest of the connection, unless a cut has. A later cut still shortens it.
func (c *hijacked) windDown() {
	if c.unwatch() {
		_ = c.SetDeadline(time.Now().Add(linger)) // it fails only if closed
		c.watchRequest()
	}
}

// hangUp lets the client close first. Closing with its input unread would reset the connection, and lose it our last words.
func (c *hijacked) hangUp() {
	c.windDown()
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite() // the client may have gone
	}
	_, _ = io.Copy(io.Discard, c.Conn)
	c.unwatch()
	c.Close()
}

func (x *Exchange) tunnel(res *http.Response, serveSocket func(client, upstream *Socket)) error {
	defer res.Body.Close()
	upstream, writable := res.Body.(io.ReadWriteCloser)
	if asked := x.Upgrade(); !writable || asked == "" || asked != upgradeOf(res.Header) {
		return badGateway("the upstream switched to a protocol that was not asked for")
	}
	client, err := x.switchProtocols(res.Header)
	if err != nil {
		return err
	}
	defer client.hangUp()
	if serveSocket != nil {
		serveSocket(client.socket(), newSocket(upstream, upstream, ws.StateClientSide, func() { upstream.Close() }))
	} else {
		x.pipe(client, upstream)
	}
	return nil
}

// pipe passes both ways until the upstream has ended its side, or the request is ended.
func (x *Exchange) pipe(client *hijacked, upstream io.ReadWriteCloser) {
	defer relay.CloseWhenDone(x.ctx, upstream)()
	x.Go(func() { // it ends when both are closed
		_, err := io.Copy(errorDroppingWriter{upstream}, x.newCheckedInput(client.input))
		if err != nil || x.Upgrade() == WebSocket || !endInput(upstream) {
			upstream.Close()
		}
	})
	output := &checkedOutput{ReadCloser: upstream, x: x, checked: time.Now()}
	if x.Upgrade() != WebSocket {
		_, _ = io.Copy(client, output) // either side may have ended it
	} else if between := copyFrames(client, output); between && x.Ended() != nil {
		_ = ws.WriteFrame(client, closeFrame(x.Ended())) // the client may have gone
	}
	x.complete = x.Ended() == nil
	upstream.Close()
}

// endInput reports whether the upstream now knows that no more will come, or has closed already.
func endInput(upstream io.Writer) bool {
	half, ok := upstream.(interface{ CloseWrite() error })
	if !ok {
		return false
	}
	err := half.CloseWrite()
	return !errors.Is(err, errors.ErrUnsupported) && !errors.Is(err, os.ErrDeadlineExceeded)
}

// errorDroppingWriter drops what an upstream that has closed no longer takes. Its last output may still be unread, and that read ends the tunnel.
type errorDroppingWriter struct{ upstream io.Writer }

func (u errorDroppingWriter) Write(b []byte) (int, error) {
	_, _ = u.upstream.Write(b)
	return len(b), nil
}

// copyFrames reports whether it stopped between two frames, where another may follow.
func copyFrames(to io.Writer, from io.Reader) (between bool) {
	in, out := bufio.NewReaderSize(from, 32<<10), bufio.NewWriter(to)
	for {
		header, err := ws.ReadHeader(in)
		if err != nil {
			return true
		}
		unwritten := ws.WriteHeader(out, header)
		_, uncopied := io.CopyN(out, in, header.Length)
		if errors.Join(unwritten, uncopied, out.Flush()) != nil {
			return false
		}
	}
}

func closeFrame(why error) ws.Frame {
	const room = ws.MaxControlFramePayloadSize - 2
	words := why.Error()
	return ws.NewCloseFrame(ws.NewCloseFrameBody(ws.StatusPolicyViolation, strings.ToValidUTF8(words[:min(len(words), room)], "")))
}
