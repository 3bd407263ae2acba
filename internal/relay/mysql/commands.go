package mysql

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/sqltext"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

// The commands that the relay knows.
const (
	comQuit            = 0x01
	comInitDB          = 0x02
	comQuery           = 0x03
	comFieldList       = 0x04
	comStatistics      = 0x09
	comProcessKill     = 0x0c
	comPing            = 0x0e
	comChangeUser      = 0x11
	comBinlogDump      = 0x12
	comTableDump       = 0x13
	comRegisterReplica = 0x15
	comPrepare         = 0x16
	comExecute         = 0x17
	comSendLongData    = 0x18
	comCloseStatement  = 0x19
	comResetStatement  = 0x1a
	comSetOption       = 0x1b
	comFetch           = 0x1c
	comBinlogDumpGTID  = 0x1e
	comResetConnection = 0x1f
)

// A refused command cannot be recorded. Its client gets an ordinary error, and the connection goes on.
type refused struct {
	// shape stands for it in the log.
	shape string
	why   error
}

func (r refused) Error() string { return r.why.Error() }

func (s *conn) relayCommands() error {
	for s.ctx.Err() == nil {
		s.relayConn.Holds(s.heldBytes)
		s.client.sequence = 1 // as for an answer, should the connection end while it is idle
		command, tooLarge, err := s.readCommand()
		switch {
		case err != nil:
		case tooLarge != nil:
			err = s.refuseTooLarge(command, tooLarge)
		default:
			err = s.relayCommand(command)
		}
		if r, isRefused := errors.AsType[refused](err); isRefused {
			err = s.refuse(r)
		}
		if err != nil {
			return err
		}
	}
	return context.Cause(s.ctx)
}

func (s *conn) refuse(r refused) error {
	told := s.relayConn.Refuse(sqlrecord.Action(s.nextRequestID(), r.shape, true), sqlrecord.Unrecordable(r.why))
	if refusal.CodeOf(told) != refusal.Unrecordable {
		return told
	}
	if s.client.write(errorPacket(told, true)) != nil {
		return relay.ErrClientLeft
	}
	return nil
}

var errOverLimit = fmt.Errorf("it is larger than the limit of %s", text.Size(sqlrecord.MaxMessage))

// readCommand returns a payload that is not empty. Of one that is too large it returns only the start, and why.
// It must read to the end even so, since a client reads no answer before that.
func (s *conn) readCommand() (command []byte, tooLarge, err error) {
	const start = 5 // its kind, and any statement's id
	for size := maxPacket; size == maxPacket; {
		size, err = s.client.readHeader()
		if err != nil {
			return nil, nil, relay.ErrClientLeft
		}
		if tooLarge == nil {
			tooLarge = s.reserveFor(len(command) + size)
		}
		kept := size
		if tooLarge != nil {
			command = slices.Clone(command[:min(len(command), start)])
			kept = min(size, start-len(command))
		}
		command = slices.Grow(command, kept)[:len(command)+kept]
		_, unread := io.ReadFull(s.client.in, command[len(command)-kept:])
		if _, unskipped := s.client.in.Discard(size - kept); unread != nil || unskipped != nil {
			return nil, nil, relay.ErrClientLeft
		}
	}
	if len(command) == 0 {
		return nil, nil, fmt.Errorf("%w: it sent an empty command", sqlrecord.ErrMalformed)
	}
	return command, tooLarge, context.Cause(s.ctx)
}

// refuseTooLarge leaves the refusal of a long value to the execution, since only that has an answer.
func (s *conn) refuseTooLarge(start []byte, why error) error {
	if start[0] != comSendLongData {
		return refused{"[too long]", why}
	}
	if p := s.preparedWith(&cursor{rest: start[1:]}); p != nil {
		p.tooLong = why
	}
	return nil
}

// reserveFor waits for room to read a command, unless it is over the limit.
func (s *conn) reserveFor(size int) error {
	if size > sqlrecord.MaxMessage {
		return errOverLimit
	}
	return sqlrecord.ReserveToRead(s.relayConn, s.heldBytes, size)
}

func (s *conn) relayCommand(command []byte) error {
	switch arguments := (&cursor{rest: command[1:]}); command[0] {
	case comQuit:
		return relay.ErrClientLeft
	case comQuery:
		return s.query(command)
	case comProcessKill:
		return s.query(fmt.Appendf([]byte{comQuery}, "KILL %d", arguments.fixed(4)))
	case comInitDB:
		return s.runAs(command, "USE", command[1:], (*answer).results)
	case comFieldList:
		return s.runAs(command, "SHOW COLUMNS FROM", []byte(arguments.terminated()), (*answer).rows)
	case comResetConnection:
		return s.resetConnection()
	case comPing:
		return s.pass(command[:1], (*answer).results)
	case comStatistics:
		return s.pass(command[:1], (*answer).onePacket)
	case comSetOption:
		return s.pass(binary.LittleEndian.AppendUint16(command[:1:1], uint16(arguments.fixed(2))), (*answer).onePacket)
	case comPrepare:
		return s.prepare(command)
	case comExecute, comSendLongData, comCloseStatement, comResetStatement, comFetch:
		return s.usePrepared(command[0], arguments)
	case comChangeUser:
		return refused{"[change of user]", errors.New("a connection cannot change its user, since the record would name the wrong account; open a new one")}
	case comBinlogDump, comBinlogDumpGTID, comTableDump, comRegisterReplica:
		return refused{"[replication]", errors.New("replication is not relayed")}
	default:
		return refused{"[unknown command]", fmt.Errorf("the gate does not relay the protocol's command %#02x; send it as SQL", command[0])}
	}
}

