package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/internal/store/ledger"
	"github.com/breakglass/breakglass/internal/store/recording"
)

// A RecordingsChange is what an operator asks of the recordings. The zero one changes nothing.
type RecordingsChange struct {
	// Resize gives them the limits of the config.
	Resize     bool
	DropBefore time.Time
	Reason     string
}

// Recordings makes the change, which goes on record first, and says how the recordings then stand.
func (h *Host) Recordings(ctx context.Context, change RecordingsChange, out io.Writer) error {
	store, err := recording.Find(ctx, h.Conn)
	if err != nil {
		return err
	}
	if change.Resize || !change.DropBefore.IsZero() {
		if err := h.limit(ctx, store, change); err != nil {
			return err
		}
		if store, err = recording.Find(ctx, h.Conn); err != nil {
			return err
		}
	}
	_, err = fmt.Fprintf(out, "The recordings use %v, and are kept for %s.\n", store.Space, text.Days(store.Keep))
	return err
}

func (h *Host) limit(ctx context.Context, store *recording.Store, change RecordingsChange) error {
	keep, size := store.Keep, store.Limit
	if change.Resize {
		keep, size = time.Duration(h.Config.Recordings.Keep), cmp.Or(uint64(h.Config.Recordings.MaxSize), size)
	}
	// NATS would make them fit by dropping the oldest, with no record of which.
	if size < store.Limit && size < store.Used+store.Used/10 {
		return fmt.Errorf("recordings.max_size is %s, but it must be at least 10%% more than the %s in use; first drop the oldest, with --drop-before", text.Size(size), text.Size(store.Used))
	}
	api, err := h.Signer(events.API)
	if err != nil {
		return err
	}
	l, err := h.Follow(ctx)
	if err != nil {
		return err
	}
	// The size erases nothing, and is what NATS may refuse. So it comes first, and ops is not told of what did not happen.
	if change.Resize {
		if err := store.Resize(ctx, store.Keep, size); err != nil {
			return fmt.Errorf("NATS did not give the recordings %s: %w", text.Size(size), err)
		}
	}
	if err := l.Append(ctx, api, events.RestoreSubject, Actor, ledger.Always(events.RecordingsLimited{
		Reason: change.Reason, KeepSeconds: int64(keep.Seconds()), LimitBytes: size, DropBefore: change.DropBefore.UTC(),
	})); err != nil {
		return err
	}
	if !change.DropBefore.IsZero() {
		if err := store.DropBefore(ctx, h.Keys, change.DropBefore); err != nil {
			return err
		}
	}
	if keep == store.Keep {
		return nil
	}
	return store.Resize(ctx, keep, size)
}

// allParts yields the recordings' messages, and none if they have no stream.
func (h *Host) allParts(ctx context.Context) iter.Seq2[events.Message, error] {
	return func(yield func(events.Message, error) bool) {
		switch store, err := recording.Find(ctx, h.Conn); {
		case errors.Is(err, broker.ErrNoRecordings):
		case err != nil:
			yield(events.Message{}, err)
		default:
			store.All(ctx)(yield)
		}
	}
}

// shelf is the recordings for an evidence bundle.
type shelf struct {
	*Host
	ctx context.Context
}

func (s shelf) Parts() iter.Seq2[events.Message, error] { return s.allParts(s.ctx) }

func (s shelf) Each(session, dir string, write func(name string, content func(io.Writer) error)) error {
	store, err := recording.Find(s.ctx, s.Conn)
	if errors.Is(err, broker.ErrNoRecordings) {
		return nil
	}
	if err != nil {
		return err
	}
	return store.CopyAll(s.ctx, s.Keys, session, dir, func(r recording.Listed, content func(io.Writer) error) { write(r.FileName(), content) })
}

// partLoader returns what puts a backup's parts back. It passes over those that are there, as after a restore that was cut short.
func (h *Host) partLoader(ctx context.Context, size uint64) (func(context.Context, events.Message) error, error) {
	if size == 0 {
		return nil, nil
	}
	store, err := recording.Ensure(ctx, h.Conn, h.Config.Recordings)
	if err == nil && store.Limit < size {
		err = store.Resize(ctx, store.Keep, size)
	}
	if err != nil {
		return nil, err
	}
	held := map[string]bool{}
	for m, err := range store.All(ctx) {
		if err != nil {
			return nil, err
		}
		held[recording.Digest(m)] = true
	}
	return func(ctx context.Context, m events.Message) error {
		if held[recording.Digest(m)] || !strings.HasPrefix(string(m.Subject), broker.RecordingsRoot) {
			return nil
		}
		return store.Put(ctx, m)
	}, nil
}
