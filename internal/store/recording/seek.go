package recording

import (
	"bytes"
	"context"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/terminal"
)

// RunUp is how much of a terminal's recording is given before the time that was asked for, so that its screen can be drawn.
// The gate repeats the terminal's size within that. Release 457c550 did not, so its recordings may be drawn at their first size.
const RunUp = 256 << 10

// maxProbe is how many parts one step of a search reads, before it tries earlier in the stream.
const maxProbe = 64

// A landmark is a stored piece of a recording in which a line ends.
type landmark struct {
	Piece
	seq uint64
	at  time.Time
}

// afterFirstLine returns the offset at which its second line starts.
func (l landmark) afterFirstLine() uint64 {
	return l.Offset + uint64(bytes.IndexByte(l.Data, '\n')) + 1
}

// Seek returns r such that reading it gives its first line, and then goes on from a line shortly before from.
// It leaves out no line that was stored at or after that time.
func (s *Store) Seek(ctx context.Context, keys *events.Keyring, r Listed, from time.Time) (Listed, error) {
	if !from.After(r.StartedAt) {
		return r, nil
	}
	last, err := s.parts.Last(ctx, Content.of(r.session))
	if err != nil {
		return r, err
	}
	search := seeker{s.parts, keys, r}
	start, err := search.lastSuchThat(ctx, last.Seq, func(l landmark) bool { return l.at.Before(from) })
	if reached := start.Offset; err == nil && r.Terminal {
		start, err = search.lastSuchThat(ctx, start.seq, func(l landmark) bool { return l.afterFirstLine()+RunUp <= reached })
	}
	if err != nil || start.Offset == 0 {
		return r, err
	}
	first, err := search.next(ctx, r.after, start.seq)
	if err != nil {
		return r, err
	}
	switch {
	case first.seq != 0 && first.Offset == 0:
		r.firstLine = first.Data[:first.afterFirstLine()]
	case r.Terminal: // the header has aged out
		r.firstLine = terminal.Header{Timestamp: r.StartedAt.Unix()}.Line()
	}
	r.after, r.startOffset = start.seq-1, start.afterFirstLine()
	return r, nil
}

type seeker struct {
	parts     *events.Log
	keys      *events.Keyring
	recording Listed
}

// lastSuchThat bisects the stream up to a sequence. It may return an earlier landmark than the last, or the zero one.
func (s seeker) lastSuchThat(ctx context.Context, through uint64, isEarly func(landmark) bool) (best landmark, err error) {
	for after := s.recording.after; after < through; {
		middle := after + (through-after)/2
		found, err := s.next(ctx, middle, through)
		if err != nil {
			return landmark{}, err
		}
		if found.seq != 0 && isEarly(found) {
			best, after = found, found.seq
		} else {
			through = middle
		}
	}
	return best, nil
}

// next returns the first landmark in a range of sequences, or the zero one if none is near its start.
func (s seeker) next(ctx context.Context, after, through uint64) (landmark, error) {
	for range maxProbe {
		m, err := s.parts.Next(ctx, Content.of(s.recording.session), after)
		if err != nil || m.Seq == 0 || m.Seq > through {
			return landmark{}, err
		}
		after = m.Seq
		if !bytes.Contains(m.Body, []byte(s.recording.ID)) {
			continue
		}
		part, _ := Open(s.keys, m) // one that was changed has no pieces
		for _, piece := range part.Pieces {
			if piece.Recording == s.recording.ID && bytes.IndexByte(piece.Data, '\n') >= 0 {
				return landmark{piece, m.Seq, part.At}, nil
			}
		}
	}
	return landmark{}, nil
}
