package console

import (
	"bufio"
	"io"
	"strconv"
	"strings"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/view"
)

// A page shows so many statements, each up to so long. One by itself is shown whole.
const statementsPerPage, excerptLength = 200, 4 << 10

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
	content, err := v.api.OpenRecording(v.r.Context(), p.Session, p.ID)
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
			// A stream's lines are bounded as they are recorded.
			e := entryOf(line, p.Only != "" || line.Type == client.LineStream)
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

func entryOf(line client.RecordedLine, whole bool) *recordedEntry {
	e, room := &recordedEntry{RecordedLine: line}, excerptLength
	excerpt := func(s string) string {
		if whole || len(s) <= room {
			room -= len(s)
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
