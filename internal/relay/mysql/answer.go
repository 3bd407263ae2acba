package mysql

import (
	"bufio"
	"fmt"
	"io"
	"strconv"
	"sync"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/sqltext"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

// buffers serve one answer at a time, so that an idle connection holds none.
type buffers struct {
	in  *bufio.Reader
	out *bufio.Writer
}

var bufferPool = sync.Pool{New: func() any {
	const size = 64 << 10
	return &buffers{bufio.NewReaderSize(nil, size), bufio.NewWriterSize(nil, size)}
}}

// An answer is the server's packets for one command. They are passed on as they come, and known by their start.
type answer struct {
	*conn
	*buffers
	exchange *exchange
	// start has the first bytes of the last packet, and size is that packet's.
	start   []byte
	size    int
	scratch [32]byte
	// isRow is set while the packets are rows or columns.
	isRow bool
	// failure is the number of the error that ended it, or 0.
	failure uint16
}

func (a *answer) relay() error {
	if a.exchange.readAnswer == nil {
		return nil
	}
	upstream := a.server.WithoutPermit()
	a.buffers = bufferPool.Get().(*buffers)
	a.in.Reset(flushingReader{upstream.Conn, a})
	a.out.Reset(a.client.Conn)
	stopWatching := sqlrecord.WatchForDisconnect(a.relayConn, a.client.Conn, a.client.in)
	defer stopWatching()
	err := a.exchange.readAnswer(a)
	a.flush()
	if err == nil && a.in.Buffered()+upstream.in.Buffered() > 0 { // such as a word on why it is about to close
		a.relayConn.End(sqlrecord.ErrServerLeft)
	}
	a.in.Reset(nil)
	a.out.Reset(nil)
	bufferPool.Put(a.buffers)
	return err
}

// A flushingReader sends the client what has been gathered, before it waits for more.
type flushingReader struct {
	io.Reader
	answer *answer
}

func (r flushingReader) Read(b []byte) (int, error) {
	r.answer.flush()
	return r.Reader.Read(b)
}

func (a *answer) flush() {
	if a.out.Flush() != nil {
		a.midPacket = true
		a.relayConn.End(relay.ErrClientLeft)
	}
}

// next relays one payload. Once the connection has ended, it only reads it.
func (a *answer) next() error {
	isForwarded := false
	for size, isFirst := maxPacket, true; size == maxPacket; isFirst = false {
		header, err := a.in.Peek(headerSize)
		if err != nil {
			return sqlrecord.ErrServerLeft
		}
		size = sizeIn(header)
		if isFirst {
			start, err := a.in.Peek(headerSize + min(size, len(a.scratch)))
			if err != nil || size == 0 {
				return sqlrecord.ErrServerLeft
			}
			a.start, a.size = append(a.scratch[:0], start[headerSize:]...), size
			isForwarded = a.ctx.Err() == nil && (a.isRow || a.start[0] != nullOrFile) // no client is ever asked for a file
		}
		_, _ = a.in.Discard(headerSize) // it is there
		if err := a.copyPacket(size, isForwarded); err != nil {
			return err
		}
	}
	if isForwarded {
		a.midPacket = false
	}
	return nil
}

// copyPacket leaves a failed write for [answer.flush] to find.
func (a *answer) copyPacket(size int, isForwarded bool) error {
	if isForwarded {
		_, _ = a.out.Write(appendHeader(a.out.AvailableBuffer(), size, a.client.sequence))
		a.client.sequence++
		a.midPacket = true
	}
	for size > 0 {
		part, err := a.in.Peek(min(size, max(a.in.Buffered(), 1)))
		if err != nil {
			return sqlrecord.ErrServerLeft
		}
		if isForwarded {
			_, _ = a.out.Write(part)
		}
		_, _ = a.in.Discard(len(part)) // it is there
		size -= len(part)
	}
	return nil
}

func (a *answer) onePacket() error { return a.next() }

// results relays the results of one or more statements.
func (a *answer) results() error {
	for {
		end, isResultSet, err := a.result()
		if err != nil || a.noteFailure(end) {
			return err
		}
		a.exchange.tags.Add(tagOf(a.transaction.complete(end), end, isResultSet))
		if end.status&moreResults == 0 {
			return nil
		}
	}
}

func (a *answer) result() (end ending, isResultSet bool, err error) {
	a.isRow = false
	if err := a.next(); err != nil {
		return end, false, err
	}
	switch a.start[0] {
	case okPacket, errPacket:
		end, err = a.ending()
		return end, false, err
	case nullOrFile, eofPacket:
		return end, false, fmt.Errorf("%w: it asked for a file of the client's", sqlrecord.ErrOutOfStep)
	}
	end, err = a.untilEnd() // the columns
	end.rows = 0
	if err == nil && end.code == 0 && end.status&cursorExists == 0 {
		end, err = a.untilEnd()
	}
	return end, true, err
}

// untilEnd relays rows or columns, and counts them.
func (a *answer) untilEnd() (ending, error) {
	a.isRow = true
	for rows := uint64(0); ; rows++ {
		if err := a.next(); err != nil {
			return ending{}, err
		}
		if a.start[0] == errPacket || isEOF(a.start, a.size) {
			end, err := a.ending()
			end.rows = rows
			return end, err
		}
	}
}

func (a *answer) ending() (ending, error) {
	end, ok := readEnding(a.start)
	if !ok {
		return end, sqlrecord.ErrOutOfStep
	}
	return end, nil
}

// rows relays an answer that has no columns before its rows.
func (a *answer) rows() error {
	end, err := a.untilEnd()
	if err == nil && !a.noteFailure(end) {
		a.exchange.tags.Add(tagOf(a.transaction.complete(end), end, true))
	}
	return err
}

// preparation relays the answer to COM_STMT_PREPARE. It returns an id of 0 if that has failed.
func (a *answer) preparation() (id uint32, parameters int, err error) {
	if err := a.next(); err != nil {
		return 0, 0, err
	}
	if a.start[0] != okPacket {
		end, err := a.ending()
		a.noteFailure(end)
		return 0, 0, err
	}
	c := cursor{rest: a.start[1:]}
	id = uint32(c.fixed(4))
	columns, parameters := int(c.fixed(2)), int(c.fixed(2))
	for _, count := range []int{parameters, columns} {
		if count > 0 && err == nil {
			_, err = a.untilEnd()
		}
	}
	a.exchange.tags.Add("prepared")
	return id, parameters, err
}

// noteFailure reports whether a result has ended in an error. The server then skips any further statements.
func (a *answer) noteFailure(end ending) bool {
	if end.code == 0 {
		return false
	}
	a.failure, a.exchange.status = end.code, events.ResultFailed
	if a.ctx.Err() != nil && (end.code == queryInterrupted || end.code == connectionKilled) {
		a.exchange.status = events.ResultCut
	}
	a.exchange.tags.Add(fmt.Sprint("ERROR ", end.code))
	return true
}

// tagOf writes a result as Postgres writes a command tag. One that cannot be matched with a statement is in lower case.
func tagOf(c sqltext.MySQLCommand, end ending, isResultSet bool) string {
	rows := strconv.FormatUint(end.rows, 10)
	switch {
	case c.Kind == sqltext.MySQLUnknown && isResultSet:
		return "rows returned: " + rows
	case c.Kind == sqltext.MySQLUnknown:
		return "rows affected: " + rows
	case c.Verb == "START" && c.Kind == sqltext.MySQLBegin:
		return "START TRANSACTION"
	case isResultSet || end.rows > 0 || (c.Write && c.Kind == sqltext.MySQLOrdinary):
		return c.Verb + " " + rows
	}
	return c.Verb
}
