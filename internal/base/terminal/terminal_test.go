package terminal

import (
	"fmt"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"
)

func TestFilterKeepsOnlyWhatDraws(t *testing.T) {
	for output, want := range map[string]string{
		"a\x1b[1;38:5:9mü\r\n\x1b[;5H\x1b(0q\x1b[?1049;1000h": "a\x1b[1;38:5:9mü\r\n\x1b[;5H\x1b(0q\x1b[?1049h",
		"\x1b]52;c;cm0gLXJm\a\x1b]0;title\x1b\\x":             "x",
		"\x1b[6n\x1b[c\x1b[21t\x1b[3J\x1b[>4;2m\x1b[5i\x05\a": "",
		"\x1bP$qm\x1b\\\x1b_Gf=1\x1b\\\u202e\u009b\x1bZ":      "",
		"\x1b]0;/srv/Über\aa\x1b]0;open\nb":                   "a\nb",
		"x\x1b[2147483646b":                                   "x\x1b[1000b",
	} {
		f, got := NewFilter(nil), ""
		for i := range len(output) {
			got += f.Drawing(output[i : i+1])
		}
		if got != want {
			t.Errorf("%q: got %q", output, got)
		}
	}
}

var drawing = regexp.MustCompile(`^(?:[^\x00-\x1f\x7f-\x9f]|[\x08-\x0f]|\x1b[78DEM]|\x1b[()][0B]|\x1b\[[0-9;:]*[@-HJ-MPSTXZ\x60abd-fmrsu]|\x1b\[(?:4|\?(?:6|7|25|1049))[hl])*$`)

func FuzzFilter(f *testing.F) {
	f.Add("a\x1b[1;2H\x1b]0;x\a\x1b[?25l\x1b[5@\x1b[3P\xe4\xb8\x1b[2;3r\x1b[9L")
	f.Fuzz(func(t *testing.T, output string) {
		plain := NewTranscript(80, 24, func(_ time.Duration, text string) {
			if strings.ContainsAny(text, "\x1b\n") {
				t.Fatalf("the transcript has %q", text)
			}
		})
		got := NewFilter(plain).Drawing(output)
		if !drawing.MatchString(got) {
			t.Fatalf("got %q", got)
		}
		plain.End()
		screen := NewScreen(20, 5)
		screen.Draw(got)
		screen.Frame(0)
	})
}

func TestTranscriptFollowsEditingAndKeepsWhatIsCovered(t *testing.T) {
	var lines []string
	plain := NewTranscript(80, 24, func(_ time.Duration, text string) { lines = append(lines, text) })
	NewFilter(plain).Drawing("$ lx\b\x1b[Ks\r\n\r\nrm -rf /\r\x1b[Kharmless\x1b[5;1Ha\tb")
	plain.End()
	if got := strings.Join(lines, "|"); got != "$ ls|rm -rf /|harmless|a       b" {
		t.Errorf("got %q", got)
	}
}

func TestTranscriptKeepsAWordWhole(t *testing.T) {
	for output, want := range map[string]string{
		"$ ls /tm \rp/breakg \rlass\r\n":            "$ ls /tmp/breakglass",
		"$ ls /tmp\rp/b\r\n123456789\r\nx":          "$ ls /tmp/b|123456789|x",
		"\x1b[2;3Hfü\x1b[2;5Hr\x1b[2;3Hx\r\n~\r\n~": "  für|  xür",
	} {
		var lines []string
		plain := NewTranscript(80, 24, func(_ time.Duration, text string) { lines = append(lines, text) })
		plain.Advance(Event{Kind: Resize, Data: "8x24"})
		NewFilter(plain).Drawing(output)
		plain.End()
		if got := strings.Join(lines, "|"); got != want {
			t.Errorf("%q: got %q", output, got)
		}
	}
}

