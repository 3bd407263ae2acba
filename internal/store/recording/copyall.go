package recording

import (
	"context"
	"io"
	"os"

	"github.com/breakglass/breakglass/events"
)

// CopyAll is [Store.Copy] for each of a session's recordings in turn. Their pieces are interleaved in the stream,
// so it reads that once into a temporary file in dir. The file has no name, and is gone when the call returns.
func (s *Store) CopyAll(ctx context.Context, keys *events.Keyring, session, dir string, each func(r Listed, content func(io.Writer) error)) error {
	listed, err := s.List(ctx, keys, session)
	if err != nil || len(listed) == 0 {
		return err
	}
	file, err := os.CreateTemp(dir, ".recordings-")
	if err != nil {
		return err
	}
	defer file.Close()
	if err := os.Remove(file.Name()); err != nil {
		return err
	}
	pieces := spool{file: file, byRecording: map[string][]spooledPiece{}}
	for m, err := range s.parts.Read(ctx, 0, Content.of(session)) {
		if err != nil {
			return err
		}
		part, _ := Open(keys, m) // one that was changed leaves a gap
		if err := pieces.add(part.Pieces); err != nil {
			return err
		}
	}
	for _, r := range listed {
		each(r, func(w io.Writer) error { return pieces.copy(w, r) })
	}
	return nil
}

// A spool keeps pieces in a file, and remembers in memory only where each one is.
type spool struct {
	file        *os.File
	size        int64
	byRecording map[string][]spooledPiece
}

type spooledPiece struct {
	// offset is the piece's position in its recording, and at is its position in the file.
	offset uint64
	at     int64
	size   int
}

func (s *spool) add(pieces []Piece) error {
	for _, p := range pieces {
		if _, err := s.file.Write(p.Data); err != nil {
			return err
		}
		s.byRecording[p.Recording] = append(s.byRecording[p.Recording], spooledPiece{p.Offset, s.size, len(p.Data)})
		s.size += int64(len(p.Data))
	}
	return nil
}

func (s *spool) copy(w io.Writer, r Listed) error {
	lines := assembler{w: w, isTerminal: r.Terminal}
	for _, p := range s.byRecording[r.ID] {
		data := make([]byte, p.size)
		if _, err := s.file.ReadAt(data, p.at); err != nil {
			return err
		}
		if err := lines.add(Piece{Offset: p.offset, Data: data}); err != nil {
			return err
		}
	}
	return lines.finish(r.Bytes)
}
