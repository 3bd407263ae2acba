package mysql

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net"
)

const (
	headerSize = 4
	// maxPacket is the size from which a payload goes on in a further packet.
	maxPacket = 1<<24 - 1
)

// The first bytes of a server's packets.
const (
	okPacket       = 0x00
	moreAuthPacket = 0x01
	nullOrFile     = 0xfb
	eofPacket      = 0xfe
	errPacket      = 0xff
)

// The server's status flags.
const (
	inTransaction = 0x0001
	moreResults   = 0x0008
	cursorExists  = 0x0040
)

// A stream is one side's connection, cut into packets.
type stream struct {
	net.Conn
	in *bufio.Reader
	// sequence is the number of the next packet in the current exchange.
	sequence byte
}

func newStream(conn net.Conn) *stream { return &stream{Conn: conn, in: bufio.NewReader(conn)} }

var errTooLong = errors.New("a packet is too long")

func (s *stream) readHeader() (size int, err error) {
	header, err := s.in.Peek(headerSize)
	if err != nil {
		return 0, err
	}
	size, s.sequence = sizeIn(header), header[3]+1
	_, err = s.in.Discard(headerSize)
	return size, err
}

func sizeIn(header []byte) int { return int(header[0]) | int(header[1])<<8 | int(header[2])<<16 }

func appendHeader(b []byte, size int, sequence byte) []byte {
	return append(b, byte(size), byte(size>>8), byte(size>>16), sequence)
}

// readSmall reads one packet of a login, or of an answer to the gate's own query.
func (s *stream) readSmall() ([]byte, error) {
	const limit = 64 << 10
	size, err := s.readHeader()
	if err != nil {
		return nil, err
	}
	if size > limit {
		return nil, errTooLong
	}
	payload := make([]byte, size)
	_, err = io.ReadFull(s.in, payload)
	return payload, err
}

// write sends a payload as the next packets of the exchange.
func (s *stream) write(payload []byte) error {
	const copiedUpTo = 16 << 10 // a small one takes a single write
	for {
		part := payload[:min(len(payload), maxPacket)]
		first := part[:min(len(part), copiedUpTo)]
		_, err := s.Write(append(appendHeader(make([]byte, 0, headerSize+len(first)), len(part), s.sequence), first...))
		if err == nil && len(first) < len(part) {
			_, err = s.Write(part[len(first):])
		}
		s.sequence, payload = s.sequence+1, payload[len(part):]
		if err != nil || len(part) < maxPacket {
			return err
		}
	}
}

// begin sends the command that begins an exchange.
func (s *stream) begin(payload []byte) error {
	s.sequence = 0
	return s.write(payload)
}

// A cursor reads the fields of a payload. Past the end it gives zeros, and sets isShort.
type cursor struct {
	rest    []byte
	isShort bool
}

func (c *cursor) take(n uint64) []byte {
	if n > uint64(len(c.rest)) {
		c.rest, c.isShort = nil, true
		return nil
	}
	taken := c.rest[:n]
	c.rest = c.rest[n:]
	return taken
}

// fixed reads a little-endian number of n bytes.
func (c *cursor) fixed(n uint64) (value uint64) {
	for i, b := range c.take(n) {
		value |= uint64(b) << (8 * i)
	}
	return value
}

// number reads a length-encoded integer.
func (c *cursor) number() uint64 {
	switch first := c.fixed(1); first {
	case 0xfc:
		return c.fixed(2)
	case 0xfd:
		return c.fixed(3)
	case 0xfe:
		return c.fixed(8)
	case nullOrFile:
		return 0
	default:
		return first
	}
}

// counted reads a length-encoded string.
func (c *cursor) counted() []byte { return c.take(c.number()) }

// terminated reads up to a zero byte, or the end.
func (c *cursor) terminated() string {
	before, after, _ := bytes.Cut(c.rest, []byte{0})
	c.rest = after
	return string(before)
}

func appendCounted(b, value []byte) []byte {
	switch n := len(value); {
	case n < nullOrFile:
		b = append(b, byte(n))
	case n < 1<<16:
		b = binary.LittleEndian.AppendUint16(append(b, 0xfc), uint16(n))
	default:
		b = binary.LittleEndian.AppendUint64(append(b, 0xfe), uint64(n))
	}
	return append(b, value...)
}

func appendTerminated(b []byte, value string) []byte { return append(append(b, value...), 0) }

// An ending is the packet that ends one result.
type ending struct {
	// code is 0 unless it is an error, which has none of the rest.
	code             uint16
	rows             uint64
	status, warnings uint16
}

// readEnding takes the start of an OK, an EOF or an error.
func readEnding(payload []byte) (e ending, ok bool) {
	c := cursor{rest: payload}
	switch c.fixed(1) {
	case okPacket:
		e.rows, _ = c.number(), c.number()
		e.status, e.warnings = uint16(c.fixed(2)), uint16(c.fixed(2))
	case eofPacket:
		e.warnings, e.status = uint16(c.fixed(2)), uint16(c.fixed(2))
	case errPacket:
		e.code = uint16(c.fixed(2))
		return e, e.code != 0
	default:
		return e, false
	}
	return e, !c.isShort
}

// isEOF tells one from a row, which can begin with the same byte only if it is long.
func isEOF(start []byte, size int) bool { return size > 0 && size < 9 && start[0] == eofPacket }
