package ssh

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	gossh "golang.org/x/crypto/ssh"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/shell"
)

const (
	// loginTimeout is longer than the relay's own, since a person pastes the token after connecting.
	loginTimeout = time.Minute
	keepAlive    = 30 * time.Second
	// Once a connection has ended, its client has so long to be told why, and its host to stop the commands.
	clientGrace, hostGrace = 700 * time.Millisecond, 3 * time.Second
	maxChannels            = 32
)

// A conn is an admitted client and its host.
type conn struct {
	relayConn *relay.Conn
	ctx       context.Context
	to        destination
	host      gossh.Conn
	sweeping  sync.Once

	mu       sync.Mutex
	channels []*channel
	// refused is why a forwarding was, for a terminal that starts afterwards.
	refused []string
}

// Serve implements [server.Protocol].
func (t *target) Serve(v *relay.Client) {
	var (
		s       *conn
		greeted gossh.ServerPreAuthConn
	)
	_ = v.SetDeadline(time.Now().Add(loginTimeout)) // it fails only if closed
	config := &gossh.ServerConfig{
		// Only to a server that calls itself OpenSSH does ssh say that its reader has gone, as after `| head`.
		ServerVersion:       "SSH-2.0-OpenSSH_compatible breakglass",
		PreAuthConnCallback: func(c gossh.ServerPreAuthConn) { greeted = c },
		PasswordCallback: func(client gossh.ConnMetadata, token []byte) (_ *gossh.Permissions, err error) {
			if s, err = t.admit(v, client.User(), strings.TrimSpace(string(token))); err == nil {
				return nil, nil
			}
			// A banner is all that a client shows before it is in. Only a bad token is worth another try.
			_ = greeted.SendAuthBanner(shell.Notice(err.Error())) // it may have gone
			if code := refusal.CodeOf(err); code != refusal.TokenRequired && code != refusal.TokenInvalid {
				v.Close()
			}
			return nil, err
		},
	}
	config.AddHostKey(t.hostKey)
	client, channels, requests, err := gossh.NewServerConn(v.Conn, config)
	if s == nil {
		return
	}
	defer s.relayConn.Close(errClientLeft)
	defer s.host.Close()
	if err == nil {
		s.run(client, channels, requests)
	}
}

func (t *target) admit(v *relay.Client, user, token string) (*conn, error) {
	to, err := t.destinationOf(user)
	if err != nil {
		return nil, v.Refuse(token, user, err)
	}
	c, err := v.Admit(token, to.String())
	if err != nil {
		return nil, err
	}
	s := &conn{relayConn: c, ctx: c.Context(), to: to}
	c.OnLogWait = s.warnOfLogWait
	if s.host, err = t.dial(s.ctx, to, "breakglass:"+c.Session+":"+c.Grant.Grantee); err != nil {
		c.Close(err)
		return nil, context.Cause(s.ctx)
	}
	return s, nil
}

func (s *conn) run(client gossh.Conn, channels <-chan gossh.NewChannel, requests <-chan *gossh.Request) {
	var serving, watching sync.WaitGroup
	defer watching.Wait()
	watching.Go(func() {
		_ = s.host.Wait() // either way it has gone
		s.awaitChannels() // which may still hold the last of its output
		s.relayConn.End(errHostLeft)
	})
	watching.Go(func() {
		for wait.For(s.ctx, keepAlive) {
			s.hostHasLeft() // asking is enough for whatever drops a silent connection
		}
	})
	watching.Go(func() {
		for r := range requests {
			if strings.Contains(r.Type, "forward") && !strings.HasPrefix(r.Type, "cancel-") {
				s.refuseForwarding(r.Type)
			}
			_ = r.Reply(false, nil) // the client may have gone
		}
	})
	watching.Go(func() {
		<-s.ctx.Done()
		defer time.AfterFunc(clientGrace, func() { client.Close() }).Stop()
		defer time.AfterFunc(hostGrace, func() { s.host.Close() }).Stop()
		s.awaitChannels()
		s.host.Close()
		// Most clients now leave by themselves, with the exit status that they were sent.
		_ = client.Wait()
	})
	for asked := range channels {
		serving.Go(func() { s.accept(asked) })
	}
	s.relayConn.End(errClientLeft)
	serving.Wait()
}

func (s *conn) hostHasLeft() bool {
	_, _, err := s.host.SendRequest("keepalive@openssh.com", true, nil)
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
	return s.relayConn.Refuse(relay.Action{Method: events.MethodRequest, Path: text.Line(what, 200)}, refusal.New(refusal.Forbidden, "%s", why))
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
	ch := &channel{conn: s, hostClosed: make(chan struct{}), done: make(chan struct{})}
	if err := s.add(ch); err != nil {
		reject(gossh.ResourceShortage, err)
		return
	}
	defer s.remove(ch)
	if err := s.relayConn.CheckFresh(); err != nil {
		reject(gossh.Prohibited, err)
		s.relayConn.End(err)
		return
	}
	far, fromHost, err := s.host.OpenChannel("session", nil)
	if err != nil {
		reject(gossh.ConnectionFailed, err)
		return
	}
	defer far.Close()
	near, fromClient, err := asked.Accept()
	if err != nil {
		go gossh.DiscardRequests(fromHost)
		return
	}
	defer near.Close()
	ch.downstream, ch.upstream = near, far
	ch.run(fromClient, fromHost)
}

func (s *conn) add(ch *channel) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.channels) >= maxChannels {
		return errors.New("this connection has too many channels open")
	}
	s.channels = append(s.channels, ch)
	return nil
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
