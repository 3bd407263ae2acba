package postgres

import (
	"context"
	"errors"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/relay"
)

// A conn is an admitted client and its backend. One goroutine relays the requests, and another the replies.
type conn struct {
	*target
	relayConn  *relay.Conn
	ctx        context.Context
	recording  *relay.Recording
	client     net.Conn
	in         reader
	server     net.Conn
	backend    backend
	terminator *terminator
	key        cancelKey
	// waitingForLog is set while the client has been told that its statement waits for the log.
	waitingForLog atomic.Bool

	// mu guards what both goroutines use: the step that the server has still to answer, and the settings that it has reported.
	mu       sync.Mutex
	running  *step
	reported reported

	// writing guards the writes to the client. midMessage means that one has been written in part.
	writing    sync.Mutex
	midMessage bool

	requests
}

// begin logs in to the upstream, and tells the client that it is in.
func (t *target) begin(c *relay.Conn, g *handshake, asked startupOptions) (*conn, error) {
	s := &conn{target: t, relayConn: c, ctx: c.Context(), client: g.Conn, in: g.in, requests: requests{statements: map[string]*prepared{}}}
	c.OnLogWait = s.warnOfLogWait
	var err error
	if s.recording, err = c.Record(connectLine(asked)); err != nil {
		return nil, err
	}
	statuses, err := s.logIn(asked)
	if err != nil {
		s.closeRecording(err)
		return nil, err
	}
	s.terminator = t.terminatorAt(s.backend.address)
	s.terminator.add(s)
	s.key = cancelKey{s.backend.pid, t.mask(s.backend.pid, s.backend.secret)}
	welcome := []pgproto3.BackendMessage{&pgproto3.AuthenticationOk{}}
	for _, name := range slices.Sorted(maps.Keys(statuses)) {
		s.reported.note(name, statuses[name])
		welcome = append(welcome, &pgproto3.ParameterStatus{Name: name, Value: statuses[name]})
	}
	welcome = append(welcome, &pgproto3.BackendKeyData{ProcessID: s.key.pid, SecretKey: s.key.secret[:]}, &pgproto3.ReadyForQuery{TxStatus: 'I'})
	t.conns.Store(s.key, s)
	s.forward(encode(welcome...), false)
	return s, nil
}

func (s *conn) applicationName() string { return "breakglass:" + s.relayConn.Session }

func (s *conn) runningStep() *step {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.running
}

func (s *conn) logIn(asked startupOptions) (statuses map[string]string, err error) {
	ctx, settings := s.ctx, maps.Clone(asked.settings)
	settings["application_name"] = s.applicationName()
	conn, err := s.upstream.connect(ctx, asked.database, settings)
	if err != nil {
		return nil, errors.Join(context.Cause(ctx), err)
	}
	if err := conn.SyncConn(ctx); err != nil {
		return nil, explain(errors.Join(err, conn.Close(ctx)))
	}
	taken, err := conn.Hijack()
	if err != nil {
		return nil, explain(errors.Join(err, conn.Close(ctx)))
	}
	s.server, s.backend = taken.Conn, backend{taken.Conn.RemoteAddr(), asked.database, taken.PID, slices.Clone(taken.SecretKey)}
	return taken.ParameterStatuses, nil
}

func (s *conn) run() {
	ctx, stopped, replied := s.ctx, make(chan error), make(chan struct{})
	context.AfterFunc(ctx, func() { stopped <- s.stop(context.Cause(ctx), replied) })
	go func() {
		defer close(replied)
		s.relayConn.End(s.relayReplies())
	}()
	s.relayConn.End(s.relayRequests())
	notStopped := <-stopped
	<-replied
	s.terminator.remove(s)
	s.conns.CompareAndDelete(s.key, s)
	if st := s.running; st != nil {
		switch {
		case notStopped != nil:
			st.tags.add("unknown: it could not be stopped")
			s.relayConn.ReportNotStopped(notStopped)
		case !st.failed:
			st.tags.add("unknown: the connection ended")
		}
		s.recordResult(st)
	}
	linger(s.client)
	s.closeRecording(context.Cause(ctx))
	s.relayConn.Close(nil)
}

func (s *conn) closeRecording(why error) {
	s.recording.Append(relay.Line(client.RecordedLine{Type: client.LineEnd, Result: relay.ReasonText(why)}))
	s.recording.Close()
}

// forward writes what the server said. midMessage means that b does not end with a whole message.
func (s *conn) forward(b []byte, midMessage bool) {
	s.writing.Lock()
	defer s.writing.Unlock()
	if s.ctx.Err() != nil || len(b) == 0 {
		return
	}
	_, err := s.client.Write(b)
	s.midMessage = midMessage || err != nil
	if err != nil {
		s.relayConn.End(errClientLeft)
	}
}

func (s *conn) warnOfLogWait() {
	s.waitingForLog.Store(true)
	s.writing.Lock()
	defer s.writing.Unlock()
	if !s.midMessage && s.ctx.Err() == nil {
		words := "the event log (NATS) is not answering, and nothing passes unrecorded. This waits for up to " + relay.MaxLogWait.String()
		_, _ = s.client.Write(encode(&pgproto3.NoticeResponse{Severity: "WARNING", SeverityUnlocalized: "WARNING", Code: "01000", Message: say(words)}))
	}
}

const errCancelledWhileWaiting relay.EndReason = "the client cancelled a statement that was waiting for the log, and it was not sent"

func (s *conn) cancel() {
	if s.waitingForLog.Load() {
		s.relayConn.End(errCancelledWhileWaiting)
	}
	s.upstream.cancel(s.backend)
}
