package proxy

import (
	"bytes"
	"errors"
	"io"
	"net"
	"sync"
	"time"

	"github.com/breakglass/breakglass/internal/relay"
)

// checkedInput gives what a client sends only after a check with the log that began after it arrived.
// It reads ahead, so that one check serves all that came during the last.
type checkedInput struct {
	x       *Exchange
	from    io.Reader
	reading sync.Once
	// arrived is closed after err is set.
	arrived chan []byte
	err     error
	checked net.Buffers
}

func (x *Exchange) newCheckedInput(from io.Reader) *checkedInput {
	const chunksAhead = 32
	return &checkedInput{x: x, from: from, arrived: make(chan []byte, chunksAhead)}
}

func (h *checkedInput) readAhead() {
	for buffer := make([]byte, 32<<10); h.err == nil; {
		var n int
		if n, h.err = h.from.Read(buffer); n == 0 {
			continue
		}
		select {
		case h.arrived <- bytes.Clone(buffer[:n]):
		case <-h.x.ctx.Done():
			h.err = h.x.Ended()
		}
	}
	close(h.arrived) // not deferred, or a panic would look like the end of the input
}

// Read is supervised, since net/http calls it on a goroutine of its own.
func (h *checkedInput) Read(b []byte) (n int, err error) {
	err = relay.ErrPanic
	h.x.Do(func() { n, err = h.read(b) })
	return n, err
}

// read also holds back the end of the input, on which an upstream may act.
func (h *checkedInput) read(b []byte) (int, error) {
	h.reading.Do(func() { h.x.Go(h.readAhead) })
	if len(h.checked) == 0 {
		chunks, open := h.take()
		if err := h.x.checkFresh(); err != nil {
			return 0, err
		}
		if !open {
			return 0, h.err
		}
		h.checked = chunks
	}
	n, _ := h.checked.Read(b) // its EOF is only that of these chunks
	return n, nil
}

// take waits for a chunk, and returns it with all that have come since.
func (h *checkedInput) take() (chunks net.Buffers, open bool) {
	select {
	case first, open := <-h.arrived:
		if !open {
			return nil, false
		}
		chunks = append(chunks, first)
	case <-h.x.ctx.Done():
		return nil, true
	}
	for range len(h.arrived) {
		chunks = append(chunks, <-h.arrived)
	}
	return chunks, true
}

func (h *checkedInput) Close() error { return nil }

// checkedOutput gives what an upstream sends only if the log has answered a check in the last 100 ms.
type checkedOutput struct {
	io.ReadCloser
	x       *Exchange
	checked time.Time
}

func (h *checkedOutput) Read(b []byte) (int, error) {
	const trusted = 100 * time.Millisecond
	n, err := h.ReadCloser.Read(b)
	if n > 0 && time.Since(h.checked) > trusted {
		if refused := h.x.checkFresh(); refused != nil {
			return 0, refused
		}
		h.checked = time.Now()
	}
	if errors.Is(err, io.EOF) {
		// An upstream that sees the request cancelled may end its answer in good order. The client must not take that for the whole.
		if why := h.x.Ended(); why != nil && !errors.Is(why, relay.ErrClientLeft) {
			return n, why
		}
	}
	return n, err
}
