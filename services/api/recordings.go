package api

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/budget"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/internal/store/ledger"
	"github.com/breakglass/breakglass/internal/store/recording"
)

// readingsPerMinute bounds what one reader can put into the log.
const readingsPerMinute = 60

type targetsQuery struct {
	Destination string `query:"destination" doc:"LOGIN@HOST or LOGIN@HOST+PORT. Each SSH target says if it would refuse that."`
}

func (a *api) targets(c *call, in targetsQuery) (list client.TargetList, err error) {
	scopes := a.Policy.ScopesFor(c.who)
	// Someone who was made a grantee may ask for nothing, and still needs to know where to connect.
	a.Ledger.View(func(st *grant.State) {
		for _, s := range st.Live() {
			if s.Grantee == c.who.User {
				scopes = append(scopes, grant.Scope{Name: s.Scope, Covers: s.Covers})
			}
		}
	})
	for _, t := range a.Targets {
		for _, scope := range scopes {
			if scope.Opens(t.Scope) && !slices.Contains(t.OpenedBy, scope.Name) {
				t.OpenedBy = append(t.OpenedBy, scope.Name)
			}
		}
		if in.Destination != "" && a.Unlisted != nil {
			t.Unlisted = a.Unlisted(t.Name, in.Destination)
		}
		if t.OpenedBy != nil {
			list.Targets = append(list.Targets, t)
		}
	}
	return list, nil
}

// listed returns no store if there is none.
func (a *api) listed(c *call, session string) (*recording.Store, []recording.Listed, error) {
	store, err := recording.Find(c, a.Conn)
	if errors.Is(err, broker.ErrNoRecordings) {
		return nil, nil, nil
	}
	var found []recording.Listed
	if err == nil {
		found, err = store.List(c, a.Ledger.Keys, session)
	}
	if err != nil {
		return nil, nil, refusal.Down("the stream of recordings (NATS)", err)
	}
	return store, found, nil
}

func (a *api) recordings(c *call, _ nothing) (list client.RecordingList, err error) {
	s, err := a.session(c)
	if err != nil {
		return list, err
	}
	list.Recordings, err = a.recordingsOf(c, s.ID)
	return list, err
}

func (a *api) recordingsOf(c *call, session string) (recordings []client.Recording, err error) {
	_, found, err := a.listed(c, session)
	for _, r := range found {
		recordings = append(recordings, r.Recording)
	}
	return recordings, err
}

func (a *api) recording(c *call, _ nothing) (download, error) {
	s, err := a.session(c)
	if err != nil {
		return download{}, err
	}
	if !a.Policy.MayReadRecordings(c.who, s) {
		return download{}, refusal.New(refusal.Forbidden, "a recording may contain secrets, so only the grantee and the reviewers may read it")
	}
	store, found, err := a.listed(c, s.ID)
	if err != nil {
		return download{}, err
	}
	id, _ := grant.SessionID(c.r.PathValue("recording")) // both are ULIDs
	i := slices.IndexFunc(found, func(r recording.Listed) bool { return r.ID == id })
	if i < 0 {
		return download{}, refusal.New(refusal.NotFound, "the session has no recording with that id; it may have aged out, or been dropped")
	}
	if err := cmp.Or(a.readings.admit(c), a.Space.Check()); err != nil {
		return download{}, err
	}
	place, longLine := a.Budget.ForReader(c.who.User)
	if err := place.Reserve(c, 1); err != nil {
		return download{}, err
	}
	context.AfterFunc(c, func() { place.Set(0) }) // the request's context ends with its answer
	if err := a.append(c, events.SessionSubject(s.ID), ledger.Always(events.RecordingRead{Recording: id, Caller: a.caller(c)})); err != nil {
		return download{}, err
	}
	mediaType := jsonLines
	if found[i].Terminal {
		mediaType = "application/x-asciicast"
	}
	return download{s.ID + "-" + found[i].FileName(), mediaType, func(w io.Writer) error { return store.Copy(c, w, a.Ledger.Keys, found[i], longLine) }}, nil
}

const jsonLines = "application/jsonl"

// A download is an answer that is written as it is read.
type download struct {
	name, mediaType string
	write           func(io.Writer) error
}

func (a *api) send(c *call, d download) {
	h := c.w.Header()
	h.Set("Content-Type", d.mediaType)
	h.Set("Content-Disposition", `attachment; filename="`+d.name+`"`)
	h.Set("Cache-Control", "no-store")
	h.Set("X-Content-Type-Options", "nosniff")
	c.w.WriteHeader(http.StatusOK)
	control := http.NewResponseController(c.w)
	_ = control.SetReadDeadline(time.Time{}) // the console's writer has none
	if err := d.write(downloadWriter{c.w, control, time.Now().Add(time.Hour)}); err != nil {
		if c.Err() == nil {
			a.Logger.Warn("a download broke off", "route", c.r.Pattern, "error", err)
		}
		panic(http.ErrAbortHandler) // so that it cannot pass for whole
	}
}

// A downloadWriter lets a reader pause between lines, as a pager does. Within a very long line it must keep reading,
// because every other reader of such a line is waiting for it.
type downloadWriter struct {
	w        io.Writer
	control  *http.ResponseController
	deadline time.Time
}

func (d downloadWriter) Write(lines []byte) (written int, err error) {
	const chunkSize, chunkTime = 256 << 10, budget.MaxWait / 2
	for chunk := range slices.Chunk(lines, chunkSize) {
		deadline := d.deadline
		if len(lines) >= budget.LongLine {
			deadline = time.Now().Add(chunkTime)
		}
		_ = d.control.SetWriteDeadline(deadline) // the console's writer has none
		n, err := d.w.Write(chunk)
		written += n
		if err != nil {
			return written, err
		}
	}
	_ = d.control.SetWriteDeadline(d.deadline) // in HTTP/2 a deadline would pass even between two writes
	return written, nil
}
