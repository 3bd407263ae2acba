package events

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// Stream is the name of the JetStream stream that holds the log.
const Stream = "BREAKGLASS"

const (
	keyHeader       = "Breakglass-Key"
	signatureHeader = "Breakglass-Signature"
)

// ErrConflict means that the subject had moved on, and nothing was written.
var ErrConflict = errors.New("the subject has a newer event")

// A Log keeps messages in one order and never alters them.
// It is safe for concurrent use, across processes too.
type Log struct {
	js     jetstream.JetStream
	stream jetstream.Stream
}

// NewLog returns the log that stream holds.
func NewLog(js jetstream.JetStream, stream jetstream.Stream) *Log { return &Log{js, stream} }

// Append stores m only if the last message on its subject still has the sequence after.
// After nil, m survives a crash. After ErrConflict, nothing was written.
// After any other error it may have landed, or may yet: read the subject before deciding again.
func (l *Log) Append(ctx context.Context, m Message, after uint64) (uint64, error) {
	seq, err := l.publish(ctx, m, jetstream.WithExpectLastSequencePerSubject(after))
	if IsConflict(err) {
		return 0, ErrConflict
	}
	return seq, err
}

// IsConflict reports whether err is JetStream's refusal of a guarded write, which stored nothing.
func IsConflict(err error) bool {
	const anotherInFlight = 10164 // a cluster's answer while it is storing another guarded write
	api, ok := errors.AsType[*jetstream.APIError](err)
	return ok && (api.ErrorCode == jetstream.JSErrCodeStreamWrongLastSequence || api.ErrorCode == anotherInFlight)
}

// AppendUnguarded stores m on a subject that has a single writer.
// After an error it may have landed, or may yet.
func (l *Log) AppendUnguarded(ctx context.Context, m Message) (uint64, error) {
	return l.publish(ctx, m)
}

// Put stores m at its own sequence, which must be the next. It is for restoring a backup.
func (l *Log) Put(ctx context.Context, m Message) error {
	var guard []jetstream.PublishOpt
	if len(m.Body) <= maxBody { // a larger stray may leave no room for the header
		guard = append(guard, jetstream.WithExpectLastSequence(m.Seq-1))
	}
	seq, err := l.publish(ctx, m, guard...)
	if err == nil && seq != m.Seq {
		err = fmt.Errorf("message %d landed at %d: something else is writing to the log", m.Seq, seq)
	}
	return err
}

func (l *Log) publish(ctx context.Context, m Message, opts ...jetstream.PublishOpt) (uint64, error) {
	msg := &nats.Msg{Subject: string(m.Subject), Data: m.Body}
	if m.KeyID != "" || m.Signature != "" {
		msg.Header = nats.Header{keyHeader: {m.KeyID}, signatureHeader: {m.Signature}}
	}
	ack, err := l.js.PublishMsg(ctx, msg, append(opts, jetstream.WithRetryAttempts(0))...)
	if err != nil {
		return 0, fmt.Errorf("append to the log: %w", err)
	}
	return ack.Sequence, nil
}

// Last returns the newest message that matches filter, or one with Seq 0 if there is none.
// The stream's leader answers, so every acknowledged append is seen.
func (l *Log) Last(ctx context.Context, filter Subject) (Message, error) {
	return stored(l.stream.GetLastMsgForSubject(ctx, string(filter)))
}

// Next returns the first message after a sequence that matches filter, or one with Seq 0.
func (l *Log) Next(ctx context.Context, filter Subject, after uint64) (Message, error) {
	return stored(l.stream.GetMsg(ctx, after+1, jetstream.WithGetMsgSubject(string(filter))))
}

func stored(raw *jetstream.RawStreamMsg, err error) (Message, error) {
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return Message{}, nil
	}
	if err != nil {
		return Message{}, fmt.Errorf("read the log: %w", err)
	}
	return message(raw.Sequence, raw.Subject, raw.Header, raw.Data), nil
}

