package terminal

import (
	"fmt"
	"image/color"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	uv "github.com/charmbracelet/ultraviolet"
	"github.com/charmbracelet/x/ansi"
	"github.com/charmbracelet/x/vt"
)

const maxWidth, maxHeight = 400, 150

// A Frame is how the screen changed. Played in order, frames need no knowledge of terminals.
type Frame struct {
	Seconds float64 `json:"t"`
	Width   int     `json:"w"`
	Height  int     `json:"h"`
	Rows    []Row   `json:"rows"`
}

// A Row replaces that line of the screen.
type Row struct {
	Y    int   `json:"y"`
	Runs []Run `json:"runs"`
}

// A Run is text in one look. A colour is empty for the default, a number from 0 to 15, or #rrggbb.
type Run struct {
	Text       string `json:"s"`
	Foreground string `json:"fg,omitempty"`
	Background string `json:"bg,omitempty"`
	// Style has a letter for each of bold, faint, italic, underline and reverse, and w for one wide character.
	Style string `json:"style,omitempty"`
}

// A Screen emulates a terminal, and says what has changed on it.
type Screen struct {
	// Faltered is set if some output could not be drawn.
	Faltered bool

	emulator *vt.Emulator
	shown    [][]Run
	// wrapsNext is set when a wide character has filled the last two columns.
	wrapsNext bool
	// hasBottomMargin is set while the last rows may not scroll.
	hasBottomMargin bool
}

// NewScreen returns a blank one.
func NewScreen(width, height int) *Screen {
	s := &Screen{emulator: vt.NewEmulator(min(max(width, 1), maxWidth), min(max(height, 1), maxHeight))}
	s.emulator.SetScrollbackSize(1)
	if answers, ok := s.emulator.InputPipe().(io.Closer); ok {
		answers.Close() // or one would wait for a reader
	}
	return s
}

var margins = regexp.MustCompile(`\x1b\[(\d*);(\d+)[\d;:]*r`)

// Draw takes what a [Filter] has passed.
func (s *Screen) Draw(drawing string) {
	if strings.Contains(drawing, ";") && strings.Contains(drawing, "r") {
		drawing = s.limitMargins(drawing)
	}
	if !s.hasBottomMargin {
		drawing = withoutScrolledOff(drawing, s.emulator.Height())
	}
	for line := range strings.Lines(drawing) {
		s.drawLine(line)
	}
}

// withoutScrolledOff drops the middle of a flood of plain lines, which leaves no trace on the screen and is slow to scroll.
func withoutScrolledOff(drawing string, height int) string {
	const lineEnd = "\r\n"
	if strings.Count(drawing, lineEnd) < 4*height || strings.ContainsAny(drawing, "\x1b\x0e\x0f") {
		return drawing
	}
	head, tail := 0, len(drawing)
	for range height + 1 {
		head += strings.Index(drawing[head:], lineEnd) + len(lineEnd)
		tail = strings.LastIndex(drawing[:tail], lineEnd)
	}
	return drawing[:head] + drawing[tail+len(lineEnd):]
}

// limitMargins is needed since a terminal takes margins past its edge for the edge, and the emulator does not.
func (s *Screen) limitMargins(drawing string) string {
	return margins.ReplaceAllStringFunc(drawing, func(sequence string) string {
		given := margins.FindStringSubmatch(sequence)
		bottom, _ := strconv.Atoi(given[2]) // the filter has bounded it
		s.hasBottomMargin = bottom < s.emulator.Height()
		return fmt.Sprintf("\x1b[%s;%dr", given[1], min(bottom, s.emulator.Height()))
	})
}

// drawLine keeps output that the emulator cannot take from hiding the rest of a recording.
func (s *Screen) drawLine(line string) {
	defer func() {
		if recover() != nil {
			s.Faltered = true
		}
	}()
	for line != "" {
		line = s.drawThroughWide(line)
	}
}

var leadingStyles = regexp.MustCompile(`^(?:\x1b\[[0-9;:]*m)*`)

