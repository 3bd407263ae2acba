package gate

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/store/recording"
)

// maxBatch keeps a batch, and each of its parts, under what NATS takes, by an estimate that errs high.
const maxBatch = 900 << 10

// An entry is what one caller adds to a batch. It has a use unless the use's Session is empty.
type entry struct {
	session string
	use     events.Use
	// following stand right after the use, which the gate must not have refused.
	following []events.Use
	// refused is the gate's own reason to turn the use down.
	refused  refusal.Code
	attached relay.Attachment
}

// logSize allows for the names of the fields, and for each byte of text to triple when it is escaped.
func (e *entry) logSize() int {
	size := 50 * (len(e.attached.Content) + len(e.attached.Index))
	for _, r := range e.attached.Results {
		size += 60 + len(r.Result)
	}
	size = 3*size + logSizeOf(&e.use)
	for i := range e.following {
		size += logSizeOf(&e.following[i])
	}
	return size
}

func logSizeOf(u *events.Use) int {
	size := len(u.Scope) + len(u.RequestID) + len(u.Method) + len(u.Host) + len(u.Path) + len(u.ClientIP) + len(u.MadeUpHeader) + len(u.Target) + len(u.ConnectionID) + len(u.Summary)
	size += len(u.Class) + len(u.RecordingID)
	if u.Holder != nil {
		size += len(*u.Holder)
	}
	return 256 + 3*size
}

func (e *entry) contentSize() (size int) {
	for _, pieces := range [...][]recording.Piece{e.attached.Content, e.attached.Index} {
		for _, p := range pieces {
			size += 64 + len(p.Data)
		}
	}
	return size
}

type batch struct {
	events.GrantUsed
	parts                         []recording.Part
	callers, logSize, contentSize int
	// done ends when the batch is stored, has failed, or has waited too long.
	done   context.Context
	finish context.CancelCauseFunc
	// storedBytes is set before seq, which says that the batch is stored.
	storedBytes uint64
	seq         atomic.Uint64
}

func newBatch(expectedUses int) *batch {
	limited, release := context.WithTimeout(context.Background(), logTimeout)
	done, finish := context.WithCancelCause(limited)
	return &batch{GrantUsed: events.GrantUsed{Uses: slices.Grow([]events.Use(nil), expectedUses)}, done: done, finish: func(cause error) { finish(cause); release() }}
}

func (b *batch) hasRoomFor(e *entry) bool {
	return b.logSize+e.logSize() <= maxBatch && b.contentSize+e.contentSize() <= maxBatch && b.done.Err() == nil
}

// add returns the index of e's use, if it has one that is not refused.
func (b *batch) add(e *entry) (index int) {
	index = len(b.Uses)
	switch {
	case e.refused != "":
		b.Refused = append(b.Refused, events.RefusedUse{Use: e.use, Code: string(e.refused)})
	case e.use.Session != "":
		b.Uses = append(append(b.Uses, e.use), e.following...)
	}
	b.Results = append(b.Results, e.attached.Results...)
	b.addPieces(e.session, recording.Index, e.attached.Index)
	b.addPieces(e.session, recording.Content, e.attached.Content)
	b.callers++
	b.logSize += e.logSize()
	b.contentSize += e.contentSize()
	return index
}

// addPieces keeps the indexes first, since a reader looks for a recording's content after its first summary.
func (b *batch) addPieces(session string, shelf recording.Shelf, pieces []recording.Piece) {
	if len(pieces) == 0 {
		return
	}
	i := slices.IndexFunc(b.parts, func(p recording.Part) bool { return p.Session == session && p.Shelf == shelf })
	if i < 0 {
		i = len(b.parts)
		if shelf == recording.Index {
			i = 0
		}
		b.parts = slices.Insert(b.parts, i, recording.Part{Session: session, Shelf: shelf})
	}
	b.parts[i].Pieces = append(b.parts[i].Pieces, pieces...)
}
