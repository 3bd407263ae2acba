package mysql

import (
	"bytes"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

// The server's error numbers that the relay uses or knows.
const (
	tooManyConnections = 1040
	badHandshake       = 1043
	accessDenied       = 1045
	serverShutdown     = 1053
	syntaxError        = 1064
	noSuchThread       = 1094
	notSupported       = 1235
	queryInterrupted   = 1317
	cannotReachSource  = 1429
	connectionKilled   = 1927
)

// A serverError is an error packet.
type serverError struct {
	code    uint16
	message string
}

func (e serverError) Error() string {
	return fmt.Sprintf("%s (error %d)", text.Line(e.message, 300), e.code)
}

func errorIn(payload []byte) serverError {
	c := cursor{rest: payload[1:]}
	code := c.fixed(2)
	if bytes.HasPrefix(c.rest, []byte("#")) {
		c.take(uint64(len("#HY000")))
	}
	return serverError{uint16(code), string(c.rest)}
}

// explain says whether the upstream refused the gate, or could not be reached.
func explain(err error) error {
	_, isOurs := errors.AsType[relay.EndReason](err)
	_, wasRefused := errors.AsType[serverError](err)
	_, isUnverified := errors.AsType[*tls.CertificateVerificationError](err)
	switch {
	case err == nil || isOurs:
		return err
	case wasRefused:
		return fmt.Errorf("%w: %w", sqlrecord.ErrRefused, err)
	case isUnverified:
		return fmt.Errorf("%w: %w; see the target's ca_file", sqlrecord.ErrUnreachable, err)
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return fmt.Errorf("%w: it closed the connection", sqlrecord.ErrUnreachable)
	}
	return fmt.Errorf("%w: %w", sqlrecord.ErrUnreachable, err)
}

// errorPacket tells a client why. Clients keep 511 bytes of a message.
func errorPacket(why error, isLoggedIn bool) []byte {
	code, state := codeOf(why, isLoggedIn)
	message := "breakglass: " + text.Line(why.Error(), 480)
	return append(binary.LittleEndian.AppendUint16([]byte{errPacket}, code), "#"+state+message...)
}

func codeOf(why error, isLoggedIn bool) (code uint16, sqlState string) {
	switch refused := refusal.CodeOf(why); {
	case refused == refusal.Unrecordable:
		return notSupported, "42000"
	case refused == refusal.RateLimited:
		return tooManyConnections, "08004"
	case refused == refusal.Unavailable, errors.Is(why, relay.ErrLogUnavailable), errors.Is(why, relay.ErrStopping):
		return serverShutdown, "08S01"
	case errors.Is(why, sqlrecord.ErrMalformed):
		return badHandshake, "08S01"
	case isLoggedIn:
		return connectionKilled, "70100"
	case refused != "":
		return accessDenied, "28000"
	}
	return cannotReachSource, "HY000"
}
