package mysql

import (
	"cmp"
	"crypto/rand"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"strings"
	"sync"
	"time"

	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

// The capabilities that the relay knows.
const (
	longPassword     = 1 << 0 // to MariaDB it also means that there are no extended capabilities
	foundRows        = 1 << 1
	longFlag         = 1 << 2
	connectWithDB    = 1 << 3
	ignoreSpace      = 1 << 8
	protocol41       = 1 << 9
	interactive      = 1 << 10
	useTLS           = 1 << 11
	transactions     = 1 << 13
	secureConnection = 1 << 15
	multiStatements  = 1 << 16
	multiResults     = 1 << 17
	psMultiResults   = 1 << 18
	pluginAuth       = 1 << 19
	connectAttrs     = 1 << 20
	countedAuthData  = 1 << 21

	// The gate always asks the upstream for these, and passes on the client's choice of the others.
	usualCapabilities  = longPassword | longFlag | protocol41 | transactions | secureConnection | pluginAuth | connectAttrs | countedAuthData
	passedCapabilities = foundRows | ignoreSpace | interactive | multiStatements | multiResults | psMultiResults
)

const (
	nativePassword = "mysql_native_password"
	cachingSHA2    = "caching_sha2_password"
	clearPassword  = "mysql_clear_password"

	// These follow a moreAuthPacket of caching_sha2_password.
	fastAuthPassed, fullAuthNeeded = 3, 4

	protocolVersion = 10
	nonceSize       = 20
	utf8mb4         = 45
	// unknownVersion stands until the first check has reached the upstream.
	unknownVersion = "8.0.0-breakglass"
)

type target struct {
	name     string
	upstream *Config
	control  control
	engines  engines
	conns    *sync.Map // of *conn, by the id in its greeting
}

// A login is what a client asks for as it connects.
type login struct {
	capabilities uint32
	collation    byte
	database     string
	// program is what the server is told in the attribute program_name.
	program string
}

// Serve implements [relay.Protocol].
func (t *target) Serve(client *relay.Client) {
	h := &handshake{stream: newStream(client.Conn), id: newConnectionID(), nonce: []byte(rand.Text()[:nonceSize])}
	s, err := t.accept(client, h)
	switch {
	case s != nil:
		s.run()
	case !errors.Is(err, relay.ErrClientLeft):
		_ = h.write(errorPacket(err, false)) // the client may have gone
		sqlrecord.Linger(h.Conn)
	}
}

// newConnectionID keeps far above the ids that a server is likely to have reached, which a grantee may want to kill.
func newConnectionID() uint32 { return 0x7000_0000 + mathrand.Uint32N(0x0fff_ffff) }

var errCutToken = refusal.New(refusal.TokenInvalid,
	"the token is cut short, as the -p prompt of mysql and mariadb does to it; put it in MYSQL_PWD, or use `breakglass connect`")

func (t *target) accept(client *relay.Client, h *handshake) (*conn, error) {
	asked, token, err := h.run(*cmp.Or(t.upstream.version.Load(), new(unknownVersion)), client.TLS())
	if err != nil {
		return nil, err
	}
	if grant.IsCutToken(token) {
		return nil, errCutToken
	}
	if asked.database == "" || (asked.database == t.name && t.upstream.database != "") {
		asked.database = t.upstream.database
	}
	c, err := client.Open(client.Context(), relay.Request{Action: relay.Connect, Token: token, Host: strings.ToValidUTF8(asked.database, "\uFFFD")})
	if err != nil {
		return nil, err
	}
	_ = client.SetDeadline(time.Time{}) // it fails only if closed, which the next read finds
	s, err := t.begin(c, h, asked)
	if err != nil {
		c.Close(err)
	}
	return s, err
}

// A handshake is a connection until its client has shown a token.
type handshake struct {
	*stream
	id    uint32
	nonce []byte
}

var (
	errNeedsTLS = refusal.New(refusal.Forbidden, "this target requires TLS, because the token is the password; turn it on, and have the certificate verified")
	errNotMySQL = fmt.Errorf("%w: this port speaks MySQL's protocol, from version 4.1 on", sqlrecord.ErrMalformed)
)

func (h *handshake) run(version string, secure *tls.Config) (asked login, token string, err error) {
	first, err := h.exchange(h.greeting(version))
	if err != nil {
		return asked, "", err
	}
	switch capabilities := (&cursor{rest: first}).fixed(4); {
	case capabilities&protocol41 == 0:
		return asked, "", errNotMySQL
	case capabilities&useTLS == 0 || secure == nil:
		return asked, "", errNeedsTLS
	}
	secured := tls.Server(sqlrecord.Replayed(h.Conn, h.in), secure)
	if secured.Handshake() != nil {
		return asked, "", relay.ErrClientLeft
	}
	h.stream = newStream(secured)
	return h.readLogin()
}

func (h *handshake) greeting(version string) []byte {
	const offered, autocommit, firstPart = usualCapabilities | passedCapabilities | connectWithDB | useTLS, 0x0002, 8
	wire := binary.LittleEndian
	b := wire.AppendUint32(appendTerminated([]byte{protocolVersion}, version), h.id)
	b = wire.AppendUint16(appendTerminated(b, string(h.nonce[:firstPart])), offered&0xffff)
	b = wire.AppendUint16(wire.AppendUint16(append(b, utf8mb4), autocommit), offered>>16)
	b = append(append(b, nonceSize+1), make([]byte, 10)...)
	return appendTerminated(appendTerminated(b, string(h.nonce[firstPart:])), cachingSHA2)
}

// exchange sends a packet, unless it is nil, and returns the client's next.
func (h *handshake) exchange(payload []byte) ([]byte, error) {
	if payload != nil {
		_ = h.write(payload) // the read fails too
	}
	answer, err := h.readSmall()
	switch {
	case errors.Is(err, errTooLong):
		return nil, errNotMySQL
	case err != nil:
		return nil, relay.ErrClientLeft
	}
	return answer, nil
}

// readLogin has the client send its password whole, which caching_sha2_password does inside TLS when it is asked to.
// The gate has only the token's hash, so it could not check a scramble.
func (h *handshake) readLogin() (asked login, token string, err error) {
	response, err := h.exchange(nil)
	if err != nil {
		return asked, "", err
	}
	asked, plugin, proof, ok := parseLogin(response)
	if !ok {
		return asked, "", errNotMySQL
	}
	if plugin != cachingSHA2 && plugin != clearPassword {
		proof, err = h.exchange(appendTerminated(appendTerminated([]byte{eofPacket}, cachingSHA2), string(h.nonce)))
	}
	if hasPassword := len(proof) > 1; err == nil && hasPassword && plugin != clearPassword {
		proof, err = h.exchange([]byte{moreAuthPacket, fullAuthNeeded})
	}
	return asked, strings.TrimSpace(strings.TrimSuffix(string(proof), "\x00")), err
}

func parseLogin(response []byte) (asked login, plugin string, proof []byte, ok bool) {
	const maxPacketSize, filler, maxDatabase = 4, 23, 256
	c := cursor{rest: response}
	capabilities := uint32(c.fixed(4))
	c.take(maxPacketSize)
	asked = login{capabilities: capabilities & passedCapabilities, collation: byte(c.fixed(1))}
	c.take(filler)
	c.terminated() // any user name will do
	if capabilities&countedAuthData != 0 {
		proof = c.counted()
	} else {
		proof = c.take(c.fixed(1))
	}
	if capabilities&connectWithDB != 0 {
		asked.database = c.terminated()
	}
	if capabilities&pluginAuth != 0 {
		plugin = c.terminated()
	}
	return asked, plugin, proof, !c.isShort && len(asked.database) <= maxDatabase
}
