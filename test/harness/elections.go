package harness

import (
	"bytes"
	"io"
	"regexp"
	"slices"
	"sync"
	"time"
)

// ElectionTimeout is the longest that a NATS node waits before it stands for election.
const ElectionTimeout = 9 * time.Second

// Elections keeps who stood in which election, as the NATS nodes' own debug logs have it.
type Elections struct {
	mu         sync.Mutex
	candidates []candidate
}

type candidate struct {
	node, group, term string
	at                time.Time
}

// SplitVote reports whether, since a time, two nodes other than the faulty one stood against each other in one term.
// With the third node gone, neither can win that election.
func (e *Elections) SplitVote(since time.Time, faulty string) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	recent := slices.DeleteFunc(slices.Clone(e.candidates), func(c candidate) bool { return c.at.Before(since) || c.node == faulty })
	return slices.ContainsFunc(recent, func(one candidate) bool {
		return slices.ContainsFunc(recent, func(other candidate) bool {
			return one.node != other.node && one.group == other.group && one.term == other.term
		})
	})
}

var voteRequest = regexp.MustCompile(`RAFT \[\S+ - (\S+)\] Sending out voteRequest \{term:(\d+)`)

// electionLog reads one node's log. Of the debug lines, it passes on only the requests for votes.
type electionLog struct {
	*Elections
	node    string
	rest    io.Writer
	partial []byte
}

func (l *electionLog) Write(b []byte) (int, error) {
	l.partial = append(l.partial, b...)
	for {
		line, after, isWhole := bytes.Cut(l.partial, []byte("\n"))
		if !isWhole {
			return len(b), nil
		}
		l.partial = after
		stood := voteRequest.FindSubmatch(line)
		if stood != nil {
			l.mu.Lock()
			l.candidates = append(l.candidates, candidate{l.node, string(stood[1]), string(stood[2]), time.Now()})
			l.mu.Unlock()
		}
		if stood != nil || !bytes.Contains(line, []byte("[DBG]")) {
			if _, err := l.rest.Write(append(slices.Clone(line), '\n')); err != nil {
				return 0, err
			}
		}
	}
}
