package recording

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/internal/store/keys"
)

func TestCopyAllReadsASessionOnce(t *testing.T) {
	ctx, dir, spoolDir := t.Context(), keys.Dir(t.TempDir()), t.TempDir()
	_, unmade := dir.Generate()
	ring, unread := dir.Keyring()
	gate, noGate := dir.Load(events.Gate)
	conn, unconnected := broker.Connect(broker.Config{}, t.TempDir(), slog.New(slog.DiscardHandler))
	if err := errors.Join(unmade, unread, noGate, unconnected); err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	store, err := Ensure(ctx, conn, Config{MaxSize: 64 << 20})
	if err != nil {
		t.Fatal(err)
	}
	put := func(shelf Shelf, p Piece) {
		m, _ := Part{"S", shelf, events.Now(), []Piece{p}}.Seal(gate)
		if err := store.Put(ctx, m); err != nil {
			t.Fatal(err)
		}
	}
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
	err = store.CopyAll(ctx, ring, "S", spoolDir, func(r Listed, content func(io.Writer) error) {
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
