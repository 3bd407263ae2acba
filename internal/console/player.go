package console

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/breakglass/breakglass/internal/base/terminal"
	"github.com/breakglass/breakglass/internal/base/text"
)

// A page holds one stretch of a recording, which for most is all of it. These bound its size, and the work of making it.
const (
	frameRate   = 50 * time.Millisecond
	maxFilm     = 4 << 20
	maxLines    = 2000
	maxFilmWork = 3 * time.Second
	// Once a stretch has minStretch bytes of output, it ends after stretchTime of work. A search goes on until searchTime.
	minStretch              = 128 << 10
	stretchTime, searchTime = 400 * time.Millisecond, 2 * time.Second
	// runUp is how much output before a stretch is drawn, to have its first screen.
	runUp = 128 << 10
)

// A player is a stretch of a terminal's recording, and its text.
type player struct {
	Title, Command, Query string
	Began                 time.Time
	// Film is JSON: the frames from From to Until, in seconds, of a recording that ends at End.
	Film             string
	From, Until, End float64
	Lines            []spokenLine
	// Later is where the transcript goes on, if it stops before the recording's end.
	Later *spokenLine
	// Remarks are the stretch's markers: how it ended, and what is missing.
	Remarks []string
}

type spokenLine struct {
	Seconds float64
	Clock   string
	Text    string
}

// A filming turns events into a stretch's frames.
type filming struct {
	screen *terminal.Screen
	from   time.Duration
	// before is the run-up. drawnAt is the time of output that no frame shows yet, and framedAt that of the last frame.
	before            []terminal.Event
	beforeSize        int
	started, pending  bool
	drawnAt, framedAt time.Duration
	frames            []string
	size              int
	work              time.Duration
}

// playerOf reads the stretch that starts at from. It reads no further, so length is how long the whole recording lasts at most.
func playerOf(content io.Reader, from, length time.Duration, query string) (*player, error) {
	began := time.Now()
	header, events, err := terminal.Read(content)
	if err != nil {
		return nil, err
	}
	p := &player{Title: header.Title, Command: header.Command, Query: query, Began: time.Unix(header.Timestamp, 0)}
	film := filming{screen: terminal.NewScreen(header.Width, header.Height), from: from}
	sought := text.Searchable(query)
	plain := terminal.NewTranscript(header.Width, header.Height, func(at time.Duration, line string) {
		if p.Later == nil && at >= from && strings.Contains(text.Searchable(line), sought) {
			p.Lines = append(p.Lines, p.lineAt(at, line))
		}
	})
	filter, output, isFilmed := terminal.NewFilter(plain), 0, false
	hasTaken := func(limit time.Duration) bool { return output > minStretch && time.Since(began) > limit }
	for e, err := range events {
		if err != nil {
			return nil, err
		}
		// A stretch ends only between two moments, so that the next one can start at a time.
		if mayEnd := output > 0 && e.At.Seconds() > p.End; mayEnd {
			isFilmed = isFilmed || film.full() || hasTaken(stretchTime)
			if p.Later == nil && (len(p.Lines) >= maxLines || (isFilmed && sought == "") || hasTaken(searchTime)) {
				plain.End()
				filter.DropTranscript()
				p.Later = new(p.lineAt(e.At, ""))
			}
			if isFilmed && p.Later != nil {
				p.End = max(e.At, length).Seconds()
				break
			}
		}
		p.End = max(p.End, e.At.Seconds())
		if e.At >= from {
			output += len(e.Data)
		}
		plain.Advance(e)
		if e.Kind == terminal.Marker && len(p.Remarks) < 20 {
			p.Remarks = append(p.Remarks, e.Data)
		}
		if e.Kind == terminal.Output {
			e.Data = filter.Drawing(e.Data)
		}
		if !isFilmed {
			film.add(e)
			p.Until = e.At.Seconds()
		}
	}
	plain.End()
	film.add(terminal.Event{At: max(film.from, film.drawnAt) + frameRate})
	if film.screen.Faltered {
		p.Remarks = append(p.Remarks, "some output could not be drawn here; the transcript and the download have it")
	}
	p.From, p.Film = min(from.Seconds(), p.End), "["+strings.Join(film.frames, ",")+"]"
	return p, nil
}

func (p *player) lineAt(at time.Duration, line string) spokenLine {
	return spokenLine{at.Seconds(), p.Began.Add(at).UTC().Format(time.TimeOnly), line}
}

func (f *filming) full() bool { return f.size > maxFilm || f.work > maxFilmWork }

func (f *filming) add(e terminal.Event) {
	if !f.started && e.At < f.from {
		f.before, f.beforeSize = append(f.before, e), f.beforeSize+len(e.Data)+1
		for f.beforeSize > runUp && len(f.before) > 1 {
			if dropped := f.before[0]; dropped.Kind == terminal.Resize {
				f.screen.Resize(dropped.Data)
			}
			f.before, f.beforeSize = f.before[1:], f.beforeSize-len(f.before[0].Data)-1
		}
		return
	}
	if !f.started {
		began := time.Now()
		for _, earlier := range f.before {
			if earlier.Kind == terminal.Resize || time.Since(began) < maxFilmWork/2 {
				f.draw(earlier)
			}
		}
		f.started, f.before, f.pending, f.drawnAt, f.framedAt = true, nil, true, f.from, -frameRate
	}
	began := time.Now()
	if f.pending && e.At-f.framedAt >= frameRate {
		frame, _ := json.Marshal(f.screen.Frame(f.drawnAt)) // it is plain
		f.frames, f.size = append(f.frames, string(frame)), f.size+len(frame)
		f.pending, f.framedAt = false, e.At
	}
	if f.draw(e) {
		f.pending, f.drawnAt = true, e.At
	}
	f.work += time.Since(began)
}

func (f *filming) draw(e terminal.Event) (changed bool) {
	switch e.Kind {
	case terminal.Output:
		f.screen.Draw(e.Data)
	case terminal.Resize:
		f.screen.Resize(e.Data)
	default:
		return false
	}
	return true
}

func seconds(s float64) string { return fmt.Sprintf("%.6f", s) }
