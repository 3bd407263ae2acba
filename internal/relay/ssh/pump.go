package ssh

import (
	"errors"
	"io"

	gossh "golang.org/x/crypto/ssh"

	"github.com/breakglass/breakglass/internal/relay/shell"
)

// pumpInput forwards the client's input, and then the end of it. A command may act on that too.
func (ch *channel) pumpInput() {
	ch.pump(ch.downstream, func(b []byte) (goOn bool) {
		if ch.ctx.Err() != nil {
			return false
		}
		err := ch.work.Input(b, ch.stdin)
		ch.endOn(err)
		return err == nil
	})
	select {
	case <-ch.hostClosed:
	case <-ch.ctx.Done():
	default:
		ch.endOn(ch.upstream.Forward(ch.work.Permit(), func(host gossh.Channel) error {
			_ = host.CloseWrite() // the command may have ended
			return nil
		}))
	}
}

// pumpOutput reads on after the connection has ended, since the host reports an exit only once its output is taken.
func (ch *channel) pumpOutput(s shell.Stream, from io.Reader, to io.Writer) {
	ch.pump(from, func(b []byte) (goOn bool) {
		if ch.ctx.Err() == nil {
			ch.relayConn.Do(func() { ch.endOn(ch.work.Output(s, b, errorDroppingWriter{to})) })
		}
		return true
	})
}

// pump passes on a stream to its end. Its buffer grows with the traffic, so that one check with the log covers much.
func (ch *channel) pump(from io.Reader, pass func([]byte) (goOn bool)) {
	largest := 1 << 20
	if ch.screen.Load() != nil {
		largest = 32 << 10 // so that a flood does not hold up other people's keystrokes, which share its batches
	}
	for buffer := make([]byte, 4<<10); ; {
		n, err := from.Read(buffer)
		if n > 0 && !pass(buffer[:n]) {
			return
		}
		if err != nil {
			return
		}
		if n == len(buffer) && n < largest {
			buffer = make([]byte, min(4*n, largest))
		}
	}
}

func (ch *channel) endOn(err error) {
	if err != nil && !errors.Is(err, errChannelClosed) {
		ch.relayConn.End(err)
	}
}

// An errorDroppingWriter drops what its reader has stopped taking. That ends one channel, and not its connection.
type errorDroppingWriter struct{ io.Writer }

func (w errorDroppingWriter) Write(b []byte) (int, error) {
	_, _ = w.Writer.Write(b)
	return len(b), nil
}
