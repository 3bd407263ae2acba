package alerter

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/ledger"
)

type leaderlessStream struct {
	jetstream.Stream
	asked atomic.Int32
}

func (s *leaderlessStream) GetLastMsgForSubject(context.Context, string) (*jetstream.RawStreamMsg, error) {
	s.asked.Add(1)
	return nil, errors.New("no leader")
}

func TestABacklogOfCountsDoesNotFloodNATS(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stream := new(leaderlessStream)
		a := &alerter{Options: Options{Ledger: ledger.New(events.NewLog(nil, stream), nil, nil, ledger.Bookmark{}, nil)}, counts: make(chan struct{}, maxCounts)}
		outage, cancel := context.WithTimeout(t.Context(), 10*time.Second)
		defer cancel()
		var jobs sync.WaitGroup
		for range 100 {
			jobs.Go(func() {
				for wait.For(outage, 100*time.Millisecond) {
					if used, err := a.usage(outage, grant.Session{}); err == nil {
						t.Errorf("counted %v with no log", used)
					}
				}
			})
		}
		jobs.Wait()
		if asked := stream.asked.Load(); asked != 20 {
			t.Errorf("NATS was asked %d times in 10 s", asked)
		}
	})
}
