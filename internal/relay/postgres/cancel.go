package postgres

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/subtle"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/breakglass/breakglass/internal/relay"
)

// A cancelKey is what a client is given to cancel with. It has the server's own process id, which clients compare with that in a notification.
type cancelKey struct {
	pid    uint32
	secret [4]byte
}

// mask turns the server's secret into the client's, and back. Every copy of the gate can, so a cancel may come to any.
func (t *target) mask(pid uint32, secret []byte) (masked [4]byte) {
	mac := hmac.New(sha256.New, t.secret)
	mac.Write(binary.BigEndian.AppendUint32(nil, pid))
	subtle.XORBytes(masked[:], mac.Sum(nil)[:len(masked)], secret)
	return masked
}

// cancel passes a client's request on. That names no target, so one for a connection at another copy of the gate
// goes to each target that it may be meant for. The key fits only at the right one.
func (t *target) cancel(client *relay.Client, request *pgproto3.CancelRequest) {
	if len(request.SecretKey) != len(cancelKey{}.secret) {
		return
	}
	key, candidates := cancelKey{request.ProcessID, [4]byte(request.SecretKey)}, relay.Candidates[*target](client)
	for _, candidate := range candidates {
		if found, ours := candidate.conns.Load(key); ours {
			found.(*conn).cancel()
			return
		}
	}
	if !t.otherCancels.Allow() { // it may be a guess
		return
	}
	var sending sync.WaitGroup
	defer sending.Wait()
	for _, candidate := range candidates {
		secret := candidate.mask(key.pid, key.secret[:])
		sending.Go(client.Supervisor(func(error) {}).Guard(func() { candidate.upstream.cancel(backend{pid: key.pid, secret: secret[:]}) }))
	}
}

// cancel asks the server to stop a backend's statement, and waits until it has read that. The protocol has no answer.
func (c *Config) cancel(b backend) {
	ctx, stop := context.WithTimeout(context.Background(), 2*time.Second)
	defer stop()
	network, address := pgconn.NetworkAddress(c.parsed.Host, c.parsed.Port)
	if b.address != nil {
		network, address = b.address.Network(), b.address.String()
	}
	raw, err := c.site.Dialer.DialContext(ctx, network, address)
	if err != nil {
		return
	}
	defer raw.Close()
	defer relay.CloseWhenDone(ctx, raw)()
	if conn, err := c.secured(raw); err == nil {
		_, _ = conn.Write(encode(&pgproto3.CancelRequest{ProcessID: b.pid, SecretKey: b.secret}))
		_, _ = io.Copy(io.Discard, conn)
	}
}

func (c *Config) secured(conn net.Conn) (net.Conn, error) {
	if c.parsed.TLSConfig == nil || c.isLocal() {
		return conn, nil
	}
	answer := []byte{0}
	_, unsent := conn.Write(encode(&pgproto3.SSLRequest{}))
	_, unread := io.ReadFull(conn, answer)
	if answer[0] != 'S' {
		return nil, errors.Join(errors.New("the server offers no TLS"), unsent, unread)
	}
	return tls.Client(conn, c.parsed.TLSConfig), nil
}
