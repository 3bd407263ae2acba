package mysql

import (
	"context"
	"errors"
	"sync"
	"time"
)

// ownTime is how long one of the gate's own logins or statements may take.
const ownTime = 2 * time.Second

var errRestarted = errors.New("the server has restarted")

// ownConnections are the gate's own connections to a target for one purpose. They stay open while any client is.
type ownConnections struct {
	upstream *Config
	purpose  string

	mu      sync.Mutex
	clients map[*conn]bool
	// servers are by their address, since a name may have several, and a thread's id holds at only one.
	servers map[string]ownServer
}

type ownServer struct {
	*server
	// upSince is a time before which the server was not running.
	upSince time.Time
}

func newOwnConnections(c *Config, purpose string) *ownConnections {
	return &ownConnections{upstream: c, purpose: purpose, clients: map[*conn]bool{}, servers: map[string]ownServer{}}
}

func (o *ownConnections) add(s *conn) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.clients[s] = false
}

func (o *ownConnections) remove(s *conn) {
	o.mu.Lock()
	defer o.mu.Unlock()
	delete(o.clients, s)
	if len(o.clients) == 0 {
		for _, upstream := range o.servers {
			upstream.Close()
		}
		clear(o.servers)
	}
}

func (o *ownConnections) isOpenTo(address string) bool { return o.servers[address].server != nil }

func (o *ownConnections) logIn(address string) error {
	ctx, cancel := context.WithTimeout(context.Background(), ownTime)
	defer cancel()
	upstream, err := o.upstream.logInAt(ctx, address, ownLogin("", o.purpose))
	if err != nil {
		return err
	}
	own, asked := ownServer{server: upstream}, time.Now()
	_ = upstream.SetDeadline(asked.Add(ownTime))                                       // the query fails too
	if rows, _ := upstream.query("SHOW GLOBAL STATUS LIKE 'Uptime'"); len(rows) == 1 { // any failure shows at the next query
		if uptime, err := time.ParseDuration(rows[0][len(rows[0])-1] + "s"); err == nil {
			own.upSince = asked.Add(-uptime - 2*time.Second) // it counts whole seconds
		}
	}
	o.servers[address] = own
	return nil
}

// query runs a statement on the server that s is connected to, and logs in anew if need be. The caller holds mu.
func (o *ownConnections) query(s *conn, sql string) (rows [][]string, err error) {
	for isFresh := false; !isFresh; {
		isFresh = !o.isOpenTo(s.address)
		if isFresh {
			if err := o.logIn(s.address); err != nil {
				return nil, err
			}
		}
		upstream := o.servers[s.address]
		if upstream.upSince.After(s.loggedInAt) { // its thread's id may be someone else's by now
			return nil, errRestarted
		}
		_ = upstream.SetDeadline(time.Now().Add(ownTime)) // the query fails too
		rows, err = upstream.query(sql)
		if failure, _ := errors.AsType[serverError](err); err == nil || failure.code == noSuchThread {
			return rows, err
		}
		upstream.Close()
		delete(o.servers, s.address)
	}
	return nil, explain(err)
}
