package mysql

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"
)

// controlTime is how long one of the gate's own statements may take.
const controlTime = 2 * time.Second

// A control is the gate's own connection to a target, by which it stops statements and asks about tables.
// It is open while any client is, since by the time of need the server may be full, or the password changed.
type control struct {
	upstream *Config

	// mu is held for a whole round of kills, so nobody lets go of their locks before those who wait for them are stopped.
	mu sync.Mutex
	// conns is true for each connection that a round has dealt with.
	conns map[*conn]bool
	// servers are by their address, since a name may have several, and a thread's id holds at only one.
	servers map[string]*server
}

func newControl(c *Config) *control {
	return &control{upstream: c, conns: map[*conn]bool{}, servers: map[string]*server{}}
}

func (c *control) add(s *conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.conns) == 0 {
		_ = c.logIn(s.address) // it is tried again when it is needed
	}
	c.conns[s] = false
}

func (c *control) remove(s *conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.conns, s)
	if len(c.conns) == 0 {
		for _, upstream := range c.servers {
			upstream.Close()
		}
		clear(c.servers)
	}
}

func (c *control) logIn(address string) error {
	ctx, cancel := context.WithTimeout(context.Background(), controlTime)
	defer cancel()
	upstream, err := c.upstream.logInAt(ctx, address, ownLogin("", "control"))
	if err == nil {
		c.servers[address] = upstream
	}
	return err
}

// query logs in anew if the connection has failed. The caller holds mu.
func (c *control) query(address, sql string) (rows [][]string, err error) {
	for isFresh := false; !isFresh; {
		isFresh = c.servers[address] == nil
		if isFresh {
			if err := c.logIn(address); err != nil {
				return nil, err
			}
		}
		upstream := c.servers[address]
		_ = upstream.SetDeadline(time.Now().Add(controlTime)) // the query fails too
		rows, err = upstream.query(sql)
		if failure, _ := errors.AsType[serverError](err); err == nil || failure.code == noSuchThread {
			return rows, err
		}
		upstream.Close()
		delete(c.servers, address)
	}
	return nil, explain(err)
}

// interruptEnded stops the statements of every connection that has ended. The first to come deals with them all.
// Those that could commit go first, newest first, since they are the likeliest to be waiting for the others' locks.
func (c *control) interruptEnded() {
	c.mu.Lock()
	defer c.mu.Unlock()
	type statement struct {
		*conn
		running *exchange
	}
	var ended []statement
	for s, isDealtWith := range c.conns {
		if !isDealtWith && s.relayConn.Err() != nil {
			c.conns[s] = true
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
		if _, err := c.query(st.address, fmt.Sprint("KILL ", what, " ", st.threadID)); err != nil && c.servers[st.address] == nil {
			return // each tries again by itself
		}
	}
}

// kill ends a connection's thread on the server, which rolls back its work.
func (c *control) kill(s *conn) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, err := c.query(s.address, fmt.Sprint("KILL CONNECTION ", s.threadID))
	if failure, _ := errors.AsType[serverError](err); failure.code == noSuchThread {
		return nil
	}
	return err
}

var plainName = regexp.MustCompile(`^[\w$ -]+$`)

// areTransactional looks in every database, since it does not know which was meant. A view counts as not transactional.
func (c *control) areTransactional(s *conn, names []string) bool {
	const maxNames = 1000
	if len(names) == 0 {
		return true
	}
	if len(names) > maxNames || slices.ContainsFunc(names, func(name string) bool { return !plainName.MatchString(name) }) {
		return false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	rows, err := c.query(s.address, `SELECT 1 FROM information_schema.TABLES WHERE LOWER(TABLE_NAME) IN ('`+strings.Join(names, "', '")+`')
		AND TABLE_SCHEMA NOT IN ('information_schema', 'performance_schema')
		AND (ENGINE IS NULL OR ENGINE NOT IN (SELECT ENGINE FROM information_schema.ENGINES WHERE TRANSACTIONS = 'YES')) LIMIT 1`)
	return err == nil && len(rows) == 0
}
