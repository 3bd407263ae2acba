package terminal

import (
	"cmp"
	"strings"
	"time"

	uv "github.com/charmbracelet/ultraviolet"
	"github.com/charmbracelet/x/ansi"
)

// A Transcript turns what a [Filter] passes into lines of plain text, by reading them off an emulated screen.
//
// A line is read when the cursor leaves it, and before it is written over from its start, so that later output
// cannot cover it up. A shell's line editor redraws its line all the time, so that line is read only at the end.
// bash, zsh and fish show when that is: they turn bracketed paste on while they edit, and off at Enter.
type Transcript struct {
	lines screenLines
	emit  func(at time.Duration, text string)
	// now is the time of the output that is being fed, and finished is that of the last which added to a line.
	now, finished time.Duration
	// emitted is the time of the last line that was given out. No later one is dated before it.
	emitted time.Duration

	// text is printed and not yet drawn, and last is the last character that was printed.
	text strings.Builder
	last rune
	// atEdge is set once the last column has been written, so that the next character wraps.
	atEdge                     bool
	bracketedPaste, fullScreen bool
	hasLineEditor, isEntering  bool
	// top and bottom are the rows between which the screen scrolls.
	top, bottom int
	plain       plainLines
}

// plainLines is a shortcut for a flood of ordinary output, which the emulator would take long to scroll.
// Whole lines at the foot of the screen are given out at once, and only the last screenful is ever drawn.
type plainLines struct {
	// atFoot is set while the cursor is at the start of a blank bottom row.
	atFoot bool
	// sawReturn is set while a carriage return waits to see if a line feed follows.
	sawReturn bool
	undrawn   []string
}

// NewTranscript returns one for a terminal of this size. emit is given each line that is not blank, with the time at
// which it was finished: a prompt may stand long before its command is run.
func NewTranscript(width, height int, emit func(at time.Duration, text string)) *Transcript {
	t := &Transcript{emit: emit, last: ' '}
	t.lines = screenLines{Screen: NewScreen(width, height), emit: t.emitLine}
	t.bottom = t.lines.emulator.Height() - 1
	return t
}

func (t *Transcript) emitLine(line screenLine) {
	if line.text != "" && line.text != "~" { // editors fill the screen with those
		t.emitted = max(t.emitted, cmp.Or(line.leftAt, t.finished))
		t.emit(t.emitted, line.text)
	}
}

// Advance is told of each event before its output is fed.
func (t *Transcript) Advance(e Event) {
	t.now = e.At
	if e.Kind != Resize {
		return
	}
	if _, _, isNew := t.lines.parseSize(e.Data); isNew {
		t.End()
		t.lines.Resize(e.Data)
		t.atEdge, t.top, t.bottom = false, 0, t.lines.emulator.Height()-1
	}
}

// End gives out whatever is on the screen and has not been given out yet.
func (t *Transcript) End() {
	t.drawText()
	t.lines.readAll()
}

// IsEntering reports whether the line that is being given out stood in a shell's line editor when that returned.
func (t *Transcript) IsEntering() bool { return t.isEntering }

// HasLineEditor reports whether the terminal has had a shell that shows when a line is entered.
func (t *Transcript) HasLineEditor() bool { return t.hasLineEditor }

func (t *Transcript) isEditing() bool { return t.bracketedPaste && !t.fullScreen }

func (t *Transcript) print(r rune) {
	if t == nil {
		return
	}
	if t.plain.sawReturn {
		t.drawText()
	}
	t.finished, t.last = t.now, r
	t.text.WriteRune(r)
	if t.text.Len() >= maxLine {
		t.drawText()
	}
}

// takeShortcut reports whether it has dealt with a control character.
func (t *Transcript) takeShortcut(b byte) bool {
	switch p := &t.plain; {
	case !p.atFoot:
		return false
	case b == '\r':
		p.sawReturn = true
	case b == '\n' && p.sawReturn:
		t.finished = t.now
		t.emitLine(screenLine{text: strings.TrimRight(t.text.String(), " ")})
		p.sawReturn, p.undrawn = false, append(p.undrawn[max(len(p.undrawn)-t.bottom, 0):], t.text.String())
		t.text.Reset()
	default:
		return false
	}
	return true
}

// drawText brings the screen up to date.
func (t *Transcript) drawText() {
	plain, text := t.plain, t.text.String()
	t.plain = plainLines{}
	t.text.Reset()
	for _, line := range plain.undrawn {
		t.lines.drawRead(line + "\r\n")
	}
	t.drawWrapped(text)
	if plain.sawReturn {
		t.draw("\r")
	}
}

// drawWrapped wraps the text itself, so that it can save each row before that scrolls off.
func (t *Transcript) drawWrapped(text string) {
	if text != "" && !t.atEdge && t.lines.cursor().X == 0 {
		t.beforeCovering()
	}
	for width := t.lines.emulator.Width(); text != ""; {
		room := width - t.lines.cursor().X
		if t.atEdge {
			room = 0
		}
		fitting, columns := prefixThatFits(text, room, room == width)
		if fitting == "" {
			t.lines.padRow(room)
			t.draw("\r")
			t.lineFeed()
			continue
		}
		t.lines.drawFresh(fitting)
		text, t.atEdge = text[len(fitting):], columns >= room
	}
}