var aboutLastStatement = regexp.MustCompile(`(?i)(?:row_count|found_rows)\s*\(`)

// read asks the server how it would read a text, if that matters and is not known, unless asking would change its result.
func (s *conn) read(sql string) (read sqltext.MySQLStatement, err error) {
	if s.mode.IsNeededFor(sql) && !aboutLastStatement.MatchString(sql) {
		s.mode, err = s.server.WithoutPermit().mode()
		if err != nil {
			return read, err
		}
	}
	read, err = sqltext.ReadMySQL(s.ctx, sql, s.mode)
	if _, isUnclear := errors.AsType[sqltext.UnclearPassword](err); isUnclear {
		return read, refused{"[unclear]", err}
	}
	if err == nil && read.LoadsLocal {
		return read, refused{"LOAD DATA LOCAL", errors.New("LOAD DATA LOCAL sends a file that would not be on record; use INSERT")}
	}
	return read, err
}

func (s *conn) recordOf(read sqltext.MySQLStatement) *sqlrecord.Statement {
	return &sqlrecord.Statement{Text: read.Text, Shape: read.Shape, Encoding: encodingNamed(s.mode.Charset), Write: read.Write, Redacted: len(read.Secrets) > 0}
}

func (s *conn) query(command []byte) error {
	command = s.withThreadID(command)
	read, err := s.read(string(command[1:]))
	if err != nil {
		return err
	}
	return s.runStatement(s.recordOf(read), read, newExchange((*answer).results, command))
}

var killByID = regexp.MustCompile(`(?i)^(\s*kill\s+(?:query\s+|connection\s+)?)(\d{10})\s*;?\s*$`)

// withThreadID serves Ctrl-C, for which a client opens another connection, and kills the id from the gate's greeting.
func (s *conn) withThreadID(command []byte) []byte {
	const longest = 64
	if len(command) > longest || !killByID.Match(command[1:]) {
		return command
	}
	parts := killByID.FindSubmatch(command[1:])
	id, _ := strconv.ParseUint(string(parts[2]), 10, 32) // one that is too large finds nothing
	found, _ := s.conns.Load(uint32(id))
	if other, ok := found.(*conn); ok && other.relayConn.Session == s.relayConn.Session && other.address == s.address {
		return fmt.Appendf([]byte{comQuery}, "%s%d", parts[1], other.threadID)
	}
	return command
}

// runAs records a command about one database or table as the SQL that does the same.
func (s *conn) runAs(command []byte, verb string, name []byte, readAnswer func(*answer) error) error {
	const maxName = 256
	if len(name) > maxName {
		return refused{verb + " [too long]", errors.New("no name is that long")}
	}
	sql := verb + " `" + strings.ReplaceAll(string(name), "`", "``") + "`"
	return s.runOwnWords(sql, sqltext.MySQLOrdinary, newExchange(readAnswer, command))
}

// runOwnWords records a command that has no SQL, and writes nothing.
func (s *conn) runOwnWords(words string, kind sqltext.MySQLKind, x *exchange) error {
	verb, _, _ := strings.Cut(words, " ")
	read := sqltext.MySQLStatement{Text: words, Shape: words, Commands: []sqltext.MySQLCommand{{Kind: kind, Verb: verb}}}
	return s.runStatement(s.recordOf(read), read, x)
}

func (s *conn) resetConnection() error {
	x := newExchange((*answer).results, []byte{comResetConnection})
	err := s.runOwnWords("RESET CONNECTION", sqltext.MySQLReset, x)
	s.mode = sqltext.MySQLMode{}
	if x.status == events.ResultOK {
		s.statements, s.heldBytes = map[uint32]*prepared{}, 0
	}
	return err
}

// webNames has the character sets that the web knows by another name.
var webNames = map[string]string{
	"cp932": "sjis", "eucjpms": "euc-jp", "euckr": "euc-kr", "koi8r": "koi8-r", "koi8u": "koi8-u", "latin7": "iso-8859-13", "tis620": "tis-620", "ujis": "euc-jp",
	"utf8mb3": "utf-8", "utf8mb4": "utf-8",
}

func encodingNamed(charset string) sqlrecord.Encoding {
	return sqlrecord.Encoding{Name: charset, WebName: cmp.Or(webNames[charset], charset)}
}
