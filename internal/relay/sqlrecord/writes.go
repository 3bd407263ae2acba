package sqlrecord

import (
	"cmp"
	"slices"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/relay"
)

// A Write is a use that may write. It may hold several statements, each with an outcome of its own.
type Write struct {
	Permit *relay.Permit
	// holds counts what its outcome still waits for: each statement in an open transaction, and its own answer.
	holds   int
	outcome events.TransactionOutcome
}

// Hold keeps the outcome open until a matching [Decided.Release].
func (w *Write) Hold() { w.holds++ }

// Note adds the outcome of one more of its statements.
func (w *Write) Note(outcome events.TransactionOutcome) {
	switch {
	case w.outcome == "" || w.outcome == outcome:
		w.outcome = outcome
	case w.outcome == events.TransactionUnknown || outcome == events.TransactionUnknown:
		w.outcome = events.TransactionUnknown
	default:
		w.outcome = events.Mixed
	}
}

// Decided gathers the writes whose outcome is known and not yet on record.
type Decided struct{ writes []*Write }

// Release ends one [Write.Hold].
func (d *Decided) Release(w *Write) {
	w.holds--
	if w.holds == 0 {
		w.outcome = cmp.Or(w.outcome, events.TransactionUnknown)
		d.writes = append(d.writes, w)
	}
}

// Take returns the outcome of w, to go with its own result, or "" if that is still open.
func (d *Decided) Take(w *Write) events.TransactionOutcome {
	i := slices.Index(d.writes, w)
	if i < 0 {
		return ""
	}
	d.writes = slices.Delete(d.writes, i, i+1)
	return w.outcome
}

// Report puts the others on record.
func (d *Decided) Report(r *relay.Recording) {
	if len(d.writes) == 0 {
		return
	}
	for _, outcome := range []events.TransactionOutcome{events.Committed, events.RolledBack, events.Mixed, events.TransactionUnknown} {
		var permits []*relay.Permit
		for _, w := range d.writes {
			if w.outcome == outcome {
				permits = append(permits, w.Permit)
			}
		}
		r.ReportTransaction(outcome, permits)
	}
	d.writes = nil
}
