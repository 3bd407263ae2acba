package ssh

import (
	"context"
	"errors"
	"io"
	"time"

	gossh "golang.org/x/crypto/ssh"

	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/shell"
)

// stopWhenDue returns once the host has closed the channel.
// It also ends a command whose client has gone: without a terminal that would run on, where no revoke could reach it.
func (ch *channel) stopWhenDue(clientClosed <-chan struct{}) {
	select {
	case <-ch.hostClosed:
		return
	case <-ch.ctx.Done():
	case <-clientClosed:
	}
	if why := context.Cause(ch.ctx); why == nil || errors.Is(why, relay.ErrClientLeft) {
		wait.Closed(ch.hostClosed, 100*time.Millisecond) // it may be about to end by itself, as sftp's server does
	} else {
		ch.relayConn.Go(func() { ch.tellWhyEnded(why) }) // the client may not be reading
		if ch.runsProgram.Load() {
			// Before any signal: once a shell has died, nothing leads to what it started.
			ch.sweeping.Do(ch.sweep)
		}
	}
	if ch.endsBySignal("HUP", "TERM") || ch.endsBySignal("KILL") {
		return
	}
	ch.outlived = ch.exited.Load() && !wait.Closed(ch.hostClosed, 100*time.Millisecond)
	ch.upstream.WithoutPermit().Close() // which hangs up a terminal
	select {
	case <-ch.hostClosed:
	case <-ch.ctx.Done():
		if !wait.Closed(ch.hostClosed, 100*time.Millisecond) && ch.to.login == "root" {
			ch.sweeping.Do(ch.sweep)
		}
		<-ch.hostClosed
	}
}

// endsBySignal signals the command's process group.
func (ch *channel) endsBySignal(names ...string) bool {
	for _, name := range names {
		if sent, _ := ch.upstream.WithoutPermit().SendRequest("signal", true, gossh.Marshal(oneText{name})); !sent { // it may have ended
			return false
		}
	}
	return wait.Closed(ch.hostClosed, 150*time.Millisecond)
}

// tellWhyEnded adds to a command's errors, never to its output.
func (ch *channel) tellWhyEnded(why error) {
	ch.toldWhyEnded.Do(func() {
		switch screen := ch.screen.Load(); {
		case errors.Is(why, relay.ErrClientLeft):
		case screen != nil:
			screen.Tell(why.Error())
		default:
			_, _ = io.WriteString(ch.downstream.Stderr(), shell.Notice(why.Error())) // the client may have gone
		}
	})
}
