package mysql

import (
	"errors"
	"time"

	"github.com/breakglass/breakglass/internal/base/sqltext"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

// These are for the gate's own commands, whose answers are small, and which no client sees.

// read returns a packet that is not empty. An error packet is a [serverError].
func (s *server) read() ([]byte, error) {
	packet, err := s.readSmall()
	switch {
	case err != nil:
		return nil, err
	case len(packet) == 0:
		return nil, sqlrecord.ErrOutOfStep
	case packet[0] == errPacket:
		return nil, errorIn(packet)
	}
	return packet, nil
}

// query runs one statement, and returns its rows. Each has at least one value, and NULL is empty.
func (s *server) query(sql string) (rows [][]string, err error) {
	if err := s.begin(append([]byte{comQuery}, sql...)); err != nil {
		return nil, err
	}
	first, err := s.read()
	if err != nil || first[0] == okPacket {
		return nil, err
	}
	for eofs := 0; eofs < 2; { // one follows the columns, and one the rows
		packet, err := s.read()
		switch {
		case err != nil:
			return nil, err
		case isEOF(packet, len(packet)):
			eofs++
		case eofs == 1:
			var row []string
			for c := (cursor{rest: packet}); len(c.rest) > 0; {
				row = append(row, string(c.counted()))
			}
			rows = append(rows, row)
		}
	}
	return rows, nil
}

// ping returns the connection's status, which an error does not carry. It leaves the error's warnings in place.
func (s *server) ping() (status uint16, err error) {
	if err := s.begin([]byte{comPing}); err != nil {
		return 0, err
	}
	packet, err := s.read()
	if err != nil {
		return 0, err
	}
	ok, isEnding := readEnding(packet)
	if !isEnding {
		return 0, sqlrecord.ErrOutOfStep
	}
	return ok.status, nil
}

// mode asks how the server reads the connection's text now. The query works whatever the client has set.
func (s *server) mode() (sqltext.MySQLMode, error) {
	rows, err := s.query("SELECT CAST(@@session.sql_mode AS BINARY), CAST(@@session.character_set_client AS BINARY) LIMIT 1")
	if _, wasRefused := errors.AsType[serverError](err); err != nil && !wasRefused {
		return sqltext.MySQLMode{}, sqlrecord.ErrServerLeft
	}
	if len(rows) != 1 || len(rows[0]) != 2 {
		return sqltext.MySQLMode{}, nil
	}
	return sqltext.NewMySQLMode(rows[0][0], rows[0][1]), nil
}

// Close says goodbye first, so that the server counts no aborted connection.
func (s *server) Close() error {
	_ = s.SetWriteDeadline(time.Now().Add(100 * time.Millisecond)) // one that is closed needs none
	_, _ = s.Write(append(appendHeader(nil, 1, 0), comQuit))       // a courtesy
	return s.Conn.Close()
}
