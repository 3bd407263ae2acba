package broker

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// A Bucket is a key-value store beside the log, for what must not be exported or kept for good.
type Bucket struct {
	Name     string
	maxAge   time.Duration
	maxBytes int64
}

func (b Bucket) stream() string { return "KV_" + b.Name }

// Retention is how long a sign-in or a lockout can be kept.
const Retention = 7 * 24 * time.Hour

// The buckets.
var (
	SignIns   = Bucket{"BREAKGLASS_SIGN_INS", Retention, 64 << 20}
	Lockouts  = Bucket{"BREAKGLASS_LOCKOUTS", Retention, 64 << 20}
	Passwords = Bucket{Name: "BREAKGLASS_PASSWORDS"}
)

// EnsureBucket creates the bucket if there is none, and opens it.
func (c *Conn) EnsureBucket(ctx context.Context, b Bucket) (jetstream.KeyValue, error) {
	_, err := c.openStream(ctx, b.stream())
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		// Made as a stream, because the key-value API would turn on direct gets,
		// and a stale replica would then answer for someone who has logged out.
		_, err = c.createStream(ctx, jetstream.StreamConfig{
			Name: b.stream(), Subjects: []string{"$KV." + b.Name + ".>"}, Storage: jetstream.FileStorage, Replicas: c.replicas,
			MaxMsgsPerSubject: 1, MaxAge: b.maxAge, MaxBytes: b.maxBytes, AllowRollup: true, DenyDelete: true,
		})
	}
	var kv jetstream.KeyValue
	if err == nil {
		ctx, cancel := context.WithTimeout(ctx, openTimeout)
		defer cancel()
		kv, err = c.JS.KeyValue(ctx, b.Name)
	}
	if err != nil {
		return nil, fmt.Errorf("open bucket %s: %w", b.Name, err)
	}
	return kv, nil
}
