package ledger

import (
	"context"
	"errors"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/scan"
)

// A fold is one reading of the log.
type fold struct {
	state *grant.State
	// newest is the last message that was folded, and position its sequence.
	newest   events.Message
	position uint64
	// lastSeq is each subject's newest sequence, strays included: it guards the next append.
	lastSeq map[events.Subject]uint64
	read    map[events.Subject]uint64
	skipped map[uint64]bool
}

func newFold() *fold {
	return &fold{state: grant.NewState(), lastSeq: map[events.Subject]uint64{}, read: map[events.Subject]uint64{}, skipped: map[uint64]bool{}}
}

// apply folds a message that the stream holds, and says why if it was skipped.
func (f *fold) apply(o scan.Opened) error {
	err := f.state.Admit(o.Message, o.Event, o.Err)
	if err != nil && !errors.Is(err, grant.ErrLost) {
		f.skipped[o.Seq] = true
	}
	f.newest = o.Message
	f.position = o.Seq
	f.lastSeq[o.Subject] = o.Seq
	f.read[o.Subject]++
	return err
}

// refold reads again up to a sequence, and this time finds every gap, which takes reading the uses too.
// Only a damaged log needs it. Nothing may be admitted until the result has replaced the old fold, or been dropped.
func (l *Ledger) refold(ctx context.Context, until uint64) (*fold, error) {
	f := newFold()
	wanted := func(yield func(events.Message, error) bool) {
		for m, err := range l.Log.Whole(ctx, 0) {
			isWanted := err != nil || m.IsPlaceholder() || (Follows(m.Subject) && m.Seq <= until)
			if isWanted && !yield(m, err) {
				return
			}
		}
	}
	for o, err := range scan.All(l.Keys, wanted) {
		switch {
		case err != nil:
			return nil, err
		case o.IsPlaceholder():
			_ = f.state.Admit(o.Message, o.Event, o.Err) // it only notes the gap
		default:
			_ = f.apply(o) // whatever is skipped was logged when it was first read
		}
	}
	f.position = until
	return f, nil
}

// replace makes f the ledger's fold, and calls finish before anyone else can see it.
func (l *Ledger) replace(f *fold, finish func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.fold = f
	finish()
	l.replanAll()
}
