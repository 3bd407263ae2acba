package alerter

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/oklog/ulid/v2"

	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/store/ledger"
	"github.com/breakglass/breakglass/internal/store/sealed"
)

const (
	// presenceSubject carries the heartbeats. It is outside the stream, so they cost no write to disk.
	presenceSubject   = "_BREAKGLASS.alerters"
	heartbeatInterval = 200 * time.Millisecond
	// leaderTimeout is how long an alerter may go unheard before the next takes over.
	leaderTimeout = 6 * heartbeatInterval
)

// An election lets the oldest living alerter do the work, so that ops gets one alert and not two.
// It is not a lock. When in doubt both copies act, and the worst outcome is a duplicate message.
type election struct {
	nats *nats.Conn
	id   string
	// heartbeats are sealed, so that write access to NATS cannot talk every alerter into standing by.
	heartbeats sealed.Sealer[heartbeatMessage]
	channels   []string

	mu sync.Mutex
	// standbyUntil has an entry for each channel that an older alerter has.
	// Every alerter has Slack, so that entry also covers the work that belongs to no channel.
	standbyUntil map[string]time.Time
}

type heartbeatMessage struct {
	ID string
	At time.Time
	// Channels is absent from the first release's.
	Channels []string
}

func newElection(o Options) *election {
	d := &election{nats: o.NATS, id: ulid.Make().String(), heartbeats: sealed.New[heartbeatMessage](o.Signer, "presence"), standbyUntil: map[string]time.Time{}}
	for _, p := range o.Channels {
		d.channels = append(d.channels, p.Name())
	}
	return d
}

func (d *election) isLeader() bool { return d.isLeaderFor(builtInChannels[0]) }

func (d *election) isLeaderFor(channel string) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return !time.Now().Before(d.standbyUntil[channel])
}

func (d *election) standBy(channels []string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, channel := range slices.Concat(builtInChannels, channels) {
		d.standbyUntil[channel] = time.Now().Add(leaderTimeout)
	}
}

// join listens for older alerters, and returns the loop that tells the younger ones of this one.
func (d *election) join() (run func(context.Context), err error) {
	// NATS says at once if nobody is listening. Otherwise this waits for one heartbeat.
	if _, err := d.nats.Request(presenceSubject, nil, heartbeatInterval); !errors.Is(err, nats.ErrNoResponders) {
		d.standBy(d.channels)
	}
	listening, err := d.nats.Subscribe(presenceSubject, func(m *nats.Msg) {
		if b, ok := d.heartbeats.Open(string(m.Data)); ok && b.ID < d.id && time.Since(b.At).Abs() < 5*time.Second {
			d.standBy(b.Channels)
		}
	})
	return func(ctx context.Context) {
		defer func() { _ = listening.Unsubscribe() }() // the connection may have closed
		for ok := true; ok; ok = wait.For(ctx, heartbeatInterval) {
			_ = d.nats.Publish(presenceSubject, []byte(d.heartbeats.Seal(heartbeatMessage{d.id, time.Now(), d.channels}))) // if it is lost, another copy rightly takes over
		}
	}, err
}

// leavesToLeader reports whether this alerter should leave some work to an older one for now. From takeover on it
// does the work regardless, since the other may be alive and still unable to reach the provider.
func (d *election) leavesToLeader(plan *ledger.Plan, channel string, takeover time.Time) bool {
	if d.isLeaderFor(channel) || !plan.Now.Before(takeover) {
		return false
	}
	plan.WakeAt(plan.Now.Add(heartbeatInterval))
	return true
}
