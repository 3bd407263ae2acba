package ssh

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/shell"
)

// maxAsked bounds the requests that await an answer. OpenSSH keeps 64 under way.
const maxAsked = 1 << 16

// errChannelClosed means that input has nowhere to go. It ends no other channel.
var errChannelClosed = errors.New("the host has closed the channel")

// An sftpSession is a [shell.Process]. Each operation on a path is a use, and a file's content is only counted.
type sftpSession struct {
	conn              *relay.Conn
	recording         *relay.Recording
	requests, answers framer
	// whole is the use that stands for the session itself.
	whole *operation

	mu    sync.Mutex
	count int
	// pending has each request that awaits its answer, by its id, and open each file, by its handle.
	pending map[uint32]pendingRequest
	open    map[string]*operation
	// handleChanges counts the pending requests that open or close a handle. settled is signalled when none is left.
	handleChanges int
	settled       chan struct{}
	hostClosed    <-chan struct{}
}

// An operation is a use. One that opens a file lasts until that is closed.
type operation struct {
	path          string
	permit        *relay.Permit
	read, written uint64
}

type pendingRequest struct {
	kind   byte
	on     *operation
	handle string
	bytes  uint64
}

func startSFTP(conn *relay.Conn, hostClosed <-chan struct{}) (f *sftpSession, err error) {
	f = &sftpSession{
		conn: conn, recording: conn.NewRecording(false), pending: map[uint32]pendingRequest{}, open: map[string]*operation{},
		settled: make(chan struct{}, 1), hostClosed: hostClosed,
	}
	f.whole, err = f.authorize("start", false)
	return f, err
}

func (f *sftpSession) authorize(words string, write bool) (*operation, error) {
	_, path, _ := strings.Cut(words, " ")
	path, _, _ = strings.Cut(path, " mode=")
	f.count++
	action := relay.Action{
		Class: events.ClassFile, RequestID: fmt.Sprint(f.recording.ID(), "-", f.count), Method: events.MethodSFTP, Path: words, Write: write,
	}
	line := relay.TextLine(client.LineStatement, words)
	line.RequestID, line.Write = action.RequestID, write
	permit, err := f.conn.Authorize(action, &relay.Content{Recording: f.recording, Lines: relay.Line(line)})
	return &operation{path: path, permit: permit}, err
}

func (f *sftpSession) Permit() *relay.Permit { return f.whole.permit }

func (f *sftpSession) Output(s shell.Stream, b []byte, to io.Writer) (err error) {
	if err := f.whole.permit.CheckFresh(); err != nil {
		return err
	}
	if s == shell.Stdout {
		b, err = f.answers.whole(b)
		if err != nil {
			return fmt.Errorf("%w: the host's side said something else, as when a login script prints", err)
		}
		for rest := b; len(rest) > 0; {
			p, size := nextPacket(rest)
			f.noteAnswer(p)
			rest = rest[size:]
		}
	}
	_, err = to.Write(b)
	return err
}

// Input forwards each request that is a use under its own permit, together with the requests that follow it in b.
// Those before the first use go under the session's permit.
func (f *sftpSession) Input(b []byte, to relay.Upstream[io.Writer]) error {
	packets, err := f.requests.whole(b)
	if err != nil {
		return err
	}
	permit, sent := f.whole.permit, 0
	forwardUpTo := func(end int) error {
		if end == sent {
			return nil
		}
		unsent := packets[sent:end]
		sent = end
		return to.Forward(permit, shell.Write(unsent))
	}
	for at := 0; at < len(packets); {
		p, size := nextPacket(packets[at:])
		var unsettled error
		words, write := p.describe(func(handle []byte) string {
			if unsettled == nil {
				unsettled = forwardUpTo(at)
			}
			if unsettled == nil {
				unsettled = f.awaitSettledHandles()
			}
			return f.pathOf(handle)
		})
		if unsettled != nil {
			return unsettled
		}
		q := pendingRequestOf(p)
		if p.broken || len(q.handle) > 256 {
			return errBadSFTP
		}
		if words != "" {
			if err := forwardUpTo(at); err != nil {
				return err
			}
			q.on, err = f.authorize(words, write)
			if err != nil {
				return err
			}
			permit = q.on.permit
		}
		if err := f.expect(p.id, q); err != nil {
			return err
		}
		at += size
	}
	return forwardUpTo(len(packets))
}

