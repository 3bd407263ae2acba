package postgres

import (
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

// Rows are gathered up to copyChunk, or for copyDelay, so that one check with the log serves many.
const copyChunk, copyDelay = 1 << 20, 100 * time.Millisecond

var copyBuffers = sync.Pool{New: func() any { return new([headerSize + copyChunk]byte) }}

// relayCopy passes on the client's rows until it has sent its last, or the server has failed. The server does not care where one message of them ends.
func (s *conn) relayCopy(st *step) error {
	buffer := copyBuffers.Get().(*[headerSize + copyChunk]byte)
	defer copyBuffers.Put(buffer)
	rows, flushedAt := buffer[headerSize:headerSize], time.Now()
	flush := func(server net.Conn) error {
		s.waitingForLog.Store(false)
		st.in.Add(rows)
		appendHeader(buffer[:0], header{'d', len(rows)})
		message := buffer[:headerSize+len(rows)]
		rows, flushedAt = rows[:0], time.Now()
		return writeToServer(server, message)
	}
	for {
		h, err := s.in.peek()
		if err != nil || st.over.Load() {
			return err
		}
		switch h.kind {
		case 'd':
			_, _ = s.in.Discard(headerSize) // it has been seen
			for left := h.size; left > 0 && err == nil; {
				n := min(left, cap(rows)-len(rows))
				if _, err := io.ReadFull(s.in, rows[len(rows):len(rows)+n]); err != nil {
					return relay.ErrClientLeft
				}
				rows, left = rows[:len(rows)+n], left-n
				if len(rows) == cap(rows) || (s.in.Buffered() == 0 && time.Since(flushedAt) > copyDelay) {
					err = s.server.Forward(st.permit, flush)
				}
			}
		case 'H', 'S':
			err = s.in.skip(h)
		case 'c', 'f':
			return s.endCopy(st, h, flush)
		default:
			return fmt.Errorf("%w: it sent %q during a COPY", sqlrecord.ErrMalformed, h.kind)
		}
		if err != nil {
			return err
		}
	}
}

// endCopy reads the last message before the check with the log, since it is the one that lets the rows commit.
func (s *conn) endCopy(st *step, h header, flush func(net.Conn) error) error {
	if h.size > maxStartup {
		return fmt.Errorf("%w: the end of its COPY is too long", sqlrecord.ErrMalformed)
	}
	last, err := s.in.read(h)
	if err != nil {
		return err
	}
	return s.server.Forward(st.permit, func(server net.Conn) error {
		if err := flush(server); err != nil {
			return err
		}
		st.wantsRows.Store(false)
		return writeToServer(server, append(last, appendHeader(nil, header{kind: 'H'})...))
	})
}
