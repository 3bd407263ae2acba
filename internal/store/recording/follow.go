package recording

import (
	"context"
	"errors"
	"io"

	"github.com/go-json-experiment/json"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/budget"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/internal/store/tail"
)

// Followers are those who follow recordings in one process.
type Followers struct {
	Keys  *events.Keyring
	tails tail.Group[Part]
}

var errEnded = errors.New("the recording has ended")

// Follow is [Store.Copy] for a recording that may still grow. Whenever it has written all that is stored, it calls idle,
// which may stop it with an error. It returns nil at the recording's end.
func (f *Followers) Follow(ctx context.Context, s *Store, w io.Writer, r Listed, longLine *budget.Holding, idle func() error) error {
	defer longLine.Set(0)
	source := tail.Source[Part]{Log: s.parts, Filter: events.Subject(broker.RecordingsRoot + r.session + ".>"),
		Open: func(_ context.Context, m events.Message) (Part, bool, error) {
			part, changed := Open(f.Keys, m) // one that was changed leaves a gap
			return part, changed == nil, nil
		}}
	lines, err := r.assembleTo(w)
	if err != nil {
		return err
	}
	wasEnded := false
	err = f.tails.Follow(ctx, r.session, source, r.after, func(part Part) error {
		if part.Shelf == Index {
			r.noteEnd(part)
			return nil
		}
		return lines.addPart(ctx, part, r.ID, longLine)
	}, func() error {
		// The last content may be stored just after the summary that ends it.
		if r.EndedAt != nil && (lines.offset >= r.Bytes || wasEnded) {
			return errEnded
		}
		wasEnded = r.EndedAt != nil
		return idle()
	})
	if errors.Is(err, errEnded) {
		return lines.finish(r.Bytes)
	}
	return err
}

func (l *Listed) noteEnd(index Part) {
	for _, piece := range index.Pieces {
		var summary client.Recording
		if json.Unmarshal(piece.Data, &summary) == nil && summary.ID == l.ID && summary.EndedAt != nil {
			l.Recording = summary
		}
	}
}
