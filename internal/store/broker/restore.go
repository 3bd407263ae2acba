package broker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/breakglass/breakglass/events"
)

// A restored stream says so in its metadata, from the moment that it is made. No role serves it until
// LogRestored follows the backup's last message, so a restore that dies half-way leaves nothing open.
const (
	restoredRoot    = "breakglass_restored_root"
	restoredThrough = "breakglass_restored_through"
)

// ErrRestoring means that a restore has begun and not finished.
var ErrRestoring = errors.New("a restore of the log has not finished; if it was cut short, run `breakglass restore` again with the same file")

// CheckRestore is for a process that has the log open already. It gives [ErrRestoring], as [Conn.OpenLog] would.
// It passes on the connection that is itself doing the restore.
func (c *Conn) CheckRestore(ctx context.Context) error {
	if c.isRestoring.Load() {
		return nil
	}
	stream, err := c.JS.Stream(ctx, events.Stream)
	if err != nil {
		return fmt.Errorf("open stream %s: %w", events.Stream, err)
	}
	return c.checkRestore(ctx, stream)
}

func (c *Conn) checkRestore(ctx context.Context, stream jetstream.Stream) error {
	if unfinished, err := restoring(ctx, events.NewLog(c.JS, stream), stream.CachedInfo().Config); unfinished {
		return cmp.Or(err, ErrRestoring)
	}
	return nil
}

func restoring(ctx context.Context, log *events.Log, config jetstream.StreamConfig) (bool, error) {
	through, err := strconv.ParseUint(config.Metadata[restoredThrough], 10, 64)
	if err != nil {
		return false, nil //nolint:nilerr // it is no restored stream
	}
	last, err := log.Last(ctx, events.RestoreSubject)
	if err != nil || last.Seq > through {
		return err != nil, err
	}
	// Or LogRestored has rotted. Taking that for an unfinished restore would have the next one delete the log.
	census, err := log.Census(ctx, events.RestoreSubject)
	unread := census.BySubject[string(events.RestoreSubject)]
	for _, readErr := range log.Subject(ctx, events.RestoreSubject) {
		err = errors.Join(err, readErr)
		unread--
	}
	return err != nil || (unread == 0 && census.Dropped == 0), err
}

// BeginRestore makes a stream for the backup with this size and root, and empties the buckets. One that an
// earlier try left unfinished is kept if it is resumable, and made anew if not. It refuses to touch any other log.
func (c *Conn) BeginRestore(ctx context.Context, messages uint64, root string, resumable func(*events.Log) (bool, error)) (*events.Log, error) {
	if err := c.checkServer(ctx); err != nil {
		return nil, err
	}
	c.isRestoring.Store(true)
	stream, err := c.openStream(ctx, events.Stream)
	if err == nil {
		info := stream.CachedInfo()
		unfinished, err := restoring(ctx, events.NewLog(c.JS, stream), info.Config)
		switch {
		case err != nil:
			return nil, err
		case unfinished && info.Config.Metadata[restoredRoot] == root:
			log := events.NewLog(c.JS, stream)
			if ok, err := resumable(log); ok || err != nil {
				return log, errors.Join(err, c.dropBuckets(ctx))
			}
		case info.State.LastSeq > 0:
			return nil, fmt.Errorf("there is a log here already, up to sequence %d, and a restore never overwrites one; restore into an empty data_dir or NATS", info.State.LastSeq)
		case info.State.Consumers > 0:
			return nil, errors.New("roles are reading the empty log here; stop them, wait a minute, and restore then")
		}
		if err := c.JS.DeleteStream(ctx, events.Stream); err != nil {
			return nil, fmt.Errorf("delete stream %s: %w", events.Stream, err)
		}
	} else if !errors.Is(err, jetstream.ErrStreamNotFound) {
		return nil, fmt.Errorf("open stream %s: %w", events.Stream, err)
	}
	config := c.streamConfig()
	config.Metadata = map[string]string{restoredRoot: root, restoredThrough: strconv.FormatUint(messages, 10)}
	if stream, err = c.createStream(ctx, config); err != nil {
		return nil, fmt.Errorf("create stream %s: %w", events.Stream, err)
	}
	return events.NewLog(c.JS, stream), c.dropBuckets(ctx)
}

func (c *Conn) dropBuckets(ctx context.Context) error {
	for _, b := range []Bucket{SignIns, Lockouts, Passwords} {
		if err := c.JS.DeleteStream(ctx, b.stream()); err != nil && !errors.Is(err, jetstream.ErrStreamNotFound) {
			return fmt.Errorf("empty bucket %s: %w", b.Name, err)
		}
	}
	return nil
}
