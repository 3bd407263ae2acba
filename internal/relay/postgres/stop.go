package postgres

import (
	"errors"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/breakglass/breakglass/internal/relay"
)

// stop tells the client why, and ends what it has left running. The replies are read on meanwhile, so that the record has the server's last word.
// It returns an error if a statement may still be running.
func (s *conn) stop(why error, replied <-chan struct{}) error {
	server := s.server.WithoutPermit()
	running := s.runningStep() // no other will be sent
	soon := time.Now().Add(500 * time.Millisecond)
	_, _, _ = s.client.SetReadDeadline(time.Now()), s.client.SetWriteDeadline(soon), server.SetWriteDeadline(soon) // what is closed needs none
	told := s.relayConn.Go(func() { s.sendFatal(why) })
	defer func() { <-told }()
	defer server.Close()

	var notTerminated error
	endedWithGrant := s.grantHasEnded()
	if running != nil || !errors.Is(why, relay.ErrClientLeft) {
		notTerminated = s.terminator.end(s)
	}
	if running == nil {
		_, _ = server.Write(encode(&pgproto3.Terminate{})) // a courtesy
		return nil
	}
	endsWithin := func(d time.Duration) bool {
		select {
		case <-running.last().done:
		case <-replied:
		case <-time.After(d):
			return false
		}
		return true
	}
	if notTerminated == nil || running.wantsRows.Load() { // a COPY that lacks its end cannot commit
		endsWithin(500 * time.Millisecond)
		return nil
	}
	for giveUp := time.Now().Add(2 * time.Second); !endsWithin(200 * time.Millisecond); {
		if time.Now().After(giveUp) {
			return notTerminated
		}
		// `connect` revokes just after its client has left. Behind a pooler, only then can the backend be terminated.
		if !endedWithGrant && s.grantHasEnded() {
			endedWithGrant = true
			_ = s.terminator.endAgain(s) // the loop sees whether that has worked
		}
		s.upstream.cancel(s.backend)
	}
	return nil
}

func (s *conn) sendFatal(why error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	if !s.midMessage && !errors.Is(why, relay.ErrClientLeft) {
		_, _ = s.client.Write(fatal(why)) // it may have gone
	}
}
