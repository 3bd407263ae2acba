package ssh

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	gossh "golang.org/x/crypto/ssh"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/shell"
)

const (
	// loginTimeout is longer than the relay's own, since a person pastes the token after connecting.
	loginTimeout = time.Minute
	// Once a connection has ended, its client has so long to be told why, and its host to stop the commands.
	clientGrace, hostGrace = 700 * time.Millisecond, 3 * time.Second
	maxChannels            = 32
	keepAliveRequest       = "keepalive@openssh.com"
)

// A conn is an authenticated client and its host.
type conn struct {
	relayConn *relay.Conn
	ctx       context.Context
	to        destination
	host      relay.Upstream[gossh.Conn]
	// connected is the permit for connecting. It also covers what is no use of its own, such as opening a channel.
	connected *relay.Permit
	// dial logs in to the host again, to stop the commands of a connection that has no session to spare.
	dial                  func(context.Context) (gossh.Conn, error)
	sweeping, identifying sync.Once
	// hostProcess is the connection's sshd, if it has been identified.
	hostProcess atomic.Pointer[process]
	// abandoned is set if the host was hung up on before it had closed every channel.
	abandoned atomic.Bool

	mu       sync.Mutex
	channels []*channel
	// refused is why a forwarding was, for a terminal that starts afterwards.
	refused []string
}

// Serve implements [relay.Protocol].
func (t *target) Serve(client *relay.Client) {
	var (
		s       *conn
		greeted gossh.ServerPreAuthConn
	)
	_ = client.SetDeadline(time.Now().Add(loginTimeout)) // it fails only if closed
	config := &gossh.ServerConfig{
		// Only to a server that calls itself OpenSSH does ssh say that its reader has gone, as after `| head`.
		ServerVersion:       "SSH-2.0-OpenSSH_compatible breakglass",
		PreAuthConnCallback: func(c gossh.ServerPreAuthConn) { greeted = c },
		PasswordCallback: func(login gossh.ConnMetadata, token []byte) (_ *gossh.Permissions, err error) {
			showBanner := func(banner string) { _ = greeted.SendAuthBanner(banner) } // it may have gone
			s, err = t.open(client, login.User(), strings.TrimSpace(string(token)), showBanner)
			if err == nil {
				return nil, nil
			}
			// A banner is all that a client shows before it is logged in. Only a bad token is worth another try.
			showBanner(shell.Notice(err.Error()))
			if code := refusal.CodeOf(err); code != refusal.TokenRequired && code != refusal.TokenInvalid {
				client.Close()
			}
			return nil, err
		},
	}
	config.AddHostKey(t.hostKey)
	downstream, channels, requests, err := gossh.NewServerConn(client.Conn, config)
	if err == nil {
		s.run(downstream, channels, requests)
	}
}

// open checks the token, records the connection, and logs in to the host.
func (t *target) open(client *relay.Client, user, token string, showBanner func(string)) (*conn, error) {
	to, refused := t.destinationOf(user)
	if refused == nil {
		user = to.String()
	}
	c, err := client.Open(client.Context(), relay.Request{Action: relay.Connect, Token: token, Host: user, Refusal: refused})
	if err != nil {
		return nil, err
	}
	s := &conn{relayConn: c, ctx: c.Context(), to: to}
	keyID := "breakglass:" + c.Session + ":" + c.Grant.Grantee
	s.dial = func(ctx context.Context) (gossh.Conn, error) { return t.dial(ctx, to, keyID, nil) }
	c.OnLogWait = s.warnOfLogWait
	s.connected, err = c.Authorize(relay.Connect, nil)
	if err == nil {
		s.host, err = relay.Dial(s.connected, func(ctx context.Context) (gossh.Conn, error) { return t.dial(ctx, to, keyID, showBanner) })
	}
	if err != nil {
		c.Close(err)
		return nil, context.Cause(s.ctx)
	}
	_ = client.SetDeadline(time.Time{}) // it fails only if closed, which the next read finds
	return s, nil
}

func (s *conn) run(client gossh.Conn, channels <-chan gossh.NewChannel, requests <-chan *gossh.Request) {
	c := s.relayConn
	var working sync.WaitGroup
	working.Go(c.Guard(func() {
		_ = s.host.WithoutPermit().Wait() // either way it has gone
		s.awaitChannels()                 // they may still hold the last of its output
		c.End(errHostLeft)
	}))
	// The traffic alone keeps a firewall or a balancer from dropping an idle connection.
	c.KeepAlive(func() { s.hostHasLeft() })
	c.KeepAlive(func() { _, _, _ = client.SendRequest(keepAliveRequest, false, nil) }) // it may have gone
	working.Go(c.Guard(func() {
		for r := range requests {
			if strings.Contains(r.Type, "forward") && !strings.HasPrefix(r.Type, "cancel-") {
				c.Do(func() { s.refuseForwarding(r.Type) })
			}
			_ = r.Reply(false, nil) // the client may have gone
		}
	}))
	c.OnEnd(func(error) error {
		s.hangUp(client)
		return nil // each channel reports a command that it could not stop
	})
	for asked := range channels {
		working.Go(c.Guard(func() { s.accept(asked) }))
	}
	c.End(relay.ErrClientLeft)
	working.Wait()
}

