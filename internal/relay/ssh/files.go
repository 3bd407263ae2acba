package ssh

import (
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

// sftpSession is SFTP at work. Each operation on a path is a use, and a file's content is only counted.
type sftpSession struct {
	conn              *relay.Conn
	recording         *relay.Recording
	requests, answers framer
	whole             *operation

	mu    sync.Mutex
	count int
	// pending has each request that awaits its answer, by its id, and open each file, by its handle.
	pending map[uint32]pendingRequest
	open    map[string]*operation
}

// An operation is a use. One that opens a file lasts until that is closed.
type operation struct {
	requestID, path string
	place           relay.UseRef
	read, written   uint64
}

type pendingRequest struct {
	kind   byte
	on     *operation
	handle string
	bytes  uint64
}

func startSFTP(ch *channel) (shell.Process, error) {
	f := &sftpSession{conn: ch.relayConn, recording: ch.relayConn.NewRecording(false), pending: map[uint32]pendingRequest{}, open: map[string]*operation{}}
	var err error
	f.whole, err = f.record("start", false)
	return f, err
}

func (f *sftpSession) record(words string, write bool) (op *operation, err error) {
	_, path, _ := strings.Cut(words, " ")
	path, _, _ = strings.Cut(path, " mode=")
	f.count++
	op = &operation{requestID: fmt.Sprint(f.recording.ID(), "-", f.count), path: path}
	line := relay.TextLine(client.LineStatement, words)
	line.RequestID, line.Write = op.requestID, write
	op.place, err = f.recording.Use(relay.Action{RequestID: op.requestID, Method: events.MethodSFTP, Path: words, Write: write}, relay.Line(line))
	return op, err
}

func (f *sftpSession) Pass(s shell.Stream, b []byte, to io.Writer) (err error) {
	if err := f.conn.CheckFresh(); err != nil {
		return err
	}
	switch s {
	case shell.Stdin:
		return f.passRequests(b, to)
	case shell.Stdout:
		if b, err = f.answers.whole(b); err != nil {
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

func (f *sftpSession) passRequests(b []byte, to io.Writer) error {
	packets, err := f.requests.whole(b)
	sent := 0
	for at := 0; err == nil && at < len(packets); {
		p, size := nextPacket(packets[at:])
		q := pendingRequest{kind: p.kind}
		words, write := p.describe(f.pathOf)
		if p.kind == sftpClose || p.kind == sftpRead || p.kind == sftpWrite {
			q.handle = string(p.bytes())
		}
		if p.kind == sftpWrite {
			p.take(8)
			q.bytes = uint64(len(p.bytes()))
		}
		if p.broken || len(q.handle) > 256 {
			return errBadSFTP
		}
		if words != "" {
			// What came before it has had its leave, and need not wait for this one's.
			_, _ = to.Write(packets[sent:at])
			sent = at
			q.on, err = f.record(words, write)
		}
		if err == nil && p.kind != sftpInit {
			err = f.expect(p.id, q)
		}
		at += size
	}
	if err == nil {
		_, err = to.Write(packets[sent:])
	}
	return err
}

func (f *sftpSession) pathOf(handle []byte) string {
	f.mu.Lock()
	defer f.mu.Unlock()
	if op := f.open[string(handle)]; op != nil {
		return op.path
	}
	return "[a file that is not open yet]"
}

// expect refuses an id that is in use, by which one request could take another's answer.
func (f *sftpSession) expect(id uint32, q pendingRequest) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if _, taken := f.pending[id]; taken || len(f.pending) >= maxAsked {
		return errBadSFTP
	}
	f.pending[id] = q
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
	status := "ok"
	if p.kind == sftpStatus {
		status = statusName(p.number())
	}
	switch file := f.open[q.handle]; {
	case q.on != nil && p.kind == sftpHandle:
		f.open[string(p.bytes())] = q.on
	case q.on != nil:
		f.conclude(q.on, status)
	case file == nil:
	case q.kind == sftpClose:
		delete(f.open, q.handle)
		f.conclude(file, status)
	case p.kind == sftpData:
		file.read += uint64(len(p.bytes()))
	case q.kind == sftpWrite && status == "ok":
		file.written += q.bytes
	}
}

func (f *sftpSession) conclude(op *operation, result string) {
	if op.read > 0 {
		result += fmt.Sprintf(", %d bytes read", op.read)
	}
	if op.written > 0 {
		result += fmt.Sprintf(", %d bytes written", op.written)
	}
	if op.place.Seq != 0 {
		f.recording.Append(relay.Line(client.RecordedLine{Type: client.LineResult, RequestID: op.requestID, Result: result}))
		f.recording.Result(op.place, result)
	}
}

func (f *sftpSession) Finish(result string) {
	for _, op := range f.open {
		f.conclude(op, "not closed")
	}
	f.conclude(f.whole, result)
	f.recording.Close()
}
