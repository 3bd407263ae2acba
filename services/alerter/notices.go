package alerter

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/ledger"
)

// A follow-up gets time for all the parts of a long one, and gives way to alerts only for so long.
const noticeTimeout, noticeDelay = 45 * time.Second, 10 * time.Second

// planNotices sends a subject's notices in order, since only one job of a name runs at a time.
func (a *alerter) planNotices(st *grant.State, plan *ledger.Plan) {
	for _, n := range st.Notices(plan.Subject) {
		queue := "notify "
		if n.WithCheckpoint {
			// It has a queue of its own, so that a checkpoint that is late holds up no other notice.
			if queue = "witness "; st.Checkpoint.Size < n.Seq {
				plan.WakeAt(plan.Now.Add(max(plan.Now.Sub(n.At)/2, 100*time.Millisecond)))
				continue
			}
		}
		for _, ch := range a.pendingChannels(st, n) {
			switch {
			case a.election.leavesToLeader(plan, ch.name, n.At.Add(takeoverDelay(n))):
			case ch.Pages && plan.Now.Before(resolvableAt(st, ch, n)):
				plan.WakeAt(resolvableAt(st, ch, n))
			default:
				plan.Do(queue+ch.name, func(ctx context.Context) error { return a.notify(ctx, ch, n) })
			}
		}
	}
}

// takeoverDelay is how long a notice is left to an older alerter that is alive. Someone is waiting for an ask's.
func takeoverDelay(n grant.Notice) time.Duration {
	if _, isAsk := n.Data.(events.AskMade); isAsk {
		return grant.MaxAlertWait / 2
	}
	return 10 * time.Minute
}

func (a *alerter) planReminder(st *grant.State, plan *ledger.Plan) {
	if s := st.SessionOn(plan.Subject); s.Remind(plan.Now) != nil {
		plan.Do("remind", func(ctx context.Context) error {
			return a.record(ctx, plan.Subject, func(st *grant.State, now time.Time) events.Data { return st.Session(s.ID).Remind(now) })
		})
	} else if s.AwaitsReview() && !s.Reminded {
		plan.WakeAt(s.ReviewDue())
	}
}

// pendingChannels returns the channels that have still to accept n.
func (a *alerter) pendingChannels(st *grant.State, n grant.Notice) []*channel {
	return slices.DeleteFunc(slices.Clone(a.channels), func(ch *channel) bool {
		if ch.isListed() {
			return !slices.Contains(n.Listed, ch.name)
		}
		// A channel that missed the alert hears of the grant when it is back.
		_, issued := n.Data.(events.GrantIssued)
		alert, named := st.SessionOn(n.Subject).Alert(ch.name)
		missed := issued && named && !alert.Delivered()
		check, _ := n.Data.(events.ChannelChecked)
		dead := check.Channel == ch.name && check.Error != ""
		return n.Closed || dead || slices.Contains(n.SentOn, ch.name) || (!n.AllChannels && !ch.Threads() && !missed)
	})
}

// notify tries for as long as it takes: even a refusal for good ends when someone mends the channel.
func (a *alerter) notify(ctx context.Context, ch *channel, n grant.Notice) error {
	var used string
	if s := a.Ledger.Session(n.Subject.Key()); s.Issued.Happened() && s.Ended.Seq == n.Seq && !n.WithCheckpoint {
		var err error
		if used, err = a.usage(ctx, s); err != nil {
			return err
		}
	}
	pauses := &backoff.ExponentialBackOff{InitialInterval: 250 * time.Millisecond, Multiplier: 2, MaxInterval: time.Minute, RandomizationFactor: 0.2}
	timeout := noticeTimeout
	if _, isAsk := n.Data.(events.AskMade); isAsk { // someone is waiting, so a dead connection is given up sooner
		timeout, pauses.MaxInterval = noticeTimeout/8, 5*time.Second
	}
	for ; ; timeout = min(2*timeout, noticeTimeout) {
		if err := ch.limiter.Wait(ctx); err != nil {
			return err
		}
		ch.alerts.wait(ctx, noticeDelay)
		message, owed := a.compose(ch, n, used)
		if !owed {
			return a.markSent(ctx, ch, n, "")
		}
		ch.awaitDelayedPage(ctx, message)
		limited, cancel := context.WithTimeout(ctx, timeout)
		receipt, err := ch.Send(limited, message)
		cancel()
		ch.noteAttempt(message, err)
		if err == nil {
			return a.recordWithRetry(ctx, ch, func() error { return a.markSent(ctx, ch, n, text.Line(receipt.MessageID, maxProviderText)) })
		}
		if ctx.Err() == nil {
			ch.failures.Inc()
			a.Logger.Warn("a channel did not accept a follow-up", "subject", n.Subject, "channel", ch.name, "error", err)
		}
		pause, permanent := retryAfter(err)
		if permanent {
			ch.refusal.Store(&grant.ChannelRefusal{At: events.Now(), Error: err.Error()})
		}
		if !wait.For(ctx, max(min(pause, time.Hour), pauses.NextBackOff())) {
			return ctx.Err()
		}
	}
}

func (a *alerter) compose(ch *channel, n grant.Notice, used string) (m alerting.Message, owed bool) {
	a.Ledger.View(func(st *grant.State) {
		if n, owed = st.Notice(n.Subject, n.ID); owed {
			m, owed = a.notice(st, ch, n, used), slices.Contains(a.pendingChannels(st, n), ch)
			owed = owed && (!ch.Pages || !isStalePage(st, ch, n, events.Now()))
		}
	})
	return m, owed
}

// markSent records a notice's receipt. With no id, it only closes a notice that needs no sending any more.
func (a *alerter) markSent(ctx context.Context, ch *channel, n grant.Notice, messageID string) error {
	return a.record(ctx, n.Subject, func(st *grant.State, _ time.Time) events.Data {
		n, open := st.Notice(n.Subject, n.ID)
		last := !ch.isListed() && !slices.ContainsFunc(a.pendingChannels(st, n), func(other *channel) bool { return other != ch && !other.isListed() })
		closes := (last && !n.Closed) || slices.Contains(n.Listed, ch.name)
		if !open || (messageID == "" && !closes) {
			return nil
		}
		return events.NoticeSent{About: n.ID, Channel: ch.name, MessageID: messageID, Last: last}
	})
}

// inFlight counts work under way.
type inFlight struct {
	mu    sync.Mutex
	count int
	idle  chan struct{}
}

func (b *inFlight) enter() (leave func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.count++; b.count == 1 {
		b.idle = make(chan struct{})
	}
	return func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		if b.count--; b.count == 0 {
			close(b.idle)
		}
	}
}

// wait returns when nothing is under way, or after limit, so that a stream of requests cannot silence the follow-ups.
func (b *inFlight) wait(ctx context.Context, limit time.Duration) {
	b.mu.Lock()
	idle := b.idle
	b.mu.Unlock()
	if idle == nil {
		return
	}
	select {
	case <-idle:
	case <-time.After(limit):
	case <-ctx.Done():
	}
}
