package broker

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/breakglass/breakglass/events"
)

// ErrUnsafe means that the server or the stream could lose or alter events. Waiting will not mend it.
var ErrUnsafe = errors.New("NATS is not configured safely enough to store the event log")

// ErrNoLog means that the stream does not exist.
var ErrNoLog = errors.New("there is no log yet; `breakglass serve` creates it")

// EnsureLog creates the stream if there is none, and opens it.
func (c *Conn) EnsureLog(ctx context.Context) (*events.Log, error) {
	log, err := c.OpenLog(ctx)
	if !errors.Is(err, ErrNoLog) {
		return log, err
	}
	if _, err := c.createStream(ctx, c.streamConfig()); err != nil && !errors.Is(err, jetstream.ErrStreamNameAlreadyInUse) {
		return nil, fmt.Errorf("create stream %s: %w", events.Stream, err)
	}
	return c.OpenLog(ctx)
}

// OpenLog opens the stream, after checking that its settings keep every event.
func (c *Conn) OpenLog(ctx context.Context) (*events.Log, error) {
	if err := c.checkServer(ctx); err != nil {
		return nil, err
	}
	stream, err := c.openStream(ctx, events.Stream)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		return nil, ErrNoLog
	}
	if err != nil {
		return nil, fmt.Errorf("open stream %s: %w", events.Stream, err)
	}
	if faults := c.faults(stream.CachedInfo().Config); faults != nil {
		return nil, fmt.Errorf("%w: stream %s %s", ErrUnsafe, events.Stream, strings.Join(faults, "; it "))
	}
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	if err := c.checkRestore(ctx, stream); err != nil {
		return nil, err
	}
	return events.NewLog(c.JS, stream), nil
}

func (c *Conn) streamConfig() jetstream.StreamConfig {
	return jetstream.StreamConfig{
		Name: events.Stream, Description: "The breakglass event log. Never edit, limit or purge it.",
		Subjects: []string{string(events.Everything)}, Storage: jetstream.FileStorage, Replicas: c.replicas,
		DenyDelete: true, DenyPurge: true, MaxMsgSize: 1 << 20,
	}
}

func (c *Conn) faults(s jetstream.StreamConfig) (faults []string) {
	for _, check := range []struct {
		bad   bool
		fault string
	}{
		{s.Storage != jetstream.FileStorage, "is kept in memory, and needs file storage"},
		{s.Retention != jetstream.LimitsPolicy, "drops messages once they are read, and needs limits retention"},
		{s.MaxAge > 0 || s.MaxMsgs > 0 || s.MaxBytes > 0 || s.MaxMsgsPerSubject > 0, "has a retention limit, and must have none"},
		{s.MaxMsgSize > 0 && s.MaxMsgSize < 1<<20, "limits a message to less than 1 MiB"},
		{!s.DenyDelete || !s.DenyPurge, "allows deletes or purges, and needs deny_delete and deny_purge"},
		{s.AllowRollup || s.AllowMsgTTL, "lets a message erase others or itself (allow_rollup_hdrs, allow_msg_ttl)"},
		{s.PersistMode == jetstream.AsyncPersistMode, "acknowledges before it syncs (persist_mode async)"},
		{s.AllowDirect, "lets a stale replica answer reads (allow_direct)"},
		{s.NoAck || s.Sealed, "acknowledges no writes (no_ack, sealed)"},
		{s.Mirror != nil || len(s.Sources) > 0 || s.SubjectTransform != nil, "takes or rewrites messages from elsewhere"},
		{!slices.Equal(s.Subjects, []string{string(events.Everything)}), "must have the one subject " + string(events.Everything)},
		{s.Replicas < c.replicas, fmt.Sprintf("has %d replicas where nats.replicas asks for %d", s.Replicas, c.replicas)},
	} {
		if check.bad {
			faults = append(faults, check.fault)
		}
	}
	return faults
}
