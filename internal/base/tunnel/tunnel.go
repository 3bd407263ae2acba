// Package tunnel dials through an SSH server. All connections share one login, which is made when it is first needed.
package tunnel

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/sync/singleflight"
)

const (
	// probeInterval is how often the server is asked for a sign of life, and how long it may take to give one.
	probeInterval = 10 * time.Second
	// idleLife is how long a login that carries nothing is kept.
	idleLife = 3 * time.Minute
)

// A Tunnel is safe for concurrent use. It needs no closing, since an idle login ends by itself.
type Tunnel struct {
	// LogIn must have a time limit of its own.
	LogIn func() (*ssh.Client, error)

	loggingIn singleflight.Group

	mu     sync.Mutex
	client *ssh.Client
	// open counts the connections and the attempts at one, and lastUsed is when one last ended.
	open     int
	lastUsed time.Time
}

// DialContext has the server connect to an address. The server looks up any name in it.
// If the server refuses, the error is an [*ssh.OpenChannelError].
func (t *Tunnel) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	t.count(+1)
	channel, isStale, err := t.openChannel(ctx, network, address)
	if isStale {
		channel, _, err = t.openChannel(ctx, network, address)
	}
	if err != nil {
		t.count(-1)
		return nil, err
	}
	return withDeadlines(channel, farAddress{network, address}, func() { t.count(-1) }), nil
}

// LogOut ends the login, and every connection through it. The next connection logs in anew.
func (t *Tunnel) LogOut() {
	t.mu.Lock()
	client := t.client
	t.mu.Unlock()
	if client != nil {
		t.drop(client)
	}
}

func (t *Tunnel) count(change int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.open, t.lastUsed = t.open+change, time.Now()
}

// openChannel reports a login that had ended unnoticed, as after a restart of the server.
func (t *Tunnel) openChannel(ctx context.Context, network, address string) (channel net.Conn, isStale bool, err error) {
	var login singleflight.Result
	select {
	case login = <-t.loggingIn.DoChan("", func() (any, error) { return t.currentClient() }):
	case <-ctx.Done():
		return nil, false, ctx.Err()
	}
	if login.Err != nil {
		return nil, false, login.Err
	}
	client := login.Val.(*ssh.Client)
	channel, err = client.DialContext(ctx, network, address)
	if _, wasRefused := errors.AsType[*ssh.OpenChannelError](err); err == nil || wasRefused || ctx.Err() != nil {
		return channel, false, err
	}
	if _, _, gone := client.SendRequest(probeRequest, true, nil); gone == nil {
		return nil, false, err
	}
	t.drop(client)
	return nil, true, err
}

func (t *Tunnel) currentClient() (client *ssh.Client, err error) {
	t.mu.Lock()
	client = t.client
	t.mu.Unlock()
	if client != nil {
		return client, nil
	}
	client, err = t.LogIn()
	if err != nil {
		return nil, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.client = client
	go t.keepProbing(client)
	return client, nil
}

const probeRequest = "keepalive@openssh.com"

// keepProbing ends a login that is idle, or whose server has gone silent.
func (t *Tunnel) keepProbing(client *ssh.Client) {
	defer t.drop(client)
	for !t.forgetIfIdle(client) {
		time.Sleep(probeInterval)
		overdue := time.AfterFunc(probeInterval, func() { client.Close() })
		_, _, err := client.SendRequest(probeRequest, true, nil)
		overdue.Stop()
		if err != nil {
			return
		}
	}
}

func (t *Tunnel) forgetIfIdle(client *ssh.Client) (isForgotten bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.client == client && t.open == 0 && time.Since(t.lastUsed) > idleLife {
		t.client = nil
	}
	return t.client != client
}

func (t *Tunnel) drop(client *ssh.Client) {
	t.mu.Lock()
	if t.client == client {
		t.client = nil
	}
	t.mu.Unlock()
	client.Close()
}

// withDeadlines puts a pipe before a channel, which has no deadlines of its own. It calls ended once the channel is closed.
func withDeadlines(channel net.Conn, address farAddress, ended func()) net.Conn {
	near, far := net.Pipe()
	closeChannel := sync.OnceFunc(func() {
		channel.Close()
		ended()
	})
	go func() {
		defer far.Close()
		_, _ = io.Copy(far, channel) // either side may end it
	}()
	go func() {
		defer closeChannel()
		_, _ = io.Copy(channel, far) // likewise
	}()
	return &conn{near, address, closeChannel}
}

type conn struct {
	net.Conn
	address      farAddress
	closeChannel func()
}

func (c *conn) RemoteAddr() net.Addr { return c.address }

// Close leaves a moment for what was last written to be sent on.
func (c *conn) Close() error {
	time.AfterFunc(time.Second, c.closeChannel)
	return c.Conn.Close()
}

// A farAddress is an address as the server was given it.
type farAddress struct{ network, address string }

func (a farAddress) Network() string { return a.network }
func (a farAddress) String() string  { return a.address }
