package terminal

import (
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/charmbracelet/x/ansi"
	"github.com/charmbracelet/x/ansi/parser"
)

// Reset puts a terminal back as it was, whatever a [Filter] has let through. Resetting the margins moves the cursor, so that is saved.
const Reset = "\x1b7\x1b[r\x1b8\x1b[0m\x1b(B\x0f\x1b[4l\x1b[?6l\x1b8\x1b[0m\x1b(B\x1b[?7h\x1b[?25h"

// LeaveFullScreen is needed before Reset if [Filter.FullScreen] is set.
const LeaveFullScreen = "\x1b[?1049l"

// maxCount bounds each number in a sequence, so that a few bytes cannot ask for hours of work.
const maxCount = 1000

// A Filter keeps of a terminal's output only what draws. It drops whatever would have the terminal answer, copy, link, resize or rename.
// It writes each sequence anew from its parts, so that nothing passes inside one.
type Filter struct {
	// FullScreen is set while a program has the alternate screen.
	FullScreen bool

	parser *ansi.Parser
	out    strings.Builder
	plain  *Transcript
}

// NewFilter returns a filter that also feeds plain, if there is one.
func NewFilter(plain *Transcript) *Filter {
	f := &Filter{parser: ansi.NewParser(), plain: plain}
	f.parser.SetHandler(ansi.Handler{Print: f.print, Execute: f.control, HandleCsi: f.csi, HandleEsc: f.escape})
	return f
}

// DropTranscript stops feeding the transcript.
func (f *Filter) DropTranscript() { f.plain = nil }

var stringStates = []parser.State{parser.OscStringState, parser.DcsStringState, parser.SosStringState, parser.PmStringState, parser.ApcStringState}

// Drawing takes the next output, in which a sequence may be split from its end.
func (f *Filter) Drawing(output string) string {
	f.out.Reset()
	for i := range len(output) {
		switch b, inString := output[i], slices.Contains(stringStates, f.parser.State()); {
		case inString && b >= utf8.RuneSelf: // the parser would take part of a title's "Ü" for the title's end
		case inString && b == '\n': // one that is never ended must not hide what follows
			f.parser.Reset()
			fallthrough
		default:
			f.parser.Advance(b)
		}
	}
	return f.out.String()
}

func (f *Filter) print(r rune) {
	if !unicode.IsControl(r) && !unicode.Is(unicode.Bidi_Control, r) {
		f.out.WriteRune(r)
		f.plain.print(r)
	}
}

func (f *Filter) control(b byte) {
	if strings.IndexByte("\b\t\n\v\f\r\x0e\x0f", b) >= 0 {
		f.out.WriteByte(b)
		f.plain.control(b)
	}
}

func (f *Filter) escape(cmd ansi.Cmd) {
	movesOrSaves := cmd.Intermediate() == 0 && strings.IndexByte("78DEM", cmd.Final()) >= 0
	picksLineDrawing := (cmd.Intermediate() == '(' || cmd.Intermediate() == ')') && (cmd.Final() == '0' || cmd.Final() == 'B')
	switch {
	case movesOrSaves:
		f.plain.escape(f.write(string([]byte{ansi.ESC, cmd.Final()})))
	case picksLineDrawing:
		f.plain.escape(f.write(string([]byte{ansi.ESC, cmd.Intermediate(), cmd.Final()})))
	case cmd.Intermediate() == 0 && cmd.Final() == 'c':
		f.write("\x1b[0m")
		f.plain.csi(f.write("\x1b[H"), 'H', 0, 0)
		f.plain.csi(f.write("\x1b[2J"), 'J', 2, 0)
	}
}

// write passes a sequence on, and returns it for the transcript.
func (f *Filter) write(sequence string) string {
	f.out.WriteString(sequence)
	return sequence
}

func (f *Filter) csi(cmd ansi.Cmd, params ansi.Params) {
	first, _, _ := params.Param(0, 0)
	switch final := cmd.Final(); {
	case cmd.Intermediate() != 0:
	case final == 'h' || final == 'l':
		params.ForEach(0, func(_, mode int, _ bool) { f.mode(cmd, mode) })
	case cmd.Prefix() != 0 || (final == 'J' && first == 3): // the second would erase the reader's own history
	case strings.IndexByte("@ABCDEFGHJKLMPSTXZ`abdefmrsu", final) >= 0:
		start := f.out.Len()
		f.out.WriteString("\x1b[")
		params.ForEach(-1, func(i, n int, joinsNext bool) {
			if n >= 0 {
				f.out.WriteString(strconv.Itoa(min(n, maxCount)))
			}
			if joinsNext && i < len(params)-1 {
				f.out.WriteByte(':')
			} else if i < len(params)-1 {
				f.out.WriteByte(';')
			}
		})
		f.out.WriteByte(final)
		second, _, _ := params.Param(1, 0)
		f.plain.csi(f.out.String()[start:], final, min(first, maxCount), min(second, maxCount))
	}
}

func (f *Filter) mode(cmd ansi.Cmd, mode int) {
	const insert, origin, wrap, cursor, bracketedPaste = 4, 6, 7, 25, 2004
	switch private := cmd.Prefix() == '?'; {
	case private && slices.Contains([]int{47, 1047, 1049}, mode):
		f.FullScreen = cmd.Final() == 'h'
		f.plain.setFullScreen(f.write("\x1b[?1049"+string(cmd.Final())), f.FullScreen)
	case private && mode == bracketedPaste:
		f.plain.setBracketedPaste(cmd.Final() == 'h')
	case private && (mode == origin || mode == wrap || mode == cursor):
		f.out.WriteString("\x1b[?" + strconv.Itoa(mode) + string(cmd.Final()))
	case cmd.Prefix() == 0 && mode == insert:
		f.plain.setInsertMode(f.write("\x1b[4" + string(cmd.Final())))
	}
}
