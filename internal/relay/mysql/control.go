package mysql

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
)

// A control stops statements. Its lock is held for a whole round of kills, so nobody lets go of their locks before
// those who wait for them are stopped. A client is marked true once a round has dealt with it.
type control struct{ *ownConnections }

// add logs in ahead of need: by then the server may be full, or the password changed.
func (c control) add(s *conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.clients) == 0 {
		_ = c.logIn(s.address) // it is tried again when it is needed
	}
	c.clients[s] = false
}

// interruptEnded stops the statements of every connection that has ended. The first to come deals with them all.
// Those that could commit go first, newest first, since they are the likeliest to be waiting for the others' locks.
func (c control) interruptEnded() {
	c.mu.Lock()
	defer c.mu.Unlock()
	type statement struct {
		*conn
		running *exchange
	}
	var ended []statement
	for s, isDealtWith := range c.clients {
		if !isDealtWith && s.relayConn.Err() != nil {
			c.clients[s] = true
			if running := s.runningExchange(); running != nil {
				ended = append(ended, statement{s, running})
			}
		}
	}
	rank := map[bool]int{false: 1}
	slices.SortFunc(ended, func(a, b statement) int {
		return cmp.Or(cmp.Compare(rank[a.running.mayCommit], rank[b.running.mayCommit]), b.running.sentAt.Compare(a.running.sentAt))
	})
	for _, st := range ended {
		what := "CONNECTION" // after KILL QUERY, the next statement in the same message may still run
		if st.running.standsAlone {
			what = "QUERY"
		}
		if _, err := c.query(st.conn, fmt.Sprint("KILL ", what, " ", st.threadID)); err != nil && !c.isOpenTo(st.address) {
			return // each tries again by itself
		}
	}
}

// kill ends a connection's thread on the server, which rolls back its work.
func (c control) kill(s *conn) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, err := c.query(s, fmt.Sprint("KILL CONNECTION ", s.threadID))
	if failure, _ := errors.AsType[serverError](err); failure.code == noSuchThread || errors.Is(err, errRestarted) {
		return nil
	}
	return err
}
