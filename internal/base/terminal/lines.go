package terminal

import (
	"image/color"
	"strings"
	"time"

	uv "github.com/charmbracelet/ultraviolet"
)

// maxLine is the length in bytes at which a line that never ends is given out in parts.
const maxLine = 4 << 10

// The state of a cell is kept in its style, so that the emulator moves the two together. An empty cell has none.
const (
	// fresh cells have been printed, and not read yet.
	fresh = uv.AttrItalic
	// joined cells have been read, in a row that went on in the next. ended cells were in a line's last row.
	joined, ended = uv.AttrFaint, uv.AttrBold
	// padding fills a last column in which a wide character did not fit.
	padding = uv.AttrBlink

	freshStyle, endedStyle, paddingStyle = "\x1b[0;3m", "\x1b[0;1m", "\x1b[0;3;5m"
)

// A leftAt is when the cursor left a row that could not be read yet. It is kept as the colour of the row's first cell.
type leftAt struct {
	color.Gray
	at time.Duration
}

// A screenLine is a line that has been read. Its leftAt is 0 unless it was finished before it could be read.
type screenLine struct {
	text   string
	leftAt time.Duration
}

// screenLines reads lines of text off a screen. A line takes several rows if it has wrapped.
type screenLines struct {
	*Screen
	emit func(screenLine)
	// scrolledOff is the start of the line in the top row.
	scrolledOff string
	// hasFresh is false only if no cell is fresh.
	hasFresh bool
}

func (s *screenLines) cursor() uv.Position { return s.emulator.CursorPosition() }

func (s *screenLines) drawFresh(text string) {
	s.hasFresh = true
	s.Draw(freshStyle + text)
}

// drawRead draws what has already been given out.
func (s *screenLines) drawRead(text string) { s.Draw(endedStyle + text) }

func (s *screenLines) padRow(columns int) {
	if columns > 0 {
		s.Draw(paddingStyle + strings.Repeat(" ", columns))
	}
}

// cell returns the cell that covers a position. A wide character covers two.
func (s *screenLines) cell(x, y int) *uv.Cell {
	c := s.emulator.CellAt(x, y)
	if c != nil && c.Width == 0 && x > 0 {
		c = s.emulator.CellAt(x-1, y)
	}
	if c == nil {
		return new(uv.Cell)
	}
	return c
}

func (s *screenLines) is(state uint8, x, y int) bool { return s.cell(x, y).Style.Attrs&state != 0 }

// continues reports whether a row's line goes on in the next row.
func (s *screenLines) continues(y int) bool {
	last := s.emulator.Width() - 1
	if s.cell(last, y).Style.Attrs == 0 && s.cell(0, y+1).Width > 1 { // fish leaves the column empty that a wide character does not fit
		last--
	}
	return s.is(joined, last, y) || (s.is(fresh, last, y) && s.is(fresh, 0, y+1))
}

// extent returns the first and last rows of the line in a row.
func (s *screenLines) extent(y int) (first, last int) {
	first, last = y, y
	for first > 0 && s.continues(first-1) {
		first--
	}
	for last < s.emulator.Height()-1 && s.continues(last) {
		last++
	}
	return first, last
}

func (s *screenLines) isFresh(first, last int) bool {
	for y := first; y <= last && s.hasFresh; y++ {
		for x := range s.emulator.Width() {
			if s.is(fresh, x, y) {
				return true
			}
		}
	}
	return false
}

// readAt gives out the line in a row, if any of it is fresh, and returns its last row.
func (s *screenLines) readAt(y int) (last int) {
	first, last := s.extent(y)
	s.emit(s.take(first, last))
	return last
}

// readCovered is [screenLines.readAt] for the cursor's line, which is about to be written over. It leaves out the mark
// that zsh and fish print before each prompt, to show a missing newline, and then erase.
func (s *screenLines) readCovered() {
	if line := s.take(s.extent(s.cursor().Y)); line.text != "%" && line.text != "#" && line.text != "⏎" {
		s.emit(line)
	}
}

