package relay

import (
	"cmp"
	"context"
	"slices"
	"sync/atomic"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
)

// A Permit is the proof that a use is on disk, and that the log allowed it. It is safe for concurrent use.
type Permit struct {
	conn      *Conn
	ref       UseRef
	class     events.Class
	requestID string
	// recording is nil for a use with no content.
	recording           *Recording
	forwarded, finished atomic.Bool
}

// A Result is what came of a use.
type Result struct {
	Status events.ResultStatus
	// Text goes into the log, so it must hold nothing that a user sent.
	Text string
	// Transaction is set for a statement that may write, if its transaction has ended by now.
	Transaction events.TransactionOutcome
	// Copied describes streams that were not recorded in full. It goes only into the recording.
	Copied []client.Copied
}

// Cut is the result of a use that was ended early.
func Cut(why error) Result { return Result{Status: events.ResultCut, Text: "cut: " + ReasonText(why)} }

// NotSent is the result of a use that never reached the upstream.
func NotSent(why error) Result {
	return Result{Status: events.ResultCut, Text: "not sent: " + ReasonText(why)}
}

// Line returns the result as a line of a recording.
func (r Result) Line(requestID string) []byte {
	return Line(client.RecordedLine{
		Type: client.LineResult, RequestID: requestID, Result: r.Text, ResultStatus: string(r.Status),
		TransactionOutcome: string(r.Transaction), Copied: r.Copied,
	})
}

// CheckFresh succeeds if the token still worked at some moment after the call. It waits while the log is unavailable.
func (p *Permit) CheckFresh() error {
	c := p.conn
	err := c.warnIfSlow(func() error {
		return c.retryWhileUnavailable(c.ctx, func() error { return c.listener.Gate.CheckFresh(c.ctx, c.TokenRef) })
	})
	return cmp.Or(err, context.Cause(c.ctx))
}

// Record is [Permit.CheckFresh] that first stores lines in the use's recording.
func (p *Permit) Record(lines []byte) error {
	if len(lines) == 0 {
		return p.CheckFresh()
	}
	c, r := p.conn, p.recording
	if err := r.add(lines); err != nil {
		return err
	}
	store := r.storeUntil(c.ctx)
	if err := c.warnIfSlow(func() error { return r.commit(store, store) }); err != nil {
		return err
	}
	// The gate has read its own batch back, so its cache holds every event that came before.
	return c.Err()
}

// Finish queues the use's result for the log, and adds it to a recording that is not a terminal's.
// Only the first result counts. The result of connecting is left to [Conn.Close].
func (p *Permit) Finish(r Result) { p.finish(r, func() []byte { return r.Line(p.requestID) }) }

// abandon finishes a use whose connection has closed.
func (p *Permit) abandon(why error) {
	switch reason := ReasonText(why); {
	case p.class == events.ClassConnection:
		status := endStatus(why)
		p.finish(Result{Status: status, Text: "ended: " + reason}, func() []byte {
			return Line(client.RecordedLine{Type: client.LineEnd, Result: reason, ResultStatus: string(status)})
		})
	case p.forwarded.Load():
		p.Finish(Result{Status: events.ResultUnknown, Text: "unknown: " + reason})
	default:
		p.Finish(NotSent(why))
	}
}

func (p *Permit) finish(r Result, line func() []byte) {
	alreadyFinished := p.finished.Swap(true)
	if alreadyFinished {
		return
	}
	c := p.conn
	if p.recording != nil && !p.recording.summary.Terminal {
		p.recording.Append(line())
	}
	c.listener.results.add(c.TokenRef, events.UseResult{
		Session: c.Session, Seq: p.ref.Seq, Index: p.ref.Index, Result: r.Text, Status: r.Status, Transaction: r.Transaction,
	})
	c.whileOpen(func() { delete(c.unfinished, p) })
}

// ReportTransaction records what became of statements whose transaction was still open when they finished.
// They must be uses of this recording.
func (r *Recording) ReportTransaction(outcome events.TransactionOutcome, statements []*Permit) {
	const perLine = 1000
	c := r.conn
	for some := range slices.Chunk(statements, perLine) {
		line := client.RecordedLine{Type: client.LineTransaction, TransactionOutcome: string(outcome)}
		// A reader that does not know this type of line shows its result.
		line.Result = text.Plural(len(some), "earlier write") + ": " + string(outcome)
		for _, p := range some {
			line.RequestIDs = append(line.RequestIDs, p.requestID)
			c.listener.results.add(c.TokenRef, events.UseResult{Session: c.Session, Seq: p.ref.Seq, Index: p.ref.Index, Transaction: outcome})
		}
		r.Append(Line(line))
	}
}
