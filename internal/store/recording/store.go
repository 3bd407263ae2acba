package recording

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/store/broker"
)

// Config is [recordings]. Keep and MaxSize shape the stream when it is made; after that only [Store.Resize] changes it.
type Config struct {
	Keep        setting.Span `toml:"keep" default:"400d"`
	MaxSize     setting.Size `toml:"max_size"`
	MaxPerGrant setting.Size `toml:"max_per_grant" default:"256MiB"`
}

// A Store is the recordings' stream. It is safe for concurrent use.
type Store struct {
	// Limits are as they stood when it was opened.
	Limits

	js     jetstream.JetStream
	stream jetstream.Stream
	// parts is a log only in how it is read and appended to.
	parts *events.Log
}

// Limits are how much the stream holds and may hold, and for how long.
type Limits struct {
	broker.Space
	Keep time.Duration
}

// Level is Full only when a part may no longer fit, since no room need be kept here for anything else.
func (l Limits) Level() broker.Level {
	const largestPart = 1 << 20
	switch {
	case l.Limit > 0 && l.Used+min(largestPart, l.Limit/10) > l.Limit:
		return broker.Full
	case l.Space.Level() != broker.Roomy:
		return broker.High
	}
	return broker.Roomy
}

// Ensure opens the store, and makes it if there is none.
func Ensure(ctx context.Context, conn *broker.Conn, c Config) (*Store, error) {
	stream, err := conn.EnsureRecordings(ctx, time.Duration(c.Keep), uint64(c.MaxSize))
	return storeOf(conn, stream, err)
}

// Find opens the store, or fails with [broker.ErrNoRecordings].
func Find(ctx context.Context, conn *broker.Conn) (*Store, error) {
	stream, err := conn.OpenRecordings(ctx)
	return storeOf(conn, stream, err)
}

func storeOf(conn *broker.Conn, stream jetstream.Stream, err error) (*Store, error) {
	if err != nil {
		return nil, err
	}
	info := stream.CachedInfo()
	limits := Limits{broker.Space{Used: info.State.Bytes, Limit: uint64(max(info.Config.MaxBytes, 0))}, info.Config.MaxAge}
	return &Store{limits, conn.JS, stream, events.NewLog(conn.JS, stream)}, nil
}

// ErrFull means that nothing was stored, and nothing will be until someone makes room.
var ErrFull = refusal.New(refusal.Unavailable, "the recordings are full, and nothing passes unrecorded; the operator must free space with `breakglass recordings`")

// Put stores a sealed part. After nil it survives a crash. After an error other than [ErrFull] it may have landed, or may yet.
func (s *Store) Put(ctx context.Context, m events.Message) error {
	_, err := s.parts.AppendUnguarded(ctx, m)
	if refused, ok := errors.AsType[*jetstream.APIError](err); ok && strings.Contains(refused.Description, "maximum bytes") {
		return ErrFull
	}
	return err
}

// All yields every message, oldest first, unchecked.
func (s *Store) All(ctx context.Context) iter.Seq2[events.Message, error] {
	return s.parts.Read(ctx, 0, broker.RecordingsRoot+">")
}

// Resize changes how long parts are kept, and how much room they have.
func (s *Store) Resize(ctx context.Context, keep time.Duration, size uint64) error {
	config := s.stream.CachedInfo().Config
	config.MaxAge, config.MaxBytes, config.Duplicates = keep, cmp.Or(int64(size), -1), min(keep, time.Minute)
	_, err := s.js.UpdateStream(ctx, config)
	return err
}

// DropBefore erases the oldest parts, up to the first that was made at or after t.
// It goes by a part's own time, since a restore gives each a new one in the stream.
func (s *Store) DropBefore(ctx context.Context, keys *events.Keyring, t time.Time) error {
	var last uint64
	for m, err := range s.All(ctx) {
		if err != nil {
			return err
		}
		if p, err := Open(keys, m); err == nil && !p.At.Before(t) {
			break
		}
		last = m.Seq
	}
	if last == 0 {
		return nil
	}
	return s.stream.Purge(ctx, jetstream.WithPurgeSequence(last+1))
}
