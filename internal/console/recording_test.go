package console

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/terminal"
)

func TestPagesOfStatementsMeetExactly(t *testing.T) {
	var (
		lines     [][]byte
		got, want []string
	)
	for i := range 3*statementsPerPage + 7 {
		// Many share a time, and some are out of order.
		at := time.Unix(1e9+int64(i/30-i%7/6*2), 0)
		line, _ := json.Marshal(client.RecordedLine{Type: client.LineStatement, At: at, RequestID: strconv.Itoa(i), Text: "SELECT 1"})
		result, _ := json.Marshal(client.RecordedLine{Type: client.LineResult, At: at, RequestID: strconv.Itoa(i), Result: "SELECT 1"})
		lines, want = append(lines, append(line, result...)), append(want, strconv.Itoa(i))
	}
	for start, isLast := (position{}), false; !isLast; {
		var page recordingPage
		if err := page.read(bytes.NewReader(slices.Concat(lines[max(len(got)-50, 0):]...)), start); err != nil {
			t.Fatal(err)
		}
		for _, e := range page.Entries {
			got = append(got, e.RequestID)
		}
		later, _ := url.ParseQuery(strings.TrimPrefix(page.Later, "?"))
		start.skip, _ = strconv.Atoi(later.Get("from"))
		start.at, _ = time.Parse(time.RFC3339Nano, later.Get("time"))
		isLast = page.Later == "" || len(got) > len(want)
	}
	if !slices.Equal(got, want) {
		t.Errorf("the pages have the statements %v", got)
	}
}

func TestPagesOfATranscriptMeetExactly(t *testing.T) {
	cast := terminal.Header{}.Line()
	var got, want []string
	for i := range 2*maxLines + 100 {
		want = append(want, fmt.Sprint("line ", i))
		cast = append(cast, terminal.Event{At: time.Duration(i/3) * 1001 * time.Microsecond, Kind: terminal.Output, Data: want[i] + "\r\n"}.Line()...)
	}
	for _, query := range []string{"", "LINE"} {
		got = nil
		for later := new(spokenLine); later != nil && len(got) <= len(want); {
			from, _ := time.ParseDuration(seconds(later.Seconds) + "s")
			p, err := playerOf(bytes.NewReader(cast), from, time.Minute, query)
			if err != nil || len(p.Lines) > maxLines+3 {
				t.Fatalf("a page has %d lines, %v", len(p.Lines), err)
			}
			for _, line := range p.Lines {
				got = append(got, line.Text)
			}
			later = p.Later
		}
		if !slices.Equal(got, want) {
			t.Errorf("searching for %q gives %d lines, and not the %d that there are", query, len(got), len(want))
		}
	}
}
