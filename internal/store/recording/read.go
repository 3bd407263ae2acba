package recording

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/url"
	"slices"

	"github.com/go-json-experiment/json"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/budget"
	"github.com/breakglass/breakglass/internal/base/terminal"
)

// A Listed is a recording as the index has it.
type Listed struct {
	client.Recording
	session string
	// after is a sequence that all of the content to be read follows.
	after uint64
	// After a [Store.Seek], reading gives firstLine and then goes on from startOffset.
	firstLine   []byte
	startOffset uint64
}

// FileName is what to save it as.
func (l Listed) FileName() string {
	if l.Terminal {
		return url.PathEscape(l.ID) + ".cast"
	}
	return url.PathEscape(l.ID) + ".jsonl"
}

// List returns a session's recordings, oldest first.
func (s *Store) List(ctx context.Context, keys *events.Keyring, session string) (list []Listed, err error) {
	places := map[string]int{}
	for m, err := range s.parts.Read(ctx, 0, Index.of(session)) {
		if err != nil {
			return nil, err
		}
		part, _ := Open(keys, m) // one that was changed has no pieces, and verify reports it
		for _, piece := range part.Pieces {
			var summary client.Recording
			if json.Unmarshal(piece.Data, &summary) != nil {
				continue
			}
			i, known := places[summary.ID]
			if !known {
				i, places[summary.ID] = len(list), len(list)
				list = append(list, Listed{session: session})
			}
			if !known && piece.Offset == 0 {
				list[i].after = m.Seq
			}
			if list[i].EndedAt == nil {
				list[i].Recording = summary
			}
		}
	}
	return list, nil
}

// Copy writes a recording's whole lines to w. Where some are gone or were changed, one line says so.
// While it is gathering a very long line, it holds one of longLine.
func (s *Store) Copy(ctx context.Context, w io.Writer, keys *events.Keyring, r Listed, longLine *budget.Holding) error {
	defer longLine.Set(0)
	lines, err := r.assembleTo(w)
	if err != nil {
		return err
	}
	for m, err := range s.parts.Read(ctx, r.after, Content.of(r.session)) {
		if err != nil {
			return err
		}
		if !bytes.Contains(m.Body, []byte(r.ID)) {
			continue
		}
		part, _ := Open(keys, m) // one that was changed leaves a gap
		if err := lines.addPart(ctx, part, r.ID, longLine); err != nil {
			return err
		}
		if r.EndedAt != nil && lines.offset >= r.Bytes {
			break
		}
	}
	return lines.finish(r.Bytes)
}

// An assembler joins pieces into lines.
type assembler struct {
	w io.Writer
	// offset is how far into the recording it has come.
	offset uint64
	// partial is the start of a line that has not ended yet. It stays in pieces, so that a long one is copied only once.
	partial      [][]byte
	partialBytes uint64
	// missing counts the bytes from the last whole line, while it looks for the next one after a gap.
	missing uint64
	// In a terminal's recording, begun means that there has been a header, and latest is the last line so far.
	isTerminal, begun bool
	latest            []byte
}

func (l Listed) assembleTo(w io.Writer) (a *assembler, err error) {
	if l.firstLine != nil {
		_, err = w.Write(l.firstLine)
	}
	return &assembler{w: w, isTerminal: l.Terminal, offset: l.startOffset, begun: l.firstLine != nil}, err
}

// addPart adds a part's pieces of one recording.
func (a *assembler) addPart(ctx context.Context, part Part, recording string, longLine *budget.Holding) error {
	for _, piece := range part.Pieces {
		if piece.Recording != recording {
			continue
		}
		if err := a.add(piece); err != nil {
			return err
		}
		if err := longLine.Reserve(ctx, int(min(a.partialBytes/budget.LongLine, 1))); err != nil {
			return err
		}
	}
	return nil
}

func (a *assembler) add(p Piece) error {
	if p.Offset > a.offset {
		a.skipTo(p.Offset)
	}
	data := p.Data[min(a.offset-p.Offset, uint64(len(p.Data))):] // less what was stored twice
	a.offset += uint64(len(data))
	end := bytes.LastIndexByte(data, '\n') + 1
	if end == 0 {
		a.partial = append(a.partial, data)
		a.partialBytes += uint64(len(data))
		return nil
	}
	whole := slices.Concat(append(a.partial, data[:end])...)
	a.partial, a.partialBytes = [][]byte{data[end:]}, uint64(len(data)-end)
	if first, rest, _ := bytes.Cut(whole, []byte("\n")); a.missing > 0 && !a.isLine(first) {
		a.missing, whole = a.missing+uint64(len(first))+1, rest
	}
	err := a.sayMissing()
	if err == nil {
		_, err = a.w.Write(whole)
	}
	if a.isTerminal && len(whole) > 0 {
		a.begun, a.latest = true, whole[bytes.LastIndexByte(whole[:len(whole)-1], '\n')+1:]
	}
	return err
}

// isLine tells a whole line from the tail of one. Quotes are escaped within a string, so no tail is JSON.
func (a *assembler) isLine(b []byte) bool {
	if a.isTerminal {
		return json.Unmarshal(b, new(terminal.Event)) == nil
	}
	var line client.RecordedLine
	return json.Unmarshal(b, &line) == nil && line.Type != ""
}

func (a *assembler) skipTo(offset uint64) {
	a.missing += a.partialBytes + offset - a.offset
	a.offset, a.partial, a.partialBytes = offset, nil, 0
}

func (a *assembler) sayMissing() (err error) {
	switch {
	case a.missing == 0:
	case a.isTerminal:
		var (
			before terminal.Event
			lines  []byte
		)
		_ = json.Unmarshal(a.latest, &before) // after the header, it is the start
		if !a.begun {
			a.begun, lines = true, terminal.Header{}.Line()
		}
		_, err = a.w.Write(append(lines, terminal.Event{At: before.At, Kind: terminal.Marker, Data: fmt.Sprintf("MISSING: %d bytes", a.missing)}.Line()...))
	default:
		_, err = fmt.Fprintf(a.w, "{\"type\":%q,\"bytes\":%d}\n", client.LineMissing, a.missing)
	}
	a.missing = 0
	return err
}

// finish says nothing of a last line that is not whole, if nothing before it is missing: the gate died while storing it, and sent none of it.
func (a *assembler) finish(size uint64) error {
	if size > a.offset || a.missing > 0 {
		a.skipTo(max(size, a.offset))
	}
	return a.sayMissing()
}