// prefixThatFits returns the start of text that takes at most so many columns, or with atLeastOne a wider first character.
func prefixThatFits(text string, room int, atLeastOne bool) (prefix string, columns int) {
	at := 0
	for at < len(text) {
		cluster, width := text[at:at+1], 1
		if at+1 < len(text) && text[at+1] >= 0x80 || text[at] >= 0x80 {
			cluster, width = ansi.FirstGraphemeCluster(text[at:], ansi.GraphemeWidth)
		}
		if columns+width > room && (at > 0 || !atLeastOne) {
			break
		}
		at, columns = at+len(cluster), columns+width
	}
	return text[:at], columns
}

func (t *Transcript) draw(sequence string) {
	t.atEdge = false
	t.lines.Draw(sequence)
}

func (t *Transcript) lineFeed() {
	if t.lines.cursor().Y == t.bottom {
		t.lines.saveRow(t.top)
	}
	t.draw("\n")
}

// beforeCovering reads the cursor's line, which is about to be written over from the left edge.
func (t *Transcript) beforeCovering() {
	if !t.isEditing() && !t.lines.isRedrawOfAWrap() {
		t.lines.readCovered()
	}
}

// beforeLeaving reads the cursor's line, unless a line editor may come back to it.
func (t *Transcript) beforeLeaving() {
	if !t.isEditing() {
		t.lines.readAt(t.lines.cursor().Y)
	}
}

func (t *Transcript) control(b byte) {
	if t == nil || t.takeShortcut(b) {
		return
	}
	t.drawText()
	if b == '\n' || b == '\v' || b == '\f' {
		t.finished = t.now
		t.beforeLeaving()
		if t.isEditing() { // a warning or a background job may print while the shell waits at its prompt
			t.lines.noteLeaving(t.now)
		}
		scrolls := t.lines.cursor() == uv.Pos(0, t.bottom)
		t.lineFeed()
		t.plain.atFoot = scrolls && !t.isEditing()
		return
	}
	t.draw(string(b))
}

// escape takes a sequence that is no CSI.
func (t *Transcript) escape(sequence string) {
	if t == nil {
		return
	}
	t.drawText()
	switch sequence {
	case "\x1bD":
		t.control('\n')
	case "\x1bE":
		t.control('\r')
		t.control('\n')
	case "\x1b8", "\x1bM":
		t.beforeLeaving()
		t.draw(sequence)
	default:
		t.lines.Draw(sequence)
	}
}

// csi takes a control sequence, with its final byte and its first two numbers.
func (t *Transcript) csi(sequence string, final byte, first, second int) {
	if t == nil || final == 'm' { // the transcript keeps its own marks in the cells' styles
		return
	}
	t.drawText()
	at, count := t.lines.cursor(), max(first, 1)
	switch final {
	case 'A', 'F':
		t.beforeMovingTo(at.Y - count)
	case 'B', 'E', 'e':
		t.beforeMovingTo(at.Y + count)
	case 'H', 'f':
		if t.isEditing() && count == 1 && second <= 1 { // after Ctrl-L, the shell clears the screen and draws its line again
			t.lines.take(t.lines.extent(at.Y))
		}
		if count-1 != at.Y || max(second, 1)-1 < at.X { // vim sets the cursor anew after a character whose width it doubts
			t.lines.readAll()
		}
	case 'J', 'K', 'P', 'X':
		t.beforeErasing(final, first)
	case 'L', 'M', 'u':
		t.beforeLeaving()
	case 'S', 'T', 'd':
		t.lines.readAll()
	case 'r':
		t.lines.readAll()
		t.setMargins(count, second)
	case 'b':
		for range count {
			t.print(t.last)
		}
		return
	}
	t.draw(sequence)
}

func (t *Transcript) beforeMovingTo(row int) {
	if first, last := t.lines.extent(t.lines.cursor().Y); row < first || row > last {
		t.beforeLeaving()
	}
}

func (t *Transcript) beforeErasing(final byte, mode int) {
	switch {
	case final == 'J' && mode != 0:
		t.lines.readAll()
	case final == 'K' && mode != 0, t.lines.cursor().X == 0:
		t.beforeCovering()
	case !t.fullScreen:
		t.lines.noteErasure()
	}
}

func (t *Transcript) setMargins(top, bottom int) {
	height := t.lines.emulator.Height()
	if bottom == 0 || bottom > height {
		bottom = height
	}
	if top < bottom {
		t.top, t.bottom = top-1, bottom-1
	}
}

func (t *Transcript) setFullScreen(sequence string, on bool) {
	if t != nil {
		t.End()
		t.draw(sequence)
		t.fullScreen, t.top, t.bottom = on, 0, t.lines.emulator.Height()-1
	}
}

func (t *Transcript) setBracketedPaste(on bool) {
	if t == nil {
		return
	}
	t.drawText()
	if t.isEditing() && !on {
		t.finished, t.isEntering = t.now, true
		t.lines.readAll()
		t.isEntering = false
	}
	t.bracketedPaste, t.hasLineEditor = on, t.hasLineEditor || (on && !t.fullScreen)
}

// setInsertMode takes the sequence that turns insertion on or off.
func (t *Transcript) setInsertMode(sequence string) {
	if t != nil {
		t.drawText()
		t.lines.Draw(sequence)
	}
}