// drawThroughWide draws up to the end of the first wide character, and returns the rest.
// At the right edge it wraps for the emulator, which would write one wide character over another there.
func (s *Screen) drawThroughWide(line string) (rest string) {
	const wrap = "\r\x1bD"
	write := func(drawing string) { _, _ = s.emulator.WriteString(drawing) } // it is never closed
	if s.wrapsNext {
		next := line[len(leadingStyles.FindString(line)):]
		s.wrapsNext = next == ""
		if next != "" && next[0] >= ' ' {
			write(wrap)
		}
	}
	before, wide, rest := cutWide(line)
	write(before)
	if wide != "" {
		width := s.emulator.Width()
		if s.emulator.CursorPosition().X == width-1 {
			write(wrap)
		}
		s.wrapsNext = s.emulator.CursorPosition().X == width-2
		write(wide)
	}
	return rest
}

func cutWide(text string) (before, wide, after string) {
	for at := 0; at < len(text); at++ {
		if text[at] < utf8.RuneSelf {
			continue
		}
		cluster, width := ansi.FirstGraphemeCluster(text[at:], ansi.GraphemeWidth)
		if width > 1 {
			return text[:at], cluster, text[at+len(cluster):]
		}
		at += max(len(cluster), 1) - 1
	}
	return text, "", ""
}

// Resize takes the data of a [Resize] event.
func (s *Screen) Resize(size string) {
	if width, height, isNew := s.parseSize(size); isNew {
		s.emulator.Resize(width, height)
	}
}

func (s *Screen) parseSize(size string) (width, height int, isNew bool) {
	_, err := fmt.Sscanf(size, "%dx%d", &width, &height)
	width, height = min(width, maxWidth), min(height, maxHeight)
	return width, height, err == nil && width > 0 && height > 0 && (width != s.emulator.Width() || height != s.emulator.Height())
}

// Frame returns the rows that differ from the last frame's.
func (s *Screen) Frame(at time.Duration) Frame {
	f := Frame{Seconds: at.Round(time.Millisecond).Seconds(), Width: s.emulator.Width(), Height: s.emulator.Height(), Rows: []Row{}}
	for y := range f.Height {
		if y == len(s.shown) {
			s.shown = append(s.shown, nil)
		}
		if runs := s.row(y); !slices.Equal(runs, s.shown[y]) {
			s.shown[y], f.Rows = runs, append(f.Rows, Row{y, runs})
		}
	}
	return f
}

func (s *Screen) row(y int) []Run {
	e, runs := s.emulator, []Run{}
	for x := range e.Width() {
		cell := e.CellAt(x, y)
		if cell == nil || cell.Width == 0 {
			continue
		}
		isCursor := !e.CursorHidden() && e.CursorPosition() == uv.Pos(x, y)
		run := Run{cell.Content, colour(cell.Style.Fg), colour(cell.Style.Bg), style(cell, isCursor)}
		last := len(runs) - 1
		if last >= 0 && cell.Width == 1 && runs[last] == (Run{runs[last].Text, run.Foreground, run.Background, run.Style}) {
			runs[last].Text += run.Text
		} else {
			runs = append(runs, run)
		}
	}
	return runs
}

// style leaves out "conceal", so that a reviewer sees what was hidden by it.
func style(cell *uv.Cell, isCursor bool) (letters string) {
	attrs := cell.Style.Attrs
	for i, on := range []bool{
		attrs&uv.AttrBold != 0, attrs&uv.AttrFaint != 0, attrs&uv.AttrItalic != 0, cell.Style.Underline != 0, (attrs&uv.AttrReverse != 0) != isCursor, cell.Width > 1,
	} {
		if on {
			letters += "bfiurw"[i : i+1]
		}
	}
	return letters
}

func colour(c color.Color) string {
	switch c := c.(type) {
	case nil:
		return ""
	case ansi.BasicColor:
		return fmt.Sprint(uint8(c))
	case ansi.IndexedColor:
		if c < 16 {
			return fmt.Sprint(uint8(c))
		}
	}
	r, g, b, _ := c.RGBA()
	return fmt.Sprintf("#%02x%02x%02x", r>>8, g>>8, b>>8)
}
