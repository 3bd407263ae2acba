package relay

import (
	"errors"
	"sync"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/wait"
)

// maxResults is how many go with one use, which keeps it well within a batch.
const maxResults = 256

// resultQueue wait for their grant's next request, so that they cost no synced write of their own.
type resultQueue struct {
	mu      sync.Mutex
	byToken map[TokenRef][]events.UseResult
}

func (o *resultQueue) add(p TokenRef, results ...events.UseResult) {
	if len(results) == 0 {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.byToken == nil {
		o.byToken = map[TokenRef][]events.UseResult{}
	}
	o.byToken[p] = append(o.byToken[p], results...)
}

func (o *resultQueue) take(p TokenRef) []events.UseResult {
	o.mu.Lock()
	defer o.mu.Unlock()
	all := o.byToken[p]
	if len(all) > maxResults {
		o.byToken[p] = all[maxResults:]
		return all[:maxResults:maxResults]
	}
	delete(o.byToken, p)
	return all
}

func (o *resultQueue) takeAll() map[TokenRef][]events.UseResult {
	o.mu.Lock()
	defer o.mu.Unlock()
	all := o.byToken
	o.byToken = nil
	return all
}

// keepStoringResults stores those that no request has taken along, until the gate begins to stop.
func (l *listener) keepStoringResults() {
	for pause := flushDelay; wait.For(l.serving, pause); {
		pause = flushDelay
		if !l.storeResults() {
			pause = 5 * time.Second // each try may leave a copy in a log that is only slow
		}
	}
}

// storeResults reports false if it has kept some, since the log is silent.
func (l *listener) storeResults() bool {
	var err error
	for pass, results := range l.results.takeAll() {
		for len(results) > 0 && !errors.Is(err, ErrLogUnavailable) {
			some := results[:min(len(results), maxResults)]
			if err = l.Gate.Store(pass, Attachment{Results: some}); !errors.Is(err, ErrLogUnavailable) {
				results = results[len(some):]
			}
		}
		l.results.add(pass, results...)
	}
	return !errors.Is(err, ErrLogUnavailable)
}
