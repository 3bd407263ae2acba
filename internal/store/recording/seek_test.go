package recording

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/budget"
)

func TestSeekLosesNoLaterLine(t *testing.T) {
	for _, isTerminal := range []bool{false, true} {
		store, random, began := newTestStore(t), rand.New(rand.NewPCG(1, 2)), events.Now()
		at := func(piece int) time.Time { return began.Add(time.Duration(piece) * time.Second) }
		whole := "the first line\n"
		for i := range 150 {
			whole += fmt.Sprintln(i, strings.Repeat("x", random.IntN(1<<random.IntN(18))))
		}
		store.put(t, Index, began, Piece{"THIS", 0, fmt.Appendf(nil, `{"id":"THIS","terminal":%t}`, isTerminal)})
		_, longLine := budget.New().ForReader("reader")
		var offsets []int
		for offset := 0; offset < len(whole); {
			end := min(offset+20+random.IntN(32<<10), len(whole))
			for range 1 + random.IntN(9)/8 { // a piece may be stored twice
				store.put(t, Content, at(len(offsets)), Piece{"THIS", uint64(offset), []byte(whole[offset:end])})
			}
			if random.IntN(2) == 0 { // another gate's clock may be wrong
				store.put(t, Content, began.Add(-time.Hour), Piece{"OTHER", 0, []byte("other\n")})
			}
			offsets, offset = append(offsets, offset), end
		}
		listed, err := store.List(t.Context(), store.ring, "S")
		if err != nil {
			t.Fatal(err)
		}
		for i := 0; i <= len(offsets); i += 7 {
			var got strings.Builder
			wanted, err := store.Seek(t.Context(), store.ring, listed[0], at(i))
			if err == nil {
				err = store.Copy(t.Context(), &got, store.ring, wanted, longLine)
			}
			rest, hasFirst := strings.CutPrefix(got.String(), "the first line\n")
			if err != nil || !hasFirst || !strings.HasSuffix(whole, "\n"+rest) {
				t.Fatalf("from piece %d: got %.40q, %v", i, got.String(), err)
			}
			latest := append(offsets, len(whole))[i]
			if isTerminal {
				latest -= RunUp
			}
			latest = max(latest, len("the first line\n"))
			if start := len(whole) - len(rest); start > latest || start < latest-400<<10 {
				t.Errorf("terminal %t, from piece %d: it starts at %d, and should start shortly before %d", isTerminal, i, start, latest)
			}
		}
	}
}