// hangUp gives the channels a short time to stop their commands and tell the client, and closes both sides.
func (s *conn) hangUp(client gossh.Conn) {
	host := s.host.WithoutPermit()
	defer time.AfterFunc(clientGrace, s.relayConn.Guard(func() { client.Close() })).Stop()
	defer time.AfterFunc(hostGrace, s.relayConn.Guard(func() {
		s.abandoned.Store(true)
		host.Close()
	})).Stop()
	s.awaitChannels()
	host.Close()
	// Most clients now leave by themselves, with the exit status that they were sent.
	_ = client.Wait()
}

func (s *conn) hostHasLeft() bool {
	_, _, err := s.host.WithoutPermit().SendRequest(keepAliveRequest, true, nil)
	return err != nil
}

func (s *conn) awaitChannels() {
	for _, ch := range s.open() {
		<-ch.done
	}
}

const noForwarding = "ports, sockets, agents and X11 are not forwarded, since what passes through them cannot be recorded"

// refuse puts on record that something was asked for and not done, and returns what to tell the client.
func (s *conn) refuse(what, why string) error {
	action := relay.Action{Class: events.ClassRequest, Method: events.MethodRequest, Path: text.Line(what, 200)}
	return s.relayConn.Refuse(action, refusal.New(refusal.Forbidden, "%s", why))
}

func (s *conn) refuseForwarding(what string) {
	why := s.refuse(what, noForwarding).Error()
	s.mu.Lock()
	s.refused = []string{why}
	s.mu.Unlock()
	s.tellTerminals(why)
}

func (s *conn) refusals() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.refused
}

func (s *conn) accept(asked gossh.NewChannel) {
	reject := func(reason gossh.RejectionReason, why error) {
		_ = asked.Reject(reason, strings.TrimSpace(shell.Notice(why.Error()))) // the client may have gone
	}
	if asked.ChannelType() != "session" {
		reject(gossh.Prohibited, s.refuse(asked.ChannelType(), noForwarding))
		return
	}
	ch := &channel{conn: s, done: make(chan struct{})}
	count, err := s.add(ch)
	if err != nil {
		reject(gossh.ResourceShortage, err)
		return
	}
	defer s.remove(ch)
	if count >= usualMaxSessions {
		s.identifying.Do(s.identifyHostProcess)
	}
	var (
		upstream  gossh.Channel
		fromHost  <-chan *gossh.Request
		notOpened error
	)
	if err := s.host.Forward(s.connected, func(host gossh.Conn) error {
		upstream, fromHost, notOpened = host.OpenChannel("session", nil)
		return nil
	}); err != nil {
		reject(gossh.Prohibited, err)
		s.relayConn.End(err)
		return
	}
	if notOpened != nil {
		reject(gossh.ConnectionFailed, notOpened)
		return
	}
	defer upstream.Close()
	downstream, fromClient, err := asked.Accept()
	if err != nil {
		s.relayConn.Go(func() { gossh.DiscardRequests(fromHost) })
		return
	}
	defer downstream.Close()
	ch.downstream, ch.upstream = downstream, relay.NewUpstream(upstream)
	ch.stdin = relay.NewUpstream[io.Writer](errorDroppingWriter{upstream})
	ch.run(fromClient, fromHost)
}

// add returns how many channels the connection then has.
func (s *conn) add(ch *channel) (count int, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.channels) >= maxChannels {
		return 0, errors.New("this connection has too many channels open")
	}
	s.channels = append(s.channels, ch)
	return len(s.channels), nil
}

func (s *conn) remove(ch *channel) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.channels = slices.DeleteFunc(s.channels, func(other *channel) bool { return other == ch })
	close(ch.done)
}

func (s *conn) open() []*channel {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.channels)
}

func (s *conn) tellTerminals(words string) {
	for _, ch := range s.open() {
		if screen := ch.screen.Load(); screen != nil {
			screen.Tell(words)
		}
	}
}

func (s *conn) warnOfLogWait() {
	s.tellTerminals(shell.LogWaitWarning)
}
