package ledger

import (
	"bytes"
	"context"

	"github.com/breakglass/breakglass/events"
)

// A batchInFlight is on its way to the log and back.
type batchInFlight struct {
	sent       events.Message
	readBackAt chan uint64
}

// GateSubject returns the subject for one run of this process's gate.
func (l *Ledger) GateSubject(run string) events.Subject { return events.GateSubject(l.processID, run) }

// AppendBatch stores m on a [Ledger.GateSubject], and returns its sequence once the ledger has read it
// back. The ledger reads in stream order, so it has then seen every revocation that came before m.
// One call may run at a time on a subject. After an error m may have landed, or may yet.
func (l *Ledger) AppendBatch(ctx context.Context, m events.Message) (uint64, error) {
	b := &batchInFlight{m, make(chan uint64, 1)}
	l.inFlight.Store(m.Subject, b)
	defer l.inFlight.Delete(m.Subject)
	// Only the acknowledgement says that m is on disk.
	if err := l.AppendUnguarded(ctx, m); err != nil {
		return 0, err
	}
	select {
	case seq := <-b.readBackAt:
		return seq, nil
	case <-ctx.Done():
		return 0, ctx.Err()
	}
}

// AppendUnguarded stores m on a subject that only this process writes. After an error m may have landed, or may yet.
func (l *Ledger) AppendUnguarded(ctx context.Context, m events.Message) error {
	if err := l.AwaitWritable(ctx); err != nil {
		return err
	}
	_, err := l.Log.AppendUnguarded(ctx, m)
	l.noteWrite(err)
	return err
}

// confirmBatch notes that m has been read, and tells AppendBatch where its batch stands, if m is that very message.
func (l *Ledger) confirmBatch(m events.Message) {
	l.lastBatch.Store(&m)
	found, inFlight := l.inFlight.Load(m.Subject)
	if !inFlight {
		return
	}
	if b := found.(*batchInFlight); m.KeyID == b.sent.KeyID && m.Signature == b.sent.Signature && bytes.Equal(m.Body, b.sent.Body) {
		select {
		case b.readBackAt <- m.Seq:
		default: // a copy
		}
	}
}
