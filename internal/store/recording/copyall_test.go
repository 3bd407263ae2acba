package recording

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/internal/store/keys"
)

// A testStore is a store with a gate's key.
type testStore struct {
	*Store
	conn *broker.Conn
	ring *events.Keyring
	gate *events.Signer
}

func newTestStore(t *testing.T) testStore {
	dir := keys.Dir(t.TempDir())
	_, unmade := dir.Generate()
	ring, unread := dir.Keyring()
	gate, noGate := dir.Load(events.Gate)
	conn, unconnected := broker.Connect(broker.Config{}, t.TempDir(), slog.New(slog.DiscardHandler))
	if err := errors.Join(unmade, unread, noGate, unconnected); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	store, err := Ensure(t.Context(), conn, Config{MaxSize: 64 << 20})
	if err != nil {
		t.Fatal(err)
	}
	return testStore{store, conn, ring, gate}
}

func (s testStore) put(t *testing.T, shelf Shelf, at time.Time, p Piece) {
	m, _ := Part{"S", shelf, at, []Piece{p}}.Seal(s.gate)
	if err := s.Put(t.Context(), m); err != nil {
		t.Fatal(err)
	}
}

func TestCopyAllReadsASessionOnce(t *testing.T) {
	ctx, store, spoolDir := t.Context(), newTestStore(t), t.TempDir()
	conn, ring := store.conn, store.ring
	put := func(shelf Shelf, p Piece) { store.put(t, shelf, events.Now(), p) }
	const recordings, rounds = 40, 2
	want, stored := map[string]string{}, 0
	for round := range rounds { // the connections are open at the same time, so their pieces alternate
		for i := range recordings {
			id, line := fmt.Sprint("R", i), strings.Repeat(fmt.Sprintf("%d.%02d", round, i), 16<<10)+"\n"
			if round == 0 {
				put(Index, Piece{id, 0, fmt.Appendf(nil, `{"id":%q}`, id)})
			}
			put(Content, Piece{id, uint64(len(want[id])), []byte(line)})
			want[id] += line
			stored += len(line)
		}
	}

	before, copied := conn.JS.Conn().Stats().InBytes, 0
	err := store.CopyAll(ctx, ring, "S", spoolDir, func(r Listed, content func(io.Writer) error) {
		var got strings.Builder
		if err := content(&got); err != nil || got.String() != want[r.ID] {
			t.Errorf("%s: got %d bytes, %v", r.ID, got.Len(), err)
		}
		if left, _ := os.ReadDir(spoolDir); len(left) > 0 {
			t.Errorf("a crash would leave %v behind", left)
		}
		copied++
	})
	if read := conn.JS.Conn().Stats().InBytes - before; err != nil || copied != recordings || read > uint64(stored)*11/10 {
		t.Errorf("it copied %d recordings, and read %d bytes for %d: %v", copied, read, stored, err)
	}
}