func (s *screenLines) readAll() {
	for y := 0; y < s.emulator.Height() && s.hasFresh; y++ {
		y = s.readAt(y)
	}
	s.emit(screenLine{text: s.scrolledOff})
	s.hasFresh, s.scrolledOff = false, ""
}

// noteLeaving dates the cursor's row, in case it is never edited again.
func (s *screenLines) noteLeaving(now time.Duration) {
	if y := s.cursor().Y; s.is(fresh, 0, y) {
		s.cell(0, y).Style.Fg = leftAt{at: now}
	}
}

// take returns a line and marks it as read. The line has no text if none of it is fresh.
func (s *screenLines) take(first, last int) (line screenLine) {
	if !s.isFresh(first, last) {
		return line
	}
	if left, ok := s.cell(0, last).Style.Fg.(leftAt); ok && (s.cursor().Y < first || s.cursor().Y > last) {
		line.leftAt = left.at
	}
	var text strings.Builder
	text.WriteString(s.scrolledOff)
	s.scrolledOff = ""
	for y := first; y <= last; y++ {
		state := uint8(joined)
		if y == last || s.isBlank(y+1, last) { // the next prompt may stand in a row that an edit has emptied
			state = ended
		}
		s.takeRow(&text, y, state)
	}
	line.text = strings.TrimRight(text.String(), " ")
	return line
}

func (s *screenLines) isBlank(first, last int) bool {
	for y := first; y <= last; y++ {
		for x := range s.emulator.Width() {
			if s.cell(x, y).Content != " " {
				return false
			}
		}
	}
	return true
}

func (s *screenLines) takeRow(text *strings.Builder, y int, state uint8) {
	width := s.emulator.Width()
	for x := range width {
		c := s.emulator.CellAt(x, y)
		if c == nil || c.Width == 0 {
			continue
		}
		if x < width-1 || state == ended || !s.isPadded(y) {
			text.WriteString(c.Content)
		}
		if c.Style.Attrs != 0 {
			c.Style.Attrs, c.Style.Fg = state|c.Style.Attrs&padding, nil
		}
	}
}

// isPadded reports whether a row ends in a space only because a wide character did not fit.
// Shells print that space themselves, and it then looks like any other. After a narrow word it is taken to be real.
func (s *screenLines) isPadded(y int) bool {
	last := s.emulator.Width() - 1
	if s.is(padding, last, y) || s.cell(last, y).Style.Attrs == 0 {
		return true
	}
	before := s.cell(last-1, y)
	return s.cell(last, y).Content == " " && s.cell(0, y+1).Width > 1 && (before.Width > 1 || before.Content == " " || before.Content == "/")
}

// saveRow reads a row that is about to scroll off.
func (s *screenLines) saveRow(y int) {
	if !s.isFresh(y, y) {
		return
	}
	if isFull := s.is(fresh, s.emulator.Width()-1, y) || s.continues(y); !isFull || len(s.scrolledOff) >= maxLine {
		s.emit(s.take(y, y))
		return
	}
	var text strings.Builder
	s.takeRow(&text, y, joined)
	s.scrolledOff += text.String()
}

// isRedrawOfAWrap reports whether the cursor's row holds only one character of a line that has wrapped.
// A shell prints one past the edge to make the line wrap, and then goes back over it.
func (s *screenLines) isRedrawOfAWrap() bool {
	y := s.cursor().Y
	first, _ := s.extent(y)
	wrapped := first < y || (y > 0 && s.is(fresh, s.emulator.Width()-1, y-1)) || s.scrolledOff != ""
	return wrapped && !s.is(fresh, max(s.cell(0, y).Width, 1), y)
}

// noteErasure has the cursor's line read again, since erasing leaves no fresh cell behind.
func (s *screenLines) noteErasure() {
	at := s.cursor()
	if s.is(joined|ended, at.X, at.Y) && s.is(joined|ended, 0, at.Y) {
		s.cell(0, at.Y).Style.Attrs, s.hasFresh = fresh, true
	}
}