func TestTranscriptDatesACommandByItsEnterAndOtherLinesByTheirArrival(t *testing.T) {
	const editing, entered = "\x1b[?2004h", "\x1b[?2004l"
	for want, outputs := range map[string][]string{
		"2s $ reboot|4s $ not entered":     {"$ ", "reboot", "\r\n", "$ ", "not entered", ""},
		"1s $|1s warned|2s again|4s ls":    {editing + "$ ", "\r\nwarned\r\n", "again\r\n", "ls", "\r\n" + entered},
		"3s $ ls a|3s a  b":                {editing + "$ ls ", "\r\na  b\r\x1b[A\x1b[5C", "a", entered + "\r\n"},
		"1s $|1s 1|2s 2|3s 3|4s 4|5s true": {editing + "$ ", "\r\n1\r\n", "2\r\n", "3\r\n", "4\r\n", "true\r\n" + entered},
	} {
		var lines []string
		plain := NewTranscript(80, 4, func(at time.Duration, text string) { lines = append(lines, at.String()+" "+text) })
		filter := NewFilter(plain)
		for second, output := range outputs {
			plain.Advance(Event{At: time.Duration(second) * time.Second, Kind: Output})
			filter.Drawing(output)
		}
		plain.End()
		if got := strings.Join(lines, "|"); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestFramesHoldWhatChanged(t *testing.T) {
	s := NewScreen(6, 2)
	s.Draw("\x1b[?25la\x1b[1;31m中\x1b[0;48;5;196mb")
	if got := fmt.Sprint(s.Frame(time.Second).Rows[0].Runs); got != "[{a   } {中 1  bw} {b  #ff0000 } {     }]" {
		t.Errorf("got %s", got)
	}
	s.Draw("\x1b[2;1Hc")
	if rows := s.Frame(0).Rows; len(rows) != 1 || rows[0].Y != 1 {
		t.Errorf("got %v", rows)
	}
}

func TestMarginsPastTheEdgeHideNothing(t *testing.T) {
	s := NewScreen(4, 2)
	s.Draw("\x1b[?25l\x1b[1;24ra\r\nb\r\nc\r\nend")
	if got := s.Frame(0).Rows[1].Runs[0].Text; got != "end " || s.Faltered {
		t.Errorf("got %q", got)
	}
}

func TestSplitCharacterIsJoined(t *testing.T) {
	var j Joiner
	if got := []string{j.Whole([]byte("a\xe4")), j.Whole([]byte("\xb8")), j.Whole([]byte("\xad\xff\xf0")), j.Whole(nil)}; fmt.Sprintf("%+q", got) != `["a" "" "\u4e2d\xff" "\xf0"]` {
		t.Errorf("got %+q", got)
	}
}

func transcriptOf(width, height int, output string) string {
	var lines []string
	plain := NewTranscript(width, height, func(_ time.Duration, text string) { lines = append(lines, text) })
	NewFilter(plain).Drawing(output)
	plain.End()
	return strings.Join(lines, "|")
}

func TestTranscriptShowsTheLineThatWasEntered(t *testing.T) {
	const editing, entered = "\x1b[?2004h", "\r\n\x1b[?2004l\r"
	for output, want := range map[string]string{
		"$ rm -f 数据库\b\b\x1b[K表\r\n":                                             "$ rm -f 数据表",
		"$ true /var/x\r\x1b[C\x1b[C\x1b[5@time \r\n":                            "$ time true /var/x",
		editing + "$ \r(search) ls -l\r\x1b[K$ ls -l\b\x1b[Ka" + entered + "out": "$ ls -a|out",
		editing + "$ echo par\x1b[H\x1b[2J$ echo partial" + entered:              "$ echo partial",
		"$ 0123456789012345678\x1b[A\x1b[Cx\r\n\r\n":                             "$ x123456789012345678",
	} {
		if got := transcriptOf(20, 5, output); got != want {
			t.Errorf("%q: got %q", output, got)
		}
	}
}

func TestTranscriptLosesNothingThatScrollsOrWraps(t *testing.T) {
	for _, line := range []string{strings.Repeat("0123456789", 30), "a" + strings.Repeat("数", 40), strings.Repeat("数", 40) + "a", "12345678"} {
		for _, mode := range []string{"", "\x1b[?7l", "\x1b[?1049h", "\x1b[2;3r\x1b[2;1H"} {
			if got := transcriptOf(8, 4, mode+"first\r\n"+line+"\r\nlast"); got != "first|"+line+"|last" {
				t.Errorf("%q: got %q", mode+line, got)
			}
		}
	}
}

func TestALineCanBeEditedAfterAFlood(t *testing.T) {
	flood := strings.Repeat("line\r\n", 50)
	if got := transcriptOf(8, 4, flood+"last\r\n\x1b[A\x1b[4C!\r\ncovered\rnew\x1b[K"); got != strings.Repeat("line|", 50)+"last|last!|covered|new" {
		t.Errorf("got %q", got)
	}
}

func TestPlayerWrapsWideCharacters(t *testing.T) {
	s := NewScreen(4, 3)
	s.Draw("\x1b[?25l数据\x1b[1ma库表")
	var rows []string
	for _, row := range s.Frame(0).Rows {
		text := ""
		for _, run := range row.Runs {
			text += run.Text
		}
		rows = append(rows, text)
	}
	if got := strings.Join(rows, "|"); got != "数据|a库 |表  " {
		t.Errorf("got %q", got)
	}
}

func BenchmarkTranscript(b *testing.B) {
	output := strings.Repeat("Dec 25 06:00:00 web-1 app[4711]: \x1b[32mserved\x1b[0m GET /orders in 12 ms\r\n", 1000)
	filter := NewFilter(NewTranscript(120, 40, func(time.Duration, string) {}))
	b.SetBytes(int64(len(output)))
	for b.Loop() {
		filter.Drawing(output)
	}
}

func TestAFloodLeavesTheSameScreenAsItsLines(t *testing.T) {
	var flood string
	for i := range 100 {
		flood += strings.Repeat(string(rune('a'+i%26)), i%30) + "\r\n"
	}
	for _, before := range []string{"", "\x1b[3;5H", "\x1b[4;8r\x1b[H", "\x1b[2;3r\x1b[6;1H"} {
		atOnce, byLine := NewScreen(20, 8), NewScreen(20, 8)
		atOnce.Draw(before)
		atOnce.Draw(flood + "end")
		for line := range strings.Lines(before + flood + "end") {
			byLine.Draw(line)
		}
		if got, want := atOnce.Frame(0), byLine.Frame(0); !reflect.DeepEqual(got, want) {
			t.Errorf("after %q: got %v, want %v", before, got, want)
		}
	}
}