func pendingRequestOf(p *packet) pendingRequest {
	q := pendingRequest{kind: p.kind}
	if p.kind == sftpClose || p.kind == sftpRead || p.kind == sftpWrite {
		q.handle = string(p.bytes())
	}
	if p.kind == sftpWrite {
		p.take(8)
		q.bytes = uint64(len(p.bytes()))
	}
	return q
}

func changesAHandle(kind byte) bool {
	return kind == sftpOpen || kind == sftpOpendir || kind == sftpClose
}

// awaitSettledHandles waits until every open and close has been answered. A server gives a closed file's handle to
// the next file, so until then nobody knows which file a handle will name.
func (f *sftpSession) awaitSettledHandles() error {
	for {
		f.mu.Lock()
		isSettled := f.handleChanges == 0
		f.mu.Unlock()
		if isSettled {
			return nil
		}
		select {
		case <-f.settled:
		case <-f.hostClosed:
			return errChannelClosed
		case <-f.conn.Context().Done():
			return context.Cause(f.conn.Context())
		}
	}
}

func (f *sftpSession) noteHandleChange() {
	f.handleChanges--
	if f.handleChanges == 0 {
		select {
		case f.settled <- struct{}{}:
		default:
		}
	}
}

func (f *sftpSession) pathOf(handle []byte) string {
	f.mu.Lock()
	defer f.mu.Unlock()
	if op := f.open[string(handle)]; op != nil {
		return op.path
	}
	return "[a file that is not open]"
}

// expect refuses an id that is in use, by which one request could take another's answer.
func (f *sftpSession) expect(id uint32, q pendingRequest) error {
	if q.kind == sftpInit { // it has a version where the others have an id
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if _, taken := f.pending[id]; taken || len(f.pending) >= maxAsked {
		return errBadSFTP
	}
	f.pending[id] = q
	if changesAHandle(q.kind) {
		f.handleChanges++
	}
	return nil
}

// noteAnswer finds a file by its handle only now, since a client can guess a handle and use it before it is told.
func (f *sftpSession) noteAnswer(p *packet) {
	f.mu.Lock()
	defer f.mu.Unlock()
	q, asked := f.pending[p.id]
	if !asked || p.kind == sftpVersion {
		return
	}
	delete(f.pending, p.id)
	if changesAHandle(q.kind) {
		f.noteHandleChange()
	}
	result := statusResult(0)
	if p.kind == sftpStatus {
		result = statusResult(p.number())
	}
	switch file := f.open[q.handle]; {
	case q.on != nil && p.kind == sftpHandle:
		f.open[string(p.bytes())] = q.on
	case q.on != nil:
		q.on.finish(result)
	case file == nil:
	case q.kind == sftpClose:
		delete(f.open, q.handle)
		file.finish(result)
	case p.kind == sftpData:
		file.read += uint64(len(p.bytes()))
	case q.kind == sftpWrite && result.Status == events.ResultOK:
		file.written += q.bytes
	}
}

func (op *operation) finish(result relay.Result) {
	if op.read > 0 {
		result.Text += fmt.Sprintf(", %d bytes read", op.read)
	}
	if op.written > 0 {
		result.Text += fmt.Sprintf(", %d bytes written", op.written)
	}
	op.permit.Finish(result)
}

func (f *sftpSession) Finish(result relay.Result) {
	for _, q := range f.pending {
		if q.on != nil {
			q.on.finish(relay.Result{Status: events.ResultUnknown, Text: "unknown: no answer came"})
		}
	}
	for _, op := range f.open {
		op.finish(relay.Result{Status: events.ResultCut, Text: "not closed"})
	}
	f.whole.finish(result)
	f.recording.Close()
}
