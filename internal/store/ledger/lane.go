package ledger

import "sync"

// laneWidth is more than an ordinary day needs, so jobs wait only in a backlog.
const laneWidth = 256

// A Lane limits how many jobs run at once. The rest wait in the order in which they were planned, without a goroutine
// each. The zero Lane is ready for use by one [Ledger.Reconcile], and a nil one has no limit.
type Lane struct {
	mu      sync.Mutex
	running int
	waiting []job
}

// HasBacklog reports whether jobs are waiting. A job that has failed should then return, to be planned again behind them.
func (l *Lane) HasBacklog() bool {
	if l == nil {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.waiting) > 0
}

// enter reports whether j may run now. If not, it is kept for [Lane.next].
func (l *Lane) enter(j job) bool {
	if l == nil {
		return true
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.running == laneWidth {
		l.waiting = append(l.waiting, j)
		return false
	}
	l.running++
	return true
}

// next passes the room of a job that has ended to the one that has waited longest, if there is one.
func (l *Lane) next() (j job, found bool) {
	if l == nil {
		return job{}, false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.waiting) == 0 {
		l.running, l.waiting = l.running-1, nil
		return job{}, false
	}
	j, l.waiting = l.waiting[0], l.waiting[1:]
	return j, true
}
