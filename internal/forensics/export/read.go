package export

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"iter"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/store/scan"
)

// MaxLine is well above what the largest message takes in base64.
const MaxLine = 4 << 20

// ErrNotExport means that a file does not even start like an export.
var ErrNotExport = errors.New("this is not a breakglass export, which has one JSON object a line, as `breakglass export` writes it; one that jq or an editor has reformatted cannot be verified")

// ErrUnreadable marks a line that cannot be read, or a file that breaks off.
var ErrUnreadable = errors.New("cannot be read")

type rawLine struct {
	number  int
	content []byte
}

// Read opens each line of an export, which may be gzipped, UTF-16, or have CRLF and blank lines.
func Read(r io.Reader, keys *events.Keyring) iter.Seq2[scan.Opened, error] {
	return parse(r, func(l Line) scan.Opened {
		o := scan.Open(keys, l.Message())
		o.Vouched = l.Event != nil
		o.Disowned = l.Disowned()
		return o
	})
}

// Lines is [Read] without opening them.
func Lines(r io.Reader) iter.Seq2[Line, error] { return parse(r, func(l Line) Line { return l }) }

func parse[Out any](r io.Reader, then func(Line) Out) iter.Seq2[Out, error] {
	return scan.Map(split(r), func(l rawLine) int { return len(l.content) }, func(raw rawLine) (out Out, err error) {
		l, err := ParseLine(raw.content)
		if err != nil {
			return out, fmt.Errorf("line %d %w: %w", raw.number, ErrUnreadable, err)
		}
		return then(l), nil
	})
}

func split(r io.Reader) iter.Seq2[rawLine, error] {
	return func(yield func(rawLine, error) bool) {
		lines := bufio.NewScanner(text.Decode(Unzip(r)))
		lines.Buffer(make([]byte, 256<<10), MaxLine)
		lines.Split(scanLines)
		number, started := 0, false
		for lines.Scan() {
			number++
			line := bytes.TrimSpace(bytes.TrimSuffix(lines.Bytes(), []byte{0x1A})) // DOS's end-of-file mark
			if len(line) == 0 {
				continue
			}
			if !started && !bytes.Contains(line, []byte(`"signature"`)) && !bytes.Contains(line, []byte(`"key_id"`)) {
				break
			}
			if started = true; !yield(rawLine{number, bytes.Clone(line)}, nil) {
				return
			}
		}
		switch err := lines.Err(); {
		case errors.Is(err, bufio.ErrTooLong):
			yield(rawLine{}, fmt.Errorf("line %d %w: it is longer than 4 MiB, which no line of an export is", number+1, ErrUnreadable))
		case err != nil:
			yield(rawLine{}, fmt.Errorf("line %d %w: %w", number+1, ErrUnreadable, err))
		case !started:
			yield(rawLine{}, ErrNotExport)
		}
	}
}

// scanLines also ends a line at a lone CR.
func scanLines(data []byte, atEOF bool) (int, []byte, error) {
	// A CR at the very end of the data may be half of a CRLF.
	if i := bytes.IndexAny(data, "\r\n"); i >= 0 && i+1 < len(data) && data[i] == '\r' && data[i+1] != '\n' {
		return i + 1, data[:i], nil
	}
	return bufio.ScanLines(data, atEOF)
}

// Unzip returns r, unzipped if it is gzip.
func Unzip(r io.Reader) io.Reader {
	in := bufio.NewReader(r)
	if magic, _ := in.Peek(2); string(magic) == "\x1f\x8b" {
		if unzipped, err := gzip.NewReader(in); err == nil {
			return unzipped
		}
	}
	return in
}
