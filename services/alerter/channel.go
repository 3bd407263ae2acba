package alerter

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/time/rate"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/ledger"
)

type channel struct {
	alerting.Channel
	alerting.Profile
	name      string
	scheduler *scheduler
	// lanes keep a long backlog of notices cheap. Each rank has its own, so that no alarm waits behind follow-ups.
	lanes [ranks]ledger.Lane
	// account is an HMAC of the provider's account, if receipts count only once that is known to be live.
	account string
	// targetNews paces the messages about targets, so that one which flaps cannot use up a mail quota in minutes.
	targetNews *rate.Limiter
	// refusal is the last time that it refused a notice for good, which is not in the log.
	refusal atomic.Pointer[grant.ChannelRefusal]
	// checkNow asks for a check before the next one is due.
	checkNow chan struct{}
	// pageArrivedBy is when a pager's last unclear attempt can no longer be on its way.
	pageArrivedBy atomic.Pointer[time.Time]

	latency  prometheus.Observer
	failures prometheus.Counter
	up       prometheus.Gauge
}

func newChannel(o Options, p alerting.Provider) *channel {
	meter, label := promauto.With(o.Metrics), prometheus.Labels{"channel": p.Name()}
	ch := &channel{
		Channel: p.Open(), Profile: alerting.ProfileOf(p), name: p.Name(), scheduler: newScheduler(),
		targetNews: rate.NewLimiter(rate.Every(time.Minute), 5), checkNow: make(chan struct{}, 1),
		latency: meter.NewHistogram(prometheus.HistogramOpts{
			Name: "break_glass_alert_seconds", Help: "The time from a request until the channel accepted its alert.", ConstLabels: label,
			Buckets: []float64{.1, .25, .5, 1, 2.5, 5, 10, 20, 30},
		}),
		up: meter.NewGauge(prometheus.GaugeOpts{
			Name: "break_glass_channel_up", Help: "Whether the channel passed its last check.", ConstLabels: label,
		}),
		failures: meter.NewCounter(prometheus.CounterOpts{
			Name: "break_glass_alert_failures_total", Help: "Attempts to send that the channel did not accept.", ConstLabels: label,
		}),
	}
	if checker, ok := ch.Channel.(alerting.LiveChecker); ok && !ch.Copy {
		mac := hmac.New(sha256.New, o.Signer.Secret("live account"))
		mac.Write([]byte(checker.Account()))
		ch.account = hex.EncodeToString(mac.Sum(nil))
	}
	return ch
}

// isForPeople reports whether several notices may reach the channel as one message.
// A pager and a program each expect one for each event.
func (ch *channel) isForPeople() bool { return !ch.Pages && !ch.Everything }

// An outgoing is one message on its way to one channel.
type outgoing struct {
	channel *channel
	message alerting.Message
	// isDoubtful is set if the log did not know the channel's account to be live when the message was written,
	// and isConfirmed once the provider has said that it is.
	isDoubtful  bool
	isConfirmed atomic.Bool
	accepted    atomic.Pointer[alerting.Receipt]
}

func (ch *channel) prepare(st *grant.State, m alerting.Message) *outgoing {
	return &outgoing{channel: ch, message: m, isDoubtful: ch.account != "" && !st.IsLiveAccount(ch.account)}
}

// send makes one attempt at a message whose receipt counts toward a grant. If the account is in doubt, it sends the
// message while it asks about that. Once the message has been accepted, later attempts only ask.
func (o *outgoing) send(ctx context.Context) (alerting.Receipt, error) {
	receipt, live, err := o.sendAndAsk(ctx)
	if err != nil {
		return alerting.Receipt{}, err
	}
	if err := <-live; err != nil {
		return alerting.Receipt{}, fmt.Errorf("it accepted the message, but has not confirmed that it delivers mail: %w", err)
	}
	return receipt, nil
}

// sendUnconfirmed is for a message on which no grant rests. It waits only a moment to hear that the account is live.
func (o *outgoing) sendUnconfirmed(ctx context.Context) (alerting.Receipt, error) {
	receipt, live, err := o.sendAndAsk(ctx)
	if err != nil {
		return alerting.Receipt{}, err
	}
	select {
	case <-live: //nolint:errcheck // either answer ends the wait
	case <-time.After(time.Second):
	}
	return receipt, nil
}

func (o *outgoing) sendAndAsk(ctx context.Context) (_ alerting.Receipt, live <-chan error, _ error) {
	answer := make(chan error, 1)
	if o.isDoubtful {
		go func() {
			err := o.channel.Channel.(alerting.LiveChecker).CheckLive(ctx)
			o.isConfirmed.CompareAndSwap(false, err == nil)
			answer <- err
		}()
	} else {
		close(answer)
	}
	if !o.wasAccepted() {
		receipt, err := o.channel.Send(ctx, o.message)
		if err != nil {
			if !errors.Is(ctx.Err(), context.Canceled) {
				o.channel.failures.Inc()
			}
			return alerting.Receipt{}, nil, err
		}
		o.accepted.Store(&receipt)
	}
	return *o.accepted.Load(), answer, nil
}

func (o *outgoing) wasAccepted() bool { return o != nil && o.accepted.Load() != nil }

// liveAccount returns what the receipt must say to put it on record that the channel's account is live, or "".
func (o *outgoing) liveAccount() string {
	if o.isConfirmed.Load() {
		return o.channel.account
	}
	return ""
}

// failureIn returns what err says about trying again. The zero Failure means soon.
func failureIn(err error) alerting.Failure {
	if f, ok := errors.AsType[*alerting.Failure](err); ok {
		return *f
	}
	return alerting.Failure{}
}
