package relay

import (
	"errors"
	"sync"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/wait"
)

const (
	// maxCarried is how many bytes of results go with one write, which keeps that well within a batch.
	maxCarried = 64 << 10
	// resultOverhead is about what a result takes in the log, apart from its text.
	resultOverhead = 128
	// resultDelay is longer than flushDelay, so that a result can travel with its line in the recording.
	resultDelay = flushDelay + 20*time.Millisecond
)

// A resultQueue holds results until their token's next write, so that they cost no synced write of their own.
// A result may be stored twice. Readers keep the first.
type resultQueue struct {
	mu      sync.Mutex
	byToken map[TokenRef]queuedResults
}

type queuedResults struct {
	results []events.UseResult
	since   time.Time
}

func (q *resultQueue) add(ref TokenRef, results ...events.UseResult) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.byToken == nil {
		q.byToken = map[TokenRef]queuedResults{}
	}
	queued := q.byToken[ref]
	if queued.results == nil {
		queued.since = time.Now()
	}
	queued.results = append(queued.results, results...)
	q.byToken[ref] = queued
}

func (q *resultQueue) take(ref TokenRef) []events.UseResult {
	q.mu.Lock()
	defer q.mu.Unlock()
	queued, size := q.byToken[ref], 0
	for i, r := range queued.results {
		size += resultOverhead + len(r.Result)
		if size > maxCarried && i > 0 {
			q.byToken[ref] = queuedResults{queued.results[i:], queued.since}
			return queued.results[:i:i]
		}
	}
	delete(q.byToken, ref)
	return queued.results
}

// carry adds a token's queued results to a write, and queues them again unless that succeeds.
func (q *resultQueue) carry(ref TokenRef, a Attachment, write func(Attachment) error) error {
	a.Results = q.take(ref)
	stored := false
	defer func() {
		if !stored && len(a.Results) > 0 {
			q.add(ref, a.Results...)
		}
	}()
	err := write(a)
	stored = err == nil
	return err
}

// queuedBy lists the tokens that have had results in the queue since t or earlier.
func (q *resultQueue) queuedBy(t time.Time) (refs []TokenRef) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for ref, queued := range q.byToken {
		if !queued.since.After(t) {
			refs = append(refs, ref)
		}
	}
	return refs
}

// keepStoringResults stores the results that no other write has carried, until the gate begins to stop.
func (s *Server) keepStoringResults() {
	for pause := flushDelay; wait.For(s.serving, pause); {
		pause = flushDelay
		if s.storeResults(time.Now().Add(-resultDelay)) != nil {
			pause = 5 * time.Second // each attempt may leave a copy in a log that is only slow
		}
	}
}

func (s *Server) storeLastResults() {
	if err := s.storeResults(time.Now()); err != nil {
		s.Logger.Warn("the gate is stopping, and the results of some uses could not be stored", "error", err)
	}
}

// storeResults stores those of different tokens at the same time, so that they share a batch.
func (s *Server) storeResults(queuedBy time.Time) error {
	for refs := s.results.queuedBy(queuedBy); len(refs) > 0; refs = s.results.queuedBy(queuedBy) {
		var storing sync.WaitGroup
		failures := make([]error, len(refs))
		for i, ref := range refs {
			storing.Go(func() { failures[i] = s.store(ref, Attachment{}) })
		}
		storing.Wait()
		if err := errors.Join(failures...); err != nil {
			return err
		}
	}
	return nil
}

// store writes an attachment and the token's queued results, unless there is nothing to write.
func (s *Server) store(ref TokenRef, a Attachment) error {
	return s.results.carry(ref, a, func(a Attachment) error {
		if len(a.Content)+len(a.Index)+len(a.Results) == 0 {
			return nil
		}
		return s.Gate.Store(ref, a)
	})
}
