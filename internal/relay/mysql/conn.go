package mysql

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"strconv"
	"sync"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/sqltext"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

// A conn is an authenticated client and its connection to the upstream.
type conn struct {
	*target
	relayConn *relay.Conn
	ctx       context.Context
	recording *relay.Recording
	client    *stream
	server    relay.Upstream[*server]
	// connected is the permit for connecting. It also covers the commands that are no statement, such as a ping.
	connected *relay.Permit
	// id is the one in the gate's greeting, and threadID the one in the server's.
	id, threadID uint32
	address      string
	loggedInAt   time.Time

	// mu guards running, which the goroutine that stops the connection reads.
	mu      sync.Mutex
	running *exchange

	// The rest belongs to the goroutine that relays the commands.
	mode        sqltext.MySQLMode
	transaction transaction
	count       int
	statements  map[uint32]*prepared
	// lastPrepared is the id of the statement that the last COM_STMT_PREPARE made, or 0 if that failed.
	lastPrepared uint32
	// heldBytes is about how much memory the statements and their long values take.
	heldBytes int
	// midPacket is set while the client has only a part of a packet, so that it can be told nothing more.
	midPacket bool
}

// begin records the connection, logs in to the upstream, and tells the client that it is logged in.
func (t *target) begin(c *relay.Conn, h *handshake, asked login) (_ *conn, err error) {
	s := &conn{target: t, relayConn: c, ctx: c.Context(), recording: c.NewSoleRecording(), client: h.stream, id: h.id, statements: map[uint32]*prepared{}}
	line := relay.Line(client.RecordedLine{Type: client.LineConnect, Database: grant.WithoutTokens(asked.database)})
	s.connected, err = c.Authorize(relay.Connect, &relay.Content{Recording: s.recording, Lines: line})
	if err != nil {
		return nil, err
	}
	asked.program = "breakglass:" + c.Session
	s.server, err = relay.Dial(s.connected, func(ctx context.Context) (*server, error) {
		upstream, err := t.upstream.logIn(ctx, asked)
		return upstream, cmp.Or(context.Cause(ctx), err)
	})
	if err != nil {
		return nil, err
	}
	upstream := s.server.WithoutPermit()
	s.threadID, s.address, s.transaction.status = upstream.threadID, upstream.RemoteAddr().String(), upstream.status
	s.transaction.areTransactional = func(names []string) bool { return t.engines.areTransactional(s, names) }
	s.loggedInAt = time.Now()
	t.control.add(s)
	t.engines.add(s)
	t.conns.Store(s.id, s)
	ok := append(binary.LittleEndian.AppendUint16([]byte{okPacket, 0, 0}, upstream.status), 0, 0)
	if s.client.write(ok) != nil {
		c.End(relay.ErrClientLeft)
	}
	return s, nil
}

// run relays until the connection ends, stops what is still running, and records how that went.
func (s *conn) run() {
	c := s.relayConn
	isStopped := false
	stopped := c.OnEnd(func(error) error {
		err := s.stop()
		isStopped = err == nil
		return err
	})
	c.Do(func() { c.End(s.relayCommands()) })
	if why := context.Cause(s.ctx); !s.midPacket && !errors.Is(why, relay.ErrClientLeft) {
		_ = s.client.SetWriteDeadline(time.Now().Add(farewellTime)) // one that is closed needs none
		_ = s.client.write(errorPacket(why, true))                  // an idle client reads it after its next command
	}
	<-stopped
	c.Do(func() { s.recordEnd(isStopped) })
	s.control.remove(s)
	s.engines.remove(s)
	s.conns.CompareAndDelete(s.id, s)
	sqlrecord.Linger(s.client.Conn)
	c.Close(nil)
}

// recordEnd records what became of a command that had no answer, and of the writes whose transaction was open.
func (s *conn) recordEnd(isStopped bool) {
	x := s.running
	s.transaction.disconnect(x != nil)
	if x == nil {
		s.transaction.decided.Report(s.recording)
		return
	}
	x.status = events.ResultUnknown
	if isStopped {
		x.tags.Add("unknown: the connection ended")
	} else {
		x.tags.Add("unknown: it could not be stopped")
	}
	s.recordResult(x)
}

func (s *conn) nextRequestID() string {
	s.count++
	return strconv.Itoa(s.count)
}

func (s *conn) runningExchange() *exchange {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.running
}

// setRunning fails for a new exchange if the connection has ended, so [conn.stop] knows of each that is sent.
func (s *conn) setRunning(x *exchange) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := context.Cause(s.ctx); err != nil && x != nil {
		return err
	}
	s.running = x
	return nil
}

const (
	// farewellTime is how long a client has to take the last that it is sent.
	farewellTime = 500 * time.Millisecond
	// interruptTime is how long an interrupted statement has to say that it failed, which proves that it did not commit.
	interruptTime = 200 * time.Millisecond
	// lockTime keeps an ended grant's locks until other gates have stopped its statements that wait for them.
	lockTime = 250 * time.Millisecond
)

// stop ends what the connection has left running. It returns an error if that may still be running.
// Closing alone would let a statement go on, and commit.
func (s *conn) stop() error {
	began, running, upstream := time.Now(), s.runningExchange(), s.server.WithoutPermit()      // no other will be sent
	_, _ = s.client.SetReadDeadline(began), s.client.SetWriteDeadline(began.Add(farewellTime)) // what is closed needs none
	defer upstream.Conn.Close()
	s.control.interruptEnded()
	if running != nil && !wait.Closed(running.done, interruptTime) {
		if err := s.control.kill(s); err != nil && !wait.Closed(running.done, 2*time.Second) {
			return err
		}
		return nil
	}
	if s.relayConn.CheckCached() != nil {
		time.Sleep(lockTime - time.Since(began))
	}
	upstream.Close()
	return nil
}
