package postgres

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

const headerSize = 5

// A header is a message's kind, and the size of its body.
type header struct {
	kind byte
	size int
}

func parseHeader(b []byte) (header, bool) {
	length := int32(binary.BigEndian.Uint32(b[1:]))
	return header{b[0], int(length) - 4}, length >= 4
}

func appendHeader(b []byte, h header) []byte {
	return binary.BigEndian.AppendUint32(append(b, h.kind), uint32(h.size+4))
}

// A reader takes a client's messages whole and as they came. pgproto3's own would keep neither their bytes, nor a large one from its buffer.
type reader struct{ *bufio.Reader }

// peek waits for the next message, and leaves it unread.
func (r reader) peek() (header, error) {
	b, err := r.Peek(headerSize)
	if err != nil {
		return header{}, relay.ErrClientLeft
	}
	h, ok := parseHeader(b)
	if !ok {
		return h, sqlrecord.ErrMalformed
	}
	return h, nil
}

// read takes the whole message's memory at once, which the caller has reserved.
func (r reader) read(h header) ([]byte, error) {
	message := make([]byte, headerSize+h.size)
	if _, err := io.ReadFull(r, message); err != nil {
		return nil, relay.ErrClientLeft
	}
	return message, nil
}

func (r reader) skip(h header) error {
	if _, err := r.Discard(headerSize + h.size); err != nil {
		return relay.ErrClientLeft
	}
	return nil
}

// decode returns what a message says. Only that is sent on, encoded anew, so the server cannot read in it what the relay did not.
func decode(message []byte) (pgproto3.FrontendMessage, error) {
	var m pgproto3.FrontendMessage
	switch message[0] {
	case 'Q':
		m = new(pgproto3.Query)
	case 'P':
		m = new(pgproto3.Parse)
	case 'B':
		m = new(pgproto3.Bind)
	case 'D':
		m = new(pgproto3.Describe)
	case 'E':
		m = new(pgproto3.Execute)
	case 'C':
		m = new(pgproto3.Close)
	case 'F':
		m = new(pgproto3.FunctionCall)
	case 'H':
		m = new(pgproto3.Flush)
	case 'S':
		m = new(pgproto3.Sync)
	case 'X':
		m = new(pgproto3.Terminate)
	default:
		return nil, fmt.Errorf("%w: no message here is of kind %q", sqlrecord.ErrMalformed, message[0])
	}
	if m.Decode(message[headerSize:]) != nil {
		return nil, fmt.Errorf("%w: its %q message cannot be read", sqlrecord.ErrMalformed, message[0])
	}
	return m, nil
}

// encode is for messages that are far under the protocol's limits, which are all that it can fail on.
func encode[M pgproto3.Message](messages ...M) (b []byte) {
	for _, m := range messages {
		b, _ = m.Encode(b)
	}
	return b
}

// fatal tells a client why its connection ends.
func fatal(why error) []byte { return errorResponse("FATAL", why) }

func errorResponse(severity string, why error) []byte {
	return encode(&pgproto3.ErrorResponse{Severity: severity, SeverityUnlocalized: severity, Code: codeOf(why), Message: say(why.Error())})
}

// codeOf picks a SQLSTATE. Only a bad token has the one for a wrong password, at which a client asks for another.
func codeOf(why error) string {
	code := "08006" // connection_failure
	switch refusal.CodeOf(why) {
	case refusal.TokenRequired, refusal.TokenInvalid:
		code = "28P01" // invalid_password
	case refusal.GrantRevoked, refusal.GrantExpired, refusal.WrongScope, refusal.Forbidden:
		code = "28000" // invalid_authorization_specification
	case refusal.Unrecordable, refusal.RecordLimit:
		code = "54000" // program_limit_exceeded
	case refusal.RateLimited:
		code = "53300" // too_many_connections
	case refusal.Unavailable:
		code = "57P03" // cannot_connect_now
	}
	switch {
	case errors.Is(why, relay.ErrLogUnavailable):
		code = "57P03"
	case errors.Is(why, relay.ErrStopping), errors.Is(why, relay.ErrTargetChanged):
		code = "57P01" // admin_shutdown
	case errors.Is(why, sqlrecord.ErrRefused):
		code = "08004" // sqlserver_rejected_establishment_of_sqlconnection
	case errors.Is(why, sqlrecord.ErrMalformed):
		code = "08P01" // protocol_violation
	}
	return code
}

func say(words string) string { return "breakglass: " + text.Line(words, 1000) }
