package events

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// Follow yields, in stream order, the messages after a sequence that match any of the filters,
// and waits for more. It ends with an error when ctx does, or when the stream cannot be reached;
// follow again from the last sequence seen.
func (l *Log) Follow(ctx context.Context, after uint64, filters ...Subject) iter.Seq2[Message, error] {
	return func(yield func(Message, error) bool) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		f := &follower{l, after, filters, yield}
		consumer, err := f.awaitConsumer(ctx)
		if err == nil {
			defer l.release(ctx, consumer)
			err = f.consume(ctx, consumer)
		}
		if !errors.Is(err, errReaderStopped) {
			yield(Message{}, fmt.Errorf("follow the log: %w", err))
		}
	}
}

var errReaderStopped = errors.New("the reader has stopped")

type follower struct {
	*Log
	after   uint64
	filters []Subject
	yield   func(Message, error) bool
}

func (f *follower) deliver(m Message) error {
	if m.Seq <= f.after {
		return nil
	}
	f.after = m.Seq
	if !f.yield(m, nil) {
		return errReaderStopped
	}
	return nil
}

// awaitConsumer asks for a consumer. A cluster cannot make one while it elects a leader of its own,
// which takes seconds, so meanwhile the messages are fetched one by one from the stream's leader.
func (f *follower) awaitConsumer(ctx context.Context) (jetstream.Consumer, error) {
	type result struct {
		consumer jetstream.Consumer
		err      error
	}
	made := make(chan result)
	go func(after uint64) {
		// The request is seen through even if the reader leaves, so that what it makes can be released.
		consumer, err := f.consumer(context.WithoutCancel(ctx), after, f.filters)
		select {
		case made <- result{consumer, err}:
		case <-ctx.Done():
			if err == nil {
				f.release(ctx, consumer)
			}
		}
	}(f.after)
	for pause := 100 * time.Millisecond; ; pause = 20 * time.Millisecond {
		select {
		case r := <-made:
			if r.err != nil {
				return nil, errors.Join(r.err, f.fetch(ctx))
			}
			return r.consumer, nil
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(pause):
			if err := f.fetch(ctx); errors.Is(err, errReaderStopped) {
				return nil, err
			}
		}
	}
}

// fetch delivers what it can in half a second.
//
// Around an election, an old leader that is behind may answer some of the questions. A message that it returns is
// still the next one, but its "not found" proves nothing. So this moves on only to a message that an answer holds.
// One question can have only one filter, so with several it reads every message.
func (f *follower) fetch(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 500*time.Millisecond)
	defer cancel()
	asked := Everything
	if len(f.filters) == 1 {
		asked = f.filters[0]
	}
	for {
		m, err := f.Next(ctx, asked, f.after)
		if err != nil || m.Seq == 0 {
			return err
		}
		if !slices.ContainsFunc(f.filters, m.Subject.matches) {
			f.after = m.Seq
		} else if err := f.deliver(m); err != nil {
			return err
		}
	}
}

// consume reads a plain consumer that needs no acknowledgements, and checks its order itself.
// The library's ordered consumer would hide an outage behind its own long back-off.
func (f *follower) consume(ctx context.Context, consumer jetstream.Consumer) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	// The library's iterator has room for exactly the messages that it has asked for, and so drops one whenever the
	// server sends a status as well. With a callback it drops none.
	messages := make(chan jetstream.Msg)
	onError := func(_ jetstream.ConsumeContext, err error) {
		// A cluster may not know of a new consumer yet. If it never does, the heartbeats go missing.
		if !errors.Is(err, nats.ErrNoResponders) {
			stop(err)
		}
	}
	consuming, err := consumer.Consume(func(msg jetstream.Msg) {
		select {
		case messages <- msg:
		case <-ctx.Done():
		}
	}, jetstream.ConsumeErrHandler(onError),
		jetstream.PullMaxMessagesWithBytesLimit(256, 2<<20), // a message can be 1 MiB, and each reader holds this much
		jetstream.PullHeartbeat(time.Second), jetstream.PullExpiry(10*time.Second))
	if err != nil {
		return err
	}
	defer consuming.Stop()
	reconnected := f.js.Conn().StatusChanged(nats.CONNECTED, nats.CLOSED)
	defer f.js.Conn().RemoveStatusListener(reconnected)
	for delivered := uint64(1); ; delivered++ {
		var msg jetstream.Msg
		select {
		case msg = <-messages:
		case <-reconnected: // the consumer may have gone with its server
			return errors.New("the connection to NATS has changed")
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		meta, err := msg.Metadata()
		if err != nil {
			return err
		}
		if meta.Sequence.Consumer != delivered {
			return errors.New("a delivery was lost")
		}
		if err := f.deliver(message(meta.Sequence.Stream, msg.Subject(), msg.Headers(), msg.Data())); err != nil {
			return err
		}
	}
}

func (l *Log) consumer(ctx context.Context, after uint64, filters []Subject) (jetstream.Consumer, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	config := jetstream.ConsumerConfig{
		DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: after + 1,
		AckPolicy: jetstream.AckNonePolicy, MemoryStorage: true, Replicas: 1, InactiveThreshold: 30 * time.Second,
	}
	for _, filter := range filters {
		config.FilterSubjects = append(config.FilterSubjects, string(filter))
	}
	return l.stream.CreateConsumer(ctx, config)
}

// release deletes a consumer at once, since a stream may have only so many. If that fails, it expires by itself.
func (l *Log) release(ctx context.Context, consumer jetstream.Consumer) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 100*time.Millisecond)
	defer cancel()
	_ = l.stream.DeleteConsumer(ctx, consumer.CachedInfo().Name)
}
