package postgres

import (
	"bufio"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
	"golang.org/x/time/rate"

	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

// The codes that stand in place of a version.
const (
	cancelCode = 80877102
	sslCode    = 80877103
	gssCode    = 80877104
)

const (
	maxStartup   = 10_000
	tlsHandshake = 0x16
	alpn         = "postgresql"
)

type target struct {
	name         string
	secret       []byte
	upstream     *Config
	conns        *sync.Map // of *conn, by cancelKey
	otherCancels *rate.Limiter
	terminators  sync.Map // of *terminator, by address
}

func newTarget(c *Config, env relay.Env) *target {
	t := &target{name: env.Name, secret: env.Secret, upstream: c, conns: new(sync.Map), otherCancels: rate.NewLimiter(10, 20)}
	if previous, ok := env.Previous.(*target); ok { // so that a cancel still finds its connections
		t.conns = previous.conns
	}
	return t
}

// A handshake is a connection until its client has shown a token.
type handshake struct {
	net.Conn
	in     reader
	secure bool
}

func newHandshake(conn net.Conn, secure bool) *handshake {
	return &handshake{conn, reader{bufio.NewReader(conn)}, secure}
}

// Serve implements [relay.Protocol].
func (t *target) Serve(client *relay.Client) {
	g := newHandshake(client.Conn, false)
	s, err := t.accept(client, g)
	switch {
	case s != nil:
		s.run()
	case err != nil && !errors.Is(err, relay.ErrClientLeft):
		_, _ = g.Write(fatal(err)) // the client may have gone
		sqlrecord.Linger(g.Conn)
	}
}

// accept returns no connection and no error for a cancel request.
func (t *target) accept(client *relay.Client, g *handshake) (*conn, error) {
	secure := client.TLS(alpn)
	first, err := g.negotiate(secure)
	if err != nil {
		return nil, err
	}
	if request, cancels := first.(*pgproto3.CancelRequest); cancels {
		t.cancel(client, request)
		return nil, nil
	}
	if secure != nil && !g.secure {
		return nil, refusal.New(refusal.Forbidden, "this target requires TLS, because the token is the password; connect with sslmode=verify-full")
	}
	startup := first.(*pgproto3.StartupMessage)
	token, err := g.askForToken(startup)
	if err != nil {
		return nil, err
	}
	name, isPinned := targetNamed(startup.Parameters)
	chosen, to := relay.Choose[*target](client, name)
	if to == nil || (isPinned && chosen.name != name) {
		return nil, client.RefuseUnknown(client.Context(), token, refusal.New(refusal.Forbidden,
			"there is no target %q at this address; give TARGET or TARGET/DATABASE as the database. `breakglass targets` lists them", text.Line(name, 64)))
	}
	asked, refused := chosen.read(startup.Parameters)
	c, err := client.Open(client.Context(), relay.Request{Action: relay.Connect, Target: to, Token: token, Host: asked.database, Refusal: refused})
	if err != nil {
		return nil, err
	}
	_ = client.SetDeadline(time.Time{}) // it fails only if closed, which the next read finds
	s, err := chosen.begin(c, g, asked)
	if err != nil {
		c.Close(err)
	}
	return s, err
}

// negotiate settles encryption, and returns the start-up message or the cancel request that follows.
func (g *handshake) negotiate(config *tls.Config) (pgproto3.FrontendMessage, error) {
	if first, err := g.in.Peek(1); err == nil && first[0] == tlsHandshake && config != nil {
		if err := g.startTLS(config, true); err != nil {
			return nil, err
		}
	}
	for answered := map[uint32]bool{}; ; {
		packet, err := g.packet()
		if err != nil {
			return nil, err
		}
		code := binary.BigEndian.Uint32(packet)
		if code != sslCode && code != gssCode {
			return decodeFirst(packet)
		}
		// What is already behind the request came in the clear, and must not pass for part of what follows.
		if answered[code] || g.secure || g.in.Buffered() > 0 {
			return nil, fmt.Errorf("%w: it asked for encryption out of turn", sqlrecord.ErrMalformed)
		}
		answered[code] = true
		if code == gssCode || config == nil {
			_, _ = g.Write([]byte{'N'}) // the next read fails too
			continue
		}
		_, _ = g.Write([]byte{'S'})
		if err := g.startTLS(config, false); err != nil {
			return nil, err
		}
	}
}

func (g *handshake) packet() ([]byte, error) {
	var length uint32
	if binary.Read(g.in, binary.BigEndian, &length) != nil {
		return nil, relay.ErrClientLeft
	}
	if length < 8 || length > maxStartup {
		return nil, fmt.Errorf("%w: this port speaks Postgres", sqlrecord.ErrMalformed)
	}
	packet := make([]byte, length-4)
	if _, err := io.ReadFull(g.in, packet); err != nil {
		return nil, relay.ErrClientLeft
	}
	return packet, nil
}

func decodeFirst(packet []byte) (m pgproto3.FrontendMessage, err error) {
	switch code := binary.BigEndian.Uint32(packet); {
	case code == cancelCode:
		m = new(pgproto3.CancelRequest)
		err = m.Decode(packet)
	case code>>16 == 3:
		// pgproto3 refuses a minor version that it does not know, and we answer them all alike.
		startup := new(pgproto3.StartupMessage)
		err = startup.Decode(append(binary.BigEndian.AppendUint32(nil, pgproto3.ProtocolVersion30), packet[4:]...))
		startup.ProtocolVersion, m = code, startup
	default:
		return nil, fmt.Errorf("%w: it speaks version %d, and not 3", sqlrecord.ErrMalformed, code>>16)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: its first message cannot be read", sqlrecord.ErrMalformed)
	}
	return m, nil
}

// startTLS holds a client that begins with TLS to name the protocol, so that another's connection cannot be turned to this port.
func (g *handshake) startTLS(config *tls.Config, direct bool) error {
	conn := tls.Server(sqlrecord.Replayed(g.Conn, g.in.Reader), config)
	if conn.Handshake() != nil || (direct && conn.ConnectionState().NegotiatedProtocol != alpn) {
		return relay.ErrClientLeft
	}
	*g = *newHandshake(conn, true)
	return nil
}

func (g *handshake) askForToken(startup *pgproto3.StartupMessage) (string, error) {
	extensions := slices.DeleteFunc(slices.Sorted(maps.Keys(startup.Parameters)), func(name string) bool { return !strings.HasPrefix(name, "_pq_.") })
	var asking []byte
	if startup.ProtocolVersion != pgproto3.ProtocolVersion30 || len(extensions) > 0 {
		// Despite its name, the field holds the whole version.
		asking = encode(&pgproto3.NegotiateProtocolVersion{NewestMinorProtocol: pgproto3.ProtocolVersion30, UnrecognizedOptions: extensions})
	}
	_, _ = g.Write(append(asking, encode(&pgproto3.AuthenticationCleartextPassword{})...)) // the read fails too
	h, err := g.in.peek()
	if err != nil {
		return "", err
	}
	if h.kind != 'p' || h.size > maxStartup {
		return "", fmt.Errorf("%w: it sent no password of a token's size", sqlrecord.ErrMalformed)
	}
	message, err := g.in.read(h)
	if err != nil {
		return "", err
	}
	return strings.TrimSpace(strings.TrimSuffix(string(message[headerSize:]), "\x00")), nil
}
