package console

import (
	"bufio"
	"cmp"
	"context"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/view"
)

// A page shows so many statements, each up to so long. One by itself may be longer.
const statementsPerPage, excerptLength, soleLength = 200, 4 << 10, 1 << 20

// maxPageTime bounds the reading for one page, since it may lie at the end of a large recording.
const maxPageTime = 45 * time.Second

var errPageTooSlow = refusal.New(refusal.Unavailable, "this part of the recording takes too long to show here; read it with `breakglass play`")

type recordingPage struct {
	Session, ID string
	Entries     []*recordedEntry
	// NoResult is what to say of a statement that has none.
	NoResult string
	// Only is the number of the one statement that was asked for, and Later where the next page is.
	Only, Later string
	// Player is set in place of Entries for a terminal.
	Player *player
}

// A recordedEntry is a statement with its result, or else only a remark.
type recordedEntry struct {
	client.RecordedLine
	Values []string
	Cut    bool
	Remark string
	// HasTransaction is set for a SQL statement that may write.
	HasTransaction bool
}

func recording(v *visit) (p recordingPage, err error) {
	query := v.r.URL.Query()
	p = recordingPage{Session: v.r.PathValue("id"), ID: v.r.PathValue("recording"), Only: query.Get("statement")}
	from, _ := strconv.Atoi(query.Get("from")) // anything else is the start
	v.Section = "sessions"
	ctx, cancel := context.WithTimeoutCause(v.r.Context(), maxPageTime, errPageTooSlow)
	defer func() {
		if err != nil {
			err = cmp.Or(context.Cause(ctx), err)
		}
		cancel()
	}()
	content, err := v.api.OpenRecording(ctx, p.Session, p.ID)
	if err != nil {
		return p, err
	}
	defer content.Close()
	lines := bufio.NewReader(content)
	if start, _ := lines.Peek(len(castStart)); string(start) == castStart { // an error comes again below
		p.Player, err = playerOf(v, lines)
		return p, err
	}
	session, err := v.api.Session(v.r.Context(), p.Session)
	if err != nil {
		return p, err
	}
	p.NoResult = noResult(session)
	err = p.read(lines, from)
	return p, err
}

const castStart = `{"version":`

// read counts from in the lines that take an entry of their own.
func (p *recordingPage) read(content io.Reader, from int) error {
	count, awaiting := 0, incompleteEntries{}
	var isSQL, shownOnly bool
	for line, err := range client.RecordedLines(content) {
		if err != nil {
			return err
		}
		isSQL = isSQL || line.Type == client.LineConnect
		awaiting.complete(line)
		if len(awaiting) == 0 && (p.Later != "" || (p.Only != "" && shownOnly)) {
			return nil
		}
		if line.Type == client.LineTransaction || (line.Type == client.LineResult && line.RequestID != "") {
			continue // it is shown with its statement, which may be on another page
		}
		count++
		switch hasText := line.Type == client.LineStatement || line.Type == client.LineStream; {
		case count <= from || p.Later != "" || (p.Only != "" && line.RequestID != p.Only && line.Type != client.LineMissing):
		case len(p.Entries) >= statementsPerPage:
			p.Later = "?from=" + strconv.Itoa(count-1)
			if len(awaiting) == 0 {
				return nil
			}
		case hasText:
			room := excerptLength
			if p.Only != "" || line.Type == client.LineStream { // a stream's lines are bounded as they are recorded
				room = soleLength
			}
			e := entryOf(line, room)
			p.Entries = append(p.Entries, e)
			if line.Type == client.LineStatement {
				e.HasTransaction = isSQL && line.Write
				awaiting[line.RequestID], shownOnly = e, true
			}
		default:
			p.Entries = append(p.Entries, &recordedEntry{RecordedLine: line, Remark: view.Remark(line)})
		}
	}
	return nil
}

// incompleteEntries are the page's statements that still lack a result, or the outcome of their transaction.
type incompleteEntries map[string]*recordedEntry

func (entries incompleteEntries) complete(line client.RecordedLine) {
	for _, id := range line.RequestIDs {
		if e := entries[id]; e != nil {
			e.TransactionOutcome = line.TransactionOutcome
			delete(entries, id)
		}
	}
	e := entries[line.RequestID]
	if e == nil || line.Type != client.LineResult {
		return
	}
	e.TransactionOutcome, line.TransactionOutcome = line.TransactionOutcome, "" // the page shows it apart from the remark
	e.Remark, e.ResultStatus = view.Remark(line), string(view.ResultStatus(events.ResultStatus(line.ResultStatus), line.Result))
	if !e.HasTransaction || e.TransactionOutcome != "" {
		delete(entries, line.RequestID)
	}
}

func entryOf(line client.RecordedLine, room int) *recordedEntry {
	const labelLength = 8 // or countless empty parameters would fit
	e := &recordedEntry{RecordedLine: line}
	excerpt := func(s string) string {
		if len(s) <= room && room > 0 {
			room = max(room-len(s)-labelLength, 0)
			return s
		}
		s, room, e.Cut = strings.ToValidUTF8(strings.Clone(s[:room]), ""), 0, true
		return s + "…"
	}
	e.Text, e.Raw, e.Parameters = excerpt(view.Text(line)), nil, nil
	for i := 0; i < len(line.Parameters) && !e.Cut; i++ {
		e.Values = append(e.Values, "$"+strconv.Itoa(i+1)+" = "+excerpt(view.Parameter(line.Parameters[i])))
	}
	return e
}
