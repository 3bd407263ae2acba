package postgres

import (
	"context"
	"errors"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

// A conn is an authenticated client and its backend. One goroutine relays the requests, and another the replies.
type conn struct {
	*target
	relayConn *relay.Conn
	ctx       context.Context
	recording *relay.Recording
	client    net.Conn
	in        reader
	server    relay.Upstream[net.Conn]
	// connected is the permit for connecting. It also covers the messages that are no statement, such as a Describe.
	connected  *relay.Permit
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
	// wasSilent is set if nothing has been written since the last time for a keep-alive.
	wasSilent bool

	// transaction belongs to the goroutine that relays the replies, until that has ended.
	transaction transaction

	requests
}

// begin records the connection, logs in to the upstream, and tells the client that it is logged in.
func (t *target) begin(c *relay.Conn, g *handshake, asked startupOptions) (_ *conn, err error) {
	s := &conn{
		target: t, relayConn: c, ctx: c.Context(), recording: c.NewSoleRecording(), client: g.Conn, in: g.in,
		requests: requests{statements: map[string]*prepared{}},
	}
	s.connected, err = c.Authorize(relay.Connect, &relay.Content{Recording: s.recording, Lines: connectLine(asked)})
	if err != nil {
		return nil, err
	}
	var statuses map[string]string
	s.server, err = relay.Dial(s.connected, func(ctx context.Context) (server net.Conn, err error) {
		server, statuses, err = s.logIn(ctx, asked)
		return server, err
	})
	if err != nil {
		return nil, err
	}
	c.OnLogWait = s.warnOfLogWait
	s.terminator = t.terminatorAt(s.backend.address)
	s.key = cancelKey{s.backend.pid, t.mask(s.backend.pid, s.backend.secret)}
	welcome := []pgproto3.BackendMessage{&pgproto3.AuthenticationOk{}}
	for _, name := range slices.Sorted(maps.Keys(statuses)) {
		s.reported.note(name, statuses[name])
		welcome = append(welcome, &pgproto3.ParameterStatus{Name: name, Value: statuses[name]})
	}
	welcome = append(welcome, &pgproto3.BackendKeyData{ProcessID: s.key.pid, SecretKey: s.key.secret[:]}, &pgproto3.ReadyForQuery{TxStatus: 'I'})
	s.terminator.add(s)
	t.conns.Store(s.key, s)
	s.writeToClient(encode(welcome...), false)
	return s, nil
}

func (s *conn) applicationName() string { return "breakglass:" + s.relayConn.Session }

func (s *conn) runningStep() *step {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.running
}

func (s *conn) logIn(ctx context.Context, asked startupOptions) (server net.Conn, statuses map[string]string, err error) {
	settings := maps.Clone(asked.settings)
	settings["application_name"] = s.applicationName()
	conn, err := s.upstream.connect(ctx, asked.database, settings)
	if err != nil {
		return nil, nil, errors.Join(context.Cause(ctx), err)
	}
	if err := conn.SyncConn(ctx); err != nil {
		return nil, nil, explain(errors.Join(err, conn.Close(ctx)))
	}
	taken, err := conn.Hijack()
	if err != nil {
		return nil, nil, explain(errors.Join(err, conn.Close(ctx)))
	}
	s.backend = backend{taken.Conn.RemoteAddr(), asked.database, taken.PID, slices.Clone(taken.SecretKey)}
	return taken.Conn, taken.ParameterStatuses, nil
}

// run relays until the connection ends, stops what is still running, and records how that went.
func (s *conn) run() {
	c := s.relayConn
	replied := c.Go(func() { c.End(s.relayReplies()) })
	c.KeepAlive(s.keepAlive)
	c.WarnBeforeEnd(s.warnOfEnd)
	isStopped := false
	stopped := c.OnEnd(func(why error) error {
		err := s.stop(why, replied)
		isStopped = err == nil
		return err
	})
	c.Do(func() { c.End(s.relayRequests()) })
	<-stopped
	<-replied
	s.terminator.remove(s)
	s.conns.CompareAndDelete(s.key, s)
	s.recordEnd(isStopped)
	sqlrecord.Linger(s.client)
	c.Close(nil)
}

// recordEnd records what became of the running step, and of the writes whose transaction was open.
func (s *conn) recordEnd(isStopped bool) {
	st := s.running
	if st == nil {
		s.transaction.disconnect(false)
		s.transaction.decided.Report(s.recording)
		return
	}
	switch {
	case !isStopped:
		st.leaveUnknown("it could not be stopped")
	case !st.failed:
		st.leaveUnknown("the connection ended")
	}
	s.beginAnswer(st)
	s.transaction.disconnect(!st.isAhead) // what was sent ahead cannot commit
	s.recordResult(st)
	s.finishUnrun(st.next, relay.Result{Status: events.ResultUnknown, Text: "unknown: the connection ended"})
}

// writeToClient passes on what the server said. midMessage means that b does not end with a whole message.
func (s *conn) writeToClient(b []byte, midMessage bool) {
	s.writing.Lock()
	defer s.writing.Unlock()
	if s.ctx.Err() != nil || len(b) == 0 {
		return
	}
	_, err := s.client.Write(b)
	s.midMessage, s.wasSilent = midMessage || err != nil, false
	if err != nil {
		s.relayConn.End(relay.ErrClientLeft)
	}
}

// keepAlive repeats a setting that never changes. A server may report one at any time, so every client takes it.
func (s *conn) keepAlive() {
	s.writing.Lock()
	defer s.writing.Unlock()
	if s.wasSilent && !s.midMessage && s.ctx.Err() == nil {
		_, err := s.client.Write(encode(&pgproto3.ParameterStatus{Name: "integer_datetimes", Value: "on"}))
		s.midMessage = err != nil
	}
	s.wasSilent = true
}

func (s *conn) warnOfLogWait() {
	s.waitingForLog.Store(true)
	s.warn("the event log (NATS) is not answering, and nothing passes unrecorded. This waits for up to " + relay.MaxLogWait.String())
}

// warnOfEnd dates the warning for an idle client, which reads it only with the answer to its next statement.
func (s *conn) warnOfEnd(words string) (told bool) {
	if s.runningStep() == nil {
		words = "as of " + time.Now().UTC().Format("15:04:05 UTC") + ", " + words
	}
	return s.warn(words)
}

// warn sends a notice, which the protocol allows between any two messages. It reports whether it could.
func (s *conn) warn(words string) (told bool) {
	s.writing.Lock()
	defer s.writing.Unlock()
	if s.midMessage || s.ctx.Err() != nil {
		return false
	}
	_, err := s.client.Write(encode(&pgproto3.NoticeResponse{Severity: "WARNING", SeverityUnlocalized: "WARNING", Code: "01000", Message: say(words)}))
	s.midMessage = err != nil
	return true
}

const errCancelledWhileWaiting relay.EndReason = "the client cancelled a statement that was waiting for the log, and it was not sent"

func (s *conn) cancel() {
	if s.waitingForLog.Load() {
		s.relayConn.End(errCancelledWhileWaiting)
	}
	s.upstream.cancel(s.backend)
}
