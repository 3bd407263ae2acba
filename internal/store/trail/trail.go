// Package trail reads one session's uses from the event log, for whatever must work without Postgres.
package trail

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/ledger"
	"github.com/breakglass/breakglass/internal/view"
)

// A Sink takes each use once, with its result if the log has one. Uses come in the order in which they finished.
type Sink interface {
	Add(client.Use)
	// AddRefusals takes refusals that a gate only counted.
	AddRefusals(n int)
}

// ReadAll gives sink every use of a session that the log has now, including refusals after its end.
func ReadAll(ctx context.Context, l *ledger.Ledger, s grant.Session, sink Sink) error {
	r := newReader(l, s, sink)
	if err := r.read(ctx, grant.EndOfLog, time.Time{}); err != nil {
		return err
	}
	r.pass(r.joiner.Flush())
	return nil
}

// resultsWait is how long after a grant's end the results of uses that it cut short may take.
const resultsWait = 3 * time.Second

// ReadUntilEnd gives sink the uses of an ended grant up to that end. It waits a moment for their last results.
func ReadUntilEnd(ctx context.Context, l *ledger.Ledger, s grant.Session, sink Sink) error {
	r, resultsDue := newReader(l, s, sink), s.Ended.At.Add(resultsWait)
	for {
		isLastRead := time.Now().After(resultsDue)
		if err := r.read(ctx, s.Ended.Seq, resultsDue); err != nil {
			return err
		}
		if r.joiner.Waiting() == 0 || isLastRead || time.Until(resultsDue) > 2*resultsWait { // or the clocks disagree
			r.pass(r.joiner.Flush())
			return nil
		}
		if !wait.For(ctx, 200*time.Millisecond) {
			return ctx.Err()
		}
	}
}

type reader struct {
	ledger  *ledger.Ledger
	session string
	sink    Sink
	// position is the sequence that has been read up to.
	position uint64
	// seen recognises a copy by its id. Its link cannot be checked, since the reading begins in the middle of a chain.
	seen   map[string]bool
	joiner grant.ResultJoiner
}

func newReader(l *ledger.Ledger, s grant.Session, sink Sink) *reader {
	return &reader{ledger: l, session: s.ID, sink: sink, position: s.Issued.Seq, seen: map[string]bool{}}
}

// read takes the uses up to the sequence end. It reads beyond that only while results are outstanding and not overdue.
func (r *reader) read(ctx context.Context, end uint64, resultsDue time.Time) error {
	for m, err := range r.ledger.Log.Read(ctx, r.position, events.KindGate.All()) {
		if err != nil {
			return err
		}
		isAfterEnd := m.Seq > end
		if isAfterEnd && r.joiner.Waiting() == 0 {
			return nil
		}
		r.position = m.Seq
		if !isAfterEnd && !bytes.Contains(m.Body, []byte(r.session)) {
			continue
		}
		e, _ := r.ledger.Keys.Open(m) // a stray has no data
		if isAfterEnd && e.At.After(resultsDue) {
			return nil
		}
		if !r.seen[e.ID] {
			r.seen[e.ID] = true
			r.take(e, isAfterEnd)
		}
	}
	return nil
}

func (r *reader) take(e events.Event, onlyResults bool) {
	switch d := e.Data.(type) {
	case events.RefusalsCounted:
		for _, count := range d.Counts {
			if count.Session == r.session && !onlyResults {
				r.sink.AddRefusals(count.Count)
			}
		}
	case events.GrantUsed:
		var judged []grant.JudgedUse
		if !onlyResults {
			r.ledger.View(func(st *grant.State) { judged = st.Judge(e.Seq, d) })
		}
		complete, _ := r.joiner.Add(e.Seq, slices.DeleteFunc(judged, func(u grant.JudgedUse) bool { return u.Session != r.session }), d.Results)
		r.pass(complete)
	}
}

func (r *reader) pass(uses []grant.JudgedUse) {
	for i := range uses {
		r.sink.Add(view.Use(&uses[i]))
	}
}
