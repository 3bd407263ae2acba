package tail

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"testing"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/store/broker"
)

func TestEveryReaderGetsEachMessageOnceEvenIfItFallsBehind(t *testing.T) {
	conn, err := broker.Connect(broker.Config{}, t.TempDir(), slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(conn.Close)
	log, err := conn.EnsureLog(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	const messages = 60
	var (
		group           Group[uint64]
		joined, readers sync.WaitGroup
		written         = make(chan struct{})
		errDone         = errors.New("done")
	)
	source := Source[uint64]{log, events.Everything, func(_ context.Context, m events.Message) (uint64, bool, error) { return m.Seq, m.Seq%3 != 1, nil }}
	for _, isSlow := range []bool{false, false, true} {
		joined.Add(1)
		readers.Go(func() {
			last, join := uint64(0), sync.OnceFunc(joined.Done)
			err := group.Follow(t.Context(), "key", source, 0, func(seq uint64) error {
				if want := last + 1 + map[bool]uint64{true: 1}[last%3 == 0]; seq != want {
					t.Errorf("got %d after %d", seq, last)
				}
				last = seq
				if isSlow {
					<-written
				}
				return nil
			}, func() error {
				join()
				return map[bool]error{true: errDone}[last == messages]
			})
			if !errors.Is(err, errDone) {
				t.Error(err)
			}
		})
	}
	joined.Wait()
	for range messages {
		if _, err := log.AppendUnguarded(t.Context(), events.Message{Subject: events.ChannelsSubject, Body: make([]byte, maxKept/8)}); err != nil {
			t.Fatal(err)
		}
	}
	close(written)
	readers.Wait()
	if len(group.tails) > 0 {
		t.Error("a tail outlived its readers")
	}
}
