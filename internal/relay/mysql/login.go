package mysql

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"

	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

// A server is a connection to the upstream that is logged in.
type server struct {
	*stream
	version  string
	threadID uint32
	// status is that of the OK which ended the login.
	status uint16
}

func ownLogin(database, purpose string) login {
	return login{collation: utf8mb4, database: database, program: "breakglass:" + purpose}
}

func (c *Config) logIn(ctx context.Context, asked login) (*server, error) {
	return c.logInAt(ctx, c.address, asked)
}

func (c *Config) logInAt(ctx context.Context, address string, asked login) (*server, error) {
	password, err := sqlrecord.Password(c.site.Name, c.PasswordFile, c.password)
	if err != nil {
		return nil, err
	}
	secure, err := c.tlsConfig()
	if err != nil {
		return nil, explain(err)
	}
	ctx, cancel := context.WithTimeout(ctx, relay.DialTimeout)
	defer cancel()
	raw, err := c.site.Dialer.DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, explain(err)
	}
	keep := relay.CloseWhenDone(ctx, raw)
	a := &authentication{server: &server{stream: newStream(raw)}, user: c.user, password: password, secure: secure}
	err = a.run(asked)
	if !keep() {
		err = fmt.Errorf("%s did not let the gate in: %w", address, context.Cause(ctx))
	}
	if err != nil {
		raw.Close()
		return nil, explain(err)
	}
	c.version.Store(&a.version)
	return a.server, nil
}

// An authentication is a login in progress.
type authentication struct {
	*server
	user, password string
	// secure is nil only if the upstream is on this machine, or on the jump host.
	secure *tls.Config
	plugin string
	nonce  []byte
}

func (a *authentication) run(asked login) error {
	offered, err := a.readGreeting()
	if err != nil {
		return err
	}
	capabilities := (usualCapabilities | asked.capabilities | connectWithDB) & (offered | longPassword)
	if a.secure != nil {
		capabilities |= useTLS
	}
	const largestPacket, filler = 1 << 30, 23
	wire := binary.LittleEndian
	response := append(append(wire.AppendUint32(wire.AppendUint32(nil, capabilities), largestPacket), asked.collation), make([]byte, filler)...)
	if a.secure != nil {
		if err := a.startTLS(offered, response); err != nil {
			return err
		}
	}
	if a.plugin != cachingSHA2 { // the server will name the account's own
		a.plugin = nativePassword
	}
	proof, _ := a.proof() // it knows both
	response = appendTerminated(appendTerminated(appendCounted(appendTerminated(response, a.user), proof), asked.database), a.plugin)
	if capabilities&connectAttrs != 0 {
		response = appendCounted(response, appendCounted(appendCounted(nil, []byte("program_name")), []byte(asked.program)))
	}
	return a.finish(response)
}

func (a *authentication) readGreeting() (capabilities uint32, err error) {
	greeting, err := a.read()
	if err != nil && !errors.Is(err, errTooLong) {
		return 0, err
	}
	const firstPart, reserved, needed = 8, 10, protocol41 | secureConnection | pluginAuth | connectWithDB
	c := cursor{rest: greeting}
	protocol := c.fixed(1)
	a.version, a.threadID = c.terminated(), uint32(c.fixed(4))
	a.nonce = slices.Clone(c.take(firstPart))
	c.take(1)
	capabilities = uint32(c.fixed(2))
	c.take(3) // its collation and status
	capabilities |= uint32(c.fixed(2)) << 16
	c.take(1 + reserved)
	a.nonce = append(a.nonce, c.take(nonceSize-firstPart)...)
	c.take(1)
	a.plugin = c.terminated()
	if c.isShort || protocol != protocolVersion || capabilities&needed != needed {
		return 0, errors.New("it does not speak MySQL's protocol")
	}
	return capabilities, nil
}

func (a *authentication) startTLS(offered uint32, request []byte) error {
	if offered&useTLS == 0 {
		return errors.New("it offers no TLS, which is required unless it is on this machine")
	}
	if err := a.write(request); err != nil {
		return err
	}
	secured, sequence := tls.Client(a.Conn, a.secure), a.sequence
	a.stream = newStream(secured)
	a.sequence = sequence
	return secured.Handshake()
}

// finish sends the first answer, and those that the server goes on to ask for.
func (a *authentication) finish(answer []byte) error {
	const maxRounds = 6
	for range maxRounds {
		if answer != nil {
			if err := a.write(answer); err != nil {
				return err
			}
		}
		packet, err := a.read()
		if err != nil {
			return err
		}
		if ok, isEnding := readEnding(packet); isEnding && packet[0] == okPacket {
			a.status = ok.status
			return nil
		}
		answer, err = a.answer(packet)
		if err != nil {
			return err
		}
	}
	return sqlrecord.ErrOutOfStep
}

// answer returns nil if the packet needs none.
func (a *authentication) answer(packet []byte) ([]byte, error) {
	const requestPublicKey = 2
	c := cursor{rest: packet[1:]}
	switch {
	case packet[0] == eofPacket:
		a.plugin = c.terminated()
		a.nonce = c.rest[:min(len(c.rest), nonceSize)]
		return a.proof()
	case packet[0] != moreAuthPacket || a.plugin != cachingSHA2:
		return nil, sqlrecord.ErrOutOfStep
	case bytes.Equal(c.rest, []byte{fastAuthPassed}):
		return nil, nil
	case !bytes.Equal(c.rest, []byte{fullAuthNeeded}):
		return a.encryptedPassword(c.rest)
	case a.secure != nil:
		return appendTerminated(nil, a.password), nil
	}
	return []byte{requestPublicKey}, nil
}

func (a *authentication) proof() ([]byte, error) {
	switch {
	case a.plugin == clearPassword && a.secure != nil: // as a cloud's short-lived token is sent
		return appendTerminated(nil, a.password), nil
	case a.plugin != nativePassword && a.plugin != cachingSHA2:
		return nil, fmt.Errorf("%w: the account logs in by %s; change it to %s or %s", sqlrecord.ErrRefused, text.Line(a.plugin, 64), nativePassword, cachingSHA2)
	case a.password == "":
		return []byte{}, nil
	case a.plugin == nativePassword:
		once := sha1.Sum([]byte(a.password))
		twice := sha1.Sum(once[:])
		mask := sha1.Sum(slices.Concat(a.nonce, twice[:]))
		return xor(once[:], mask[:]), nil
	}
	once := sha256.Sum256([]byte(a.password))
	twice := sha256.Sum256(once[:])
	mask := sha256.Sum256(slices.Concat(twice[:], a.nonce))
	return xor(once[:], mask[:]), nil
}

// xor repeats the mask as often as it takes.
func xor(b, mask []byte) []byte {
	for i := range b {
		b[i] ^= mask[i%len(mask)]
	}
	return b
}

// encryptedPassword is how caching_sha2_password sends it without TLS.
func (a *authentication) encryptedPassword(publicKey []byte) ([]byte, error) {
	block, _ := pem.Decode(publicKey)
	if block == nil || len(a.nonce) == 0 {
		return nil, sqlrecord.ErrOutOfStep
	}
	parsed, err := x509.ParsePKIXPublicKey(block.Bytes)
	key, isRSA := parsed.(*rsa.PublicKey)
	if !isRSA {
		return nil, errors.Join(sqlrecord.ErrOutOfStep, err)
	}
	return rsa.EncryptOAEP(sha1.New(), rand.Reader, key, xor(appendTerminated(nil, a.password), a.nonce), nil)
}