// message keeps a stray's subject and headers valid text, so that it can be exported and hashed.
func message(seq uint64, subject string, h nats.Header, body []byte) Message {
	valid := func(s string) string { return strings.ReplaceAll(strings.ToValidUTF8(s, "\uFFFD"), "\x00", "\uFFFD") }
	return Message{seq, Subject(valid(subject)), valid(h.Get(keyHeader)), valid(h.Get(signatureHeader)), body}
}

// Follow yields, in stream order, the messages after a sequence that match any of the filters,
// and waits for more. It ends with an error when ctx does, or when the stream cannot be reached;
// follow again from the last sequence seen.
func (l *Log) Follow(ctx context.Context, after uint64, filters ...Subject) iter.Seq2[Message, error] {
	return func(yield func(Message, error) bool) {
		if err := l.follow(ctx, after, filters, yield); err != nil {
			yield(Message{}, fmt.Errorf("follow the log: %w", err))
		}
	}
}

// follow uses a plain consumer that needs no acknowledgements, and checks its order itself.
// The library's ordered consumer would hide an outage behind its own long back-off.
func (l *Log) follow(ctx context.Context, after uint64, filters []Subject, yield func(Message, error) bool) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	consumer, err := l.consumer(ctx, after, filters)
	if err != nil {
		return err
	}
	defer l.release(ctx, consumer)
	// Up to 256 messages at a time, but no more than 4 MiB: batches of uses are large.
	messages, err := consumer.Messages(jetstream.PullMaxMessagesWithBytesLimit(256, 4<<20),
		jetstream.PullHeartbeat(time.Second), jetstream.PullExpiry(10*time.Second))
	if err != nil {
		return err
	}
	defer messages.Stop()
	reconnected := l.js.Conn().StatusChanged(nats.CONNECTED)
	defer l.js.Conn().RemoveStatusListener(reconnected)
	go func() {
		select {
		case <-reconnected: // the consumer may have gone with its server
		case <-ctx.Done():
		}
		messages.Stop()
	}()
	for delivered := uint64(1); ; delivered++ {
		msg, err := messages.Next()
		if err != nil {
			return errors.Join(ctx.Err(), err)
		}
		meta, err := msg.Metadata()
		if err != nil {
			return err
		}
		if meta.Sequence.Consumer != delivered {
			return errors.New("a delivery was lost")
		}
		if !yield(message(meta.Sequence.Stream, msg.Subject(), msg.Headers(), msg.Data()), nil) {
			return nil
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

// Subject is [Log.Read] for the few messages of one subject. It takes no consumer, so any number of callers may use it.
func (l *Log) Subject(ctx context.Context, subject Subject) iter.Seq2[Message, error] {
	return func(yield func(Message, error) bool) {
		for after := uint64(0); ; {
			m, err := l.Next(ctx, subject, after)
			if err == nil && m.Seq == 0 || !yield(m, err) || err != nil {
				return
			}
			after = m.Seq
		}
	}
}

// Read yields the messages after a sequence that match any of the filters, up to the newest
// at the time of the call. Unless it yields an error, it has left none out.
func (l *Log) Read(ctx context.Context, after uint64, filters ...Subject) iter.Seq2[Message, error] {
	return func(yield func(Message, error) bool) {
		last, err := l.lastSeq(ctx, filters)
		for progressed := err == nil; progressed && after < last; {
			progressed = false
			for m, failed := range l.Follow(ctx, after, filters...) {
				if err = failed; err != nil {
					break
				}
				if !yield(m, nil) || m.Seq >= last {
					return
				}
				after, progressed = m.Seq, true
			}
		}
		if err != nil {
			yield(Message{}, err)
		}
	}
}

func (l *Log) lastSeq(ctx context.Context, filters []Subject) (last uint64, err error) {
	for _, filter := range filters {
		m, err := l.Last(ctx, filter)
		if err != nil {
			return 0, err
		}
		last = max(last, m.Seq)
	}
	return last, nil
}
