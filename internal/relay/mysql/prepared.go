package mysql

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/sqltext"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

// A prepared is a statement that the server has taken.
type prepared struct {
	id       uint32
	read     sqltext.MySQLStatement
	encoding sqlrecord.Encoding
	// types has two bytes for each parameter, once the client has sent them. It may do so only once.
	parameterCount int
	types          []byte
	// long holds the values that came ahead of the next execution, by their parameter. The server gets them only with that.
	long      map[int][]byte
	longBytes int
	// tooLong says why those could not all be kept.
	tooLong error
}

// size is about how much memory it takes, apart from its long values.
func (p *prepared) size() int {
	const overhead = 512
	return len(p.read.Text) + len(p.read.Shape) + 2*p.parameterCount + overhead
}

func (s *conn) prepare(command []byte) error {
	s.lastPrepared = 0
	read, err := s.read(string(command[1:]))
	if err != nil {
		return err
	}
	record := s.recordOf(read)
	record.OnlyPrepared = true
	p := &prepared{read: read, encoding: record.Encoding}
	if err := s.relayConn.Reserve(s.heldBytes + len(command) + p.size()); err != nil {
		return cmp.Or[error](context.Cause(s.ctx), refused{"[over the memory quota]", err})
	}
	err = s.runStatement(record, read, newExchange(func(a *answer) (err error) {
		p.id, p.parameterCount, err = a.preparation()
		return err
	}, command))
	if p.id != 0 {
		s.forget(s.statements[p.id])
		s.statements[p.id], s.lastPrepared = p, p.id
		s.heldBytes += p.size()
	}
	return err
}

func (s *conn) forget(p *prepared) {
	if p != nil {
		s.dropLongValues(p)
		s.heldBytes -= p.size()
		delete(s.statements, p.id)
	}
}

func (s *conn) dropLongValues(p *prepared) {
	s.heldBytes -= p.longBytes
	p.long, p.longBytes, p.tooLong = nil, 0, nil
}

// preparedWith reads a statement's id, and returns nil if there is no such statement.
func (s *conn) preparedWith(arguments *cursor) *prepared {
	const last = 0xffffffff // MariaDB's name for the one that was prepared last
	id := uint32(arguments.fixed(4))
	if id == last {
		id = s.lastPrepared
	}
	return s.statements[id]
}

// usePrepared relays a command whose first argument is a statement's id.
func (s *conn) usePrepared(kind byte, arguments *cursor) error {
	p := s.preparedWith(arguments)
	switch {
	case p == nil && (kind == comSendLongData || kind == comCloseStatement): // these have no answer
		return nil
	case p == nil:
		return refused{"[unknown prepared statement]", errors.New("this connection has no prepared statement with that id")}
	}
	command := binary.LittleEndian.AppendUint32([]byte{kind}, p.id)
	switch kind {
	case comExecute:
		defer s.dropLongValues(p)
		return s.execute(p, arguments)
	case comFetch:
		command = binary.LittleEndian.AppendUint32(command, uint32(arguments.fixed(4)))
		return s.runOwnWords("FETCH", sqltext.MySQLOrdinary, newExchange((*answer).rows, command))
	case comSendLongData:
		s.keepLongValue(p, int(arguments.fixed(2)), arguments.rest)
		return nil
	case comResetStatement:
		s.dropLongValues(p)
		return s.pass(command, (*answer).onePacket)
	}
	s.forget(p)
	return s.pass(command, nil)
}

func (s *conn) keepLongValue(p *prepared, parameter int, part []byte) {
	const overhead = 64
	size := len(part)
	if _, isBegun := p.long[parameter]; !isBegun {
		size += overhead
	}
	switch {
	case p.tooLong != nil:
	case p.longBytes+size > sqlrecord.MaxMessage:
		p.tooLong = errOverLimit
	default:
		p.tooLong = s.relayConn.Reserve(s.heldBytes + size)
	}
	if p.tooLong != nil {
		return
	}
	if p.long == nil {
		p.long = map[int][]byte{}
	}
	p.long[parameter] = append(p.long[parameter], part...)
	p.longBytes += size
	s.heldBytes += size
}

func (s *conn) execute(p *prepared, arguments *cursor) error {
	if p.tooLong != nil {
		return refused{"[too long]", p.tooLong}
	}
	record := s.recordOf(p.read)
	record.Encoding = p.encoding
	payloads, err := p.bind(arguments, record)
	if err != nil {
		return refused{"[unreadable parameters]", err}
	}
	return s.runStatement(record, p.read, newExchange((*answer).results, payloads...))
}

var errBadParameters = errors.New("its parameters do not fit the prepared statement")

// bind adds the parameters of a COM_STMT_EXECUTE to the record, and returns the commands that give the server the same.
func (p *prepared) bind(c *cursor, record *sqlrecord.Statement) (payloads [][]byte, err error) {
	const cursorFlags, iterations = 0x07, 4
	wire := binary.LittleEndian
	command := wire.AppendUint32(append(wire.AppendUint32([]byte{comExecute}, p.id), byte(c.fixed(1))&cursorFlags), 1)
	c.take(iterations)
	if p.parameterCount == 0 {
		return [][]byte{command}, nil
	}
	nulls := slices.Clone(c.take(uint64(p.parameterCount+7) / 8))
	if hasTypes := c.fixed(1) != 0; hasTypes {
		p.types = slices.Clone(c.take(uint64(2 * p.parameterCount)))
	}
	if c.isShort || p.types == nil {
		return nil, errBadParameters
	}
	var values []byte
	for i := range p.parameterCount {
		kind, before := parameterType{p.types[2*i], p.types[2*i+1]&0x80 != 0}, c.rest
		value, isLong := p.long[i]
		switch {
		case isLong && kind.isString():
			nulls[i/8] &^= 1 << (i % 8)
			payloads = append(payloads, append(wire.AppendUint16(wire.AppendUint32([]byte{comSendLongData}, p.id), uint16(i)), value...))
		case isLong:
			return nil, errBadParameters
		case nulls[i/8]&(1<<(i%8)) != 0 || kind.code == typeNull:
			nulls[i/8] |= 1 << (i % 8)
			record.Parameters = append(record.Parameters, client.Parameter{Null: true})
			continue
		default:
			value, err = kind.take(c)
			if err != nil {
				return nil, err
			}
			values = append(values, before[:len(before)-len(c.rest)]...)
		}
		if _, isSecret := slices.BinarySearch(p.read.SecretParameters, i+1); isSecret {
			record.AddPassword()
		} else {
			kind.addTo(record, value)
		}
	}
	return append(payloads, slices.Concat(command, nulls, []byte{1}, p.types, values)), nil
}
