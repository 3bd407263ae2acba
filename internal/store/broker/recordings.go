package broker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// The recordings' stream, and what its subjects start with.
const (
	RecordingsStream = "BREAKGLASS_RECORDINGS"
	RecordingsRoot   = "breakglass-recordings."
)

// ErrNoRecordings means that their stream does not exist.
var ErrNoRecordings = errors.New("there are no recordings yet; their stream is created when a gate first starts with a target")

// OpenRecordings opens their stream, after checking that it drops nothing before its time.
func (c *Conn) OpenRecordings(ctx context.Context) (jetstream.Stream, error) {
	stream, err := c.openStream(ctx, RecordingsStream)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		return nil, ErrNoRecordings
	}
	if errors.Is(err, context.DeadlineExceeded) && c.JS.Conn().IsConnected() {
		err = errors.New("no answer came; this NATS user may lack the permission")
	}
	if err != nil {
		return nil, fmt.Errorf("open stream %s: %w", RecordingsStream, err)
	}
	s := stream.CachedInfo().Config
	keepsAll := s.Retention == jetstream.LimitsPolicy && s.Discard == jetstream.DiscardNew && s.MaxMsgsPerSubject <= 0 && !s.AllowRollup && !s.AllowMsgTTL
	if !keepsAll || s.Storage != jetstream.FileStorage || s.PersistMode == jetstream.AsyncPersistMode || s.Replicas < c.replicas {
		return nil, fmt.Errorf("stream %s could lose a recording: it needs synced file storage with %d replicas, and to refuse new messages when it is full", RecordingsStream, c.replicas)
	}
	return stream, nil
}

// EnsureRecordings creates their stream if there is none, and opens it. A size of 0 takes a share of the store.
func (c *Conn) EnsureRecordings(ctx context.Context, keep time.Duration, size uint64) (jetstream.Stream, error) {
	const insufficientStorage, smallestShare = 10047, 32 << 20
	if stream, err := c.OpenRecordings(ctx); !errors.Is(err, ErrNoRecordings) {
		return stream, err
	}
	// NATS reserves the size, and an outside one does not say how much it has.
	for tried := cmp.Or(size, c.recordingsShare()); ; tried /= 2 {
		_, err := c.createStream(ctx, jetstream.StreamConfig{
			Name: RecordingsStream, Description: "What was run through breakglass. Change it only with `breakglass recordings`.",
			Subjects: []string{RecordingsRoot + ">"}, Storage: jetstream.FileStorage, Replicas: c.replicas,
			MaxAge: keep, MaxBytes: int64(tried), Discard: jetstream.DiscardNew, DenyDelete: true, Duplicates: min(keep, time.Minute),
		})
		if err == nil || errors.Is(err, jetstream.ErrStreamNameAlreadyInUse) {
			return c.OpenRecordings(ctx)
		}
		refused, _ := errors.AsType[*jetstream.APIError](err)
		if refused == nil || refused.ErrorCode != insufficientStorage || size != 0 || tried <= smallestShare {
			return nil, fmt.Errorf("create stream %s: %w", RecordingsStream, err)
		}
	}
}

// recordingsShare is a quarter of the embedded store or of the log's stated limit, up to 20 GiB. With neither it is 1 GiB.
func (c *Conn) recordingsShare() uint64 {
	var server access
	if c.dataDir != "" {
		server, _ = readAccess(c.dataDir) // without it, the next is used
	}
	return min(cmp.Or(server.MaxStore, c.maxLogSize, 4<<30)/4, 20<<30)
}

// reservedForRecordings returns their size and limit. Only the embedded server is asked: elsewhere a role may have no permission to.
func (c *Conn) reservedForRecordings(ctx context.Context) (Space, error) {
	stream, err := c.JS.Stream(ctx, RecordingsStream)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		return Space{}, nil
	}
	if err != nil {
		return Space{}, err
	}
	info := stream.CachedInfo()
	return Space{info.State.Bytes, max(uint64(max(info.Config.MaxBytes, 0)), info.State.Bytes)}, nil
}
