package console

import (
	"cmp"
	"context"
	"io"
	"net/url"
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

// A page ends early once its statements have maxPageText. It then reads on for maxLookAhead, to find what came of them.
const maxPageText, maxLookAhead = 16 << 20, 400 * time.Millisecond

// maxPageTime bounds the reading for one page, since some output is very slow to emulate.
const maxPageTime = 45 * time.Second

var errPageTooSlow = refusal.New(refusal.Unavailable, "this part of the recording takes too long to show here; read it with `breakglass play`")

type recordingPage struct {
	Session, ID string
	Entries     []*recordedEntry
	// NoResult is what to say of a statement that has none.
	NoResult string
	// Only is the number of the one statement that was asked for, and Later where the next page is.
	Only, Later string
	// HasLaterResults is set if what came of some statements is too far on in the recording to be shown here.
	HasLaterResults bool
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
	v.Section = "sessions"
	ctx, cancel := context.WithTimeoutCause(v.r.Context(), maxPageTime, errPageTooSlow)
	defer func() {
		if err != nil {
			err = cmp.Or(context.Cause(ctx), err)
		}
		cancel()
	}()
	session, err := v.api.Session(ctx, p.Session)
	if err != nil {
		return p, err
	}
	rec, err := v.findRecording()
	if err != nil {
		return p, err
	}
	// Whatever cannot be parsed means the start.
	var start position
	start.skip, _ = strconv.Atoi(query.Get("from"))
	start.at, _ = time.Parse(time.RFC3339Nano, query.Get("time"))
	elapsed, _ := time.ParseDuration(query.Get("at") + "s")
	if rec.Terminal {
		start.at = rec.StartedAt.Add(elapsed)
	}
	content, err := v.api.OpenRecordingFrom(ctx, p.Session, p.ID, start.at)
	if err != nil {
		return p, err
	}
	defer content.Close()
	if rec.Terminal {
		length := cmp.Or(rec.EndedAt, session.EndedAt, new(time.Now())).Sub(rec.StartedAt)
		p.Player, err = playerOf(content, max(elapsed, 0), length, strings.TrimSpace(query.Get("q")))
		return p, err
	}
	if p.Only != "" { // the time only says where to look for it
		start = position{}
	}
	p.NoResult = noResult(session)
	err = p.read(content, start)
	return p, err
}

// A position is a place among the lines that take an entry of their own: so many after the first that is dated at or after at.
type position struct {
	at   time.Time
	skip int
}

// advance moves it to a line, from the one before. Lines may share a time, or be slightly out of order.
func (p position) advance(line client.RecordedLine) position {
	if line.At.After(p.at) {
		return position{at: line.At}
	}
	return position{p.at, p.skip + 1}
}

func (p *recordingPage) read(content io.Reader, start position) error {
	var (
		awaiting         = incompleteEntries{}
		current          = position{skip: -1}
		isSQL            bool
		skipped, written int
		// fullAt is when the page got its last entry.
		fullAt time.Time
	)
	for line, err := range client.RecordedLines(content) {
		if err != nil {
			return err
		}
		isSQL = isSQL || line.Type == client.LineConnect
		awaiting.complete(line)
		if isWithItsStatement := line.Type == client.LineTransaction || (line.Type == client.LineResult && line.RequestID != ""); !isWithItsStatement {
			current = current.advance(line)
			switch {
			case !fullAt.IsZero() || current.at.Before(start.at):
			case skipped < start.skip:
				skipped++
			case p.Only != "" && line.RequestID != p.Only && line.Type != client.LineMissing:
			case len(p.Entries) >= statementsPerPage || written > maxPageText:
				p.Later, fullAt = "?from="+strconv.Itoa(current.skip)+"&time="+url.QueryEscape(instant(current.at)), time.Now()
			default:
				written += len(line.Text) + len(line.Raw) + parameterBytes(line)
				p.add(line, isSQL, awaiting)
				if p.Only != "" && line.Type == client.LineStatement {
					fullAt = time.Now()
				}
			}
		}
		if !fullAt.IsZero() && (len(awaiting) == 0 || time.Since(fullAt) > maxLookAhead) {
			p.leaveOpen(awaiting)
			return nil
		}
	}
	return nil
}

func (p *recordingPage) add(line client.RecordedLine, isSQL bool, awaiting incompleteEntries) {
	if line.Type != client.LineStatement && line.Type != client.LineStream {
		p.Entries = append(p.Entries, &recordedEntry{RecordedLine: line, Remark: view.Remark(line)})
		return
	}
	room := excerptLength
	if p.Only != "" || line.Type == client.LineStream { // a stream's lines are bounded as they are recorded
		room = soleLength
	}
	e := entryOf(line, room)
	p.Entries = append(p.Entries, e)
	if line.Type == client.LineStatement {
		e.HasTransaction = isSQL && line.Write
		awaiting[line.RequestID] = e
	}
}

// leaveOpen keeps the page from saying that something has no result or outcome, where it has not read that far.
func (p *recordingPage) leaveOpen(awaiting incompleteEntries) {
	for _, e := range awaiting {
		e.Remark, e.HasTransaction, p.HasLaterResults = cmp.Or(e.Remark, "its result is further on"), false, true
	}
}

func parameterBytes(line client.RecordedLine) (size int) {
	for _, parameter := range line.Parameters {
		size += len(parameter.Text) + len(parameter.Raw)
	}
	return size
}

func instant(t time.Time) string { return t.UTC().Format(time.RFC3339Nano) }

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
