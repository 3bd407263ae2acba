package alerter

import (
	"context"
	"slices"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/ledger"
)

const (
	// noticeTimeout leaves time for all the parts of a long message. An ask, for which someone is waiting,
	// gives up a dead connection sooner at first, at the risk of a duplicate.
	noticeTimeout, firstAskTimeout = 45 * time.Second, 5 * time.Second
	// A new alarm is tried again every second for so long. Anything else backs off to once a minute.
	eagerFor = 10 * time.Minute
)

// A notification is the job that gets the next message of one topic accepted by one channel.
type notification struct {
	*alerter
	channel *channel
	lane    *ledger.Lane
	subject events.Subject
	topic   topic

	// notices are those that the message tells of, as they were when the state was last read.
	notices []grant.Notice
	rank    rank
	// isObsolete means that they need no sending any more, and ends that one of them ends a session or an ask.
	isObsolete, ends bool
	// endedGrant is set if one of them ends a grant, and used then says what that was used for.
	endedGrant *grant.Session
	used       *usage
	outgoing   *outgoing
}

// run tries for as long as it takes: even a refusal for good ends when someone mends the channel.
// It may return before anything is sent, since the plan then starts another job.
func (j *notification) run(ctx context.Context) error {
	switch {
	case j.topic == configTopic:
		j.tellFormerRecipients(ctx) // before anything waits, so that a change cannot be undone in time to hide it
		j.gather(ctx)
	case j.topic == targetsTopic && j.channel.isForPeople() && j.channel.targetNews.Wait(ctx) == nil:
		j.gather(ctx)
	}
	var (
		pauses     = &backoff.ExponentialBackOff{InitialInterval: 250 * time.Millisecond, Multiplier: 2, MaxInterval: time.Minute, RandomizationFactor: 0.2}
		askTimeout = firstAskTimeout
		// failedAt sends a message that was refused to the back of its queue, so that it blocks no other.
		failedAt time.Time
	)
	for ; ; askTimeout = min(2*askTimeout, noticeTimeout) {
		turn, err := j.awaitTurn(ctx, failedAt)
		if turn == nil {
			return err
		}
		messageID, err := j.attempt(ctx, turn, askTimeout)
		if err == nil {
			return j.recordWithRetry(ctx, j.channel, func() error { return j.markAll(ctx, messageID, j.outgoing.liveAccount()) })
		}
		failure := failureIn(err)
		if j.topic == configTopic && !failure.Permanent && !j.channel.isListed() {
			j.former.allowAnotherTry()
		}
		if failure.RetryAfter == 0 {
			failedAt = time.Now()
			if j.lane.HasBacklog() && !j.outgoing.wasAccepted() {
				return nil
			}
		}
		pause := pauseAfter(failure, pauses)
		if j.rank == alarmRank && time.Since(j.notices[0].At) < eagerFor {
			pause = min(pause, time.Second)
		}
		if !wait.For(ctx, pause) {
			return ctx.Err()
		}
	}
}

// gather waits until no more notices are coming, so that an outage of many targets, or a rollout, makes one message.
func (j *notification) gather(ctx context.Context) {
	const limit = 15 * time.Second
	if !j.channel.isForPeople() {
		return
	}
	j.Ledger.View(j.read)
	for began, quiet := time.Now(), time.Second; time.Since(began) < limit; quiet = 3 * time.Second {
		before := len(j.notices)
		if !wait.For(ctx, quiet) {
			return
		}
		j.Ledger.View(j.read)
		if len(j.notices) <= before {
			return
		}
	}
}

// read finds what the message is to tell of. One that the provider has taken already stays as it is.
func (j *notification) read(st *grant.State) {
	if j.outgoing.wasAccepted() {
		return
	}
	now := events.Now()
	ready, _ := sendable(st, j.channel, j.subject, now)
	j.notices, j.rank, j.ends, j.endedGrant = j.nextMessage(j.channel, j.topic, ready[j.topic], now), followUpRank, false, nil
	s := st.SessionOn(j.subject)
	for _, n := range j.notices {
		j.rank = min(j.rank, rankOf(st, j.channel, n))
		j.isObsolete = j.channel.Pages && isStalePage(st, j.channel, n, now)
		j.ends = j.ends || endsItsTopic(s, n) || len(roundsEndedBy(s, n)) > 0
		if endsItsTopic(s, n) && s.Issued.Happened() {
			j.endedGrant = &s
		}
	}
}

// endsItsTopic reports whether n ends the session s, an ask, or a channel's failure.
func endsItsTopic(s grant.Session, n grant.Notice) bool {
	switch d := n.Data.(type) {
	case events.AskClosed:
		return true
	case events.ChannelChecked:
		return d.Error == ""
	}
	return s.Ended.Seq == n.Seq && !n.WithCheckpoint
}

func (j *notification) lacksUsage() bool { return j.endedGrant != nil && j.used == nil }

// awaitTurn waits for the channel, and only then writes the message, so that it is true when it is sent.
// It returns no turn if there is nothing to send as things stand.
func (j *notification) awaitTurn(ctx context.Context, failedAt time.Time) (_ *turn, err error) {
	if j.topic == configTopic {
		j.tellFormerRecipients(ctx) // of what has been gathered
	}
	j.Ledger.View(j.read)
	switch {
	case len(j.notices) == 0:
		return nil, nil
	case j.isObsolete:
		return nil, j.markAll(ctx, "", "")
	case j.lacksUsage():
		j.used, err = j.usage(ctx, *j.endedGrant)
		if err != nil {
			return nil, err
		}
	}
	if j.ends {
		j.channel.awaitDelayedPage(ctx)
	}
	turn := j.channel.scheduler.enqueue(j.rank, latest(j.notices[0].At, failedAt))
	if err := turn.await(ctx); err != nil {
		return nil, err
	}
	var isWritten bool
	j.Ledger.View(func(st *grant.State) { isWritten = j.write(st) })
	if !isWritten {
		turn.cancel()
		return nil, nil
	}
	return turn, nil
}

func (j *notification) write(st *grant.State) (ok bool) {
	if j.outgoing.wasAccepted() {
		return true
	}
	j.read(st)
	if len(j.notices) == 0 || j.isObsolete || j.lacksUsage() {
		return false
	}
	j.outgoing = j.channel.prepare(st, j.message(st, j.channel, j.notices, j.used, events.Now()))
	return true
}

func (j *notification) attempt(ctx context.Context, turn *turn, askTimeout time.Duration) (messageID string, err error) {
	send, timeout := j.outgoing.sendUnconfirmed, noticeTimeout
	// The receipts of an ask start the time after which its asker may go on alone.
	if made, isAsk := j.notices[0].Data.(events.AskMade); isAsk && j.Ledger.Ask(made.AskID).Status == grant.AskOpen {
		send, timeout = j.outgoing.send, askTimeout
	}
	limited, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	receipt, err := send(limited)
	if err != nil && ctx.Err() == nil {
		j.Logger.Warn("a channel did not accept a follow-up", "subject", j.subject, "channel", j.channel.name, "error", err)
		j.channel.noteDelayedPage(j.outgoing.message, err)
		j.channel.noteRefusal(err)
	}
	turn.finish(err)
	if failureIn(err).Gone {
		j.channel.requestCheck()
	}
	return text.Line(receipt.MessageID, maxProviderText), err
}

func (j *notification) markAll(ctx context.Context, messageID, liveAccount string) error {
	for ; len(j.notices) > 0; j.notices = j.notices[1:] {
		if err := j.markSent(ctx, j.channel, j.notices[0], messageID, liveAccount); err != nil {
			return err
		}
	}
	return nil
}

// markSent records a notice's receipt. With no id, it only closes a notice that needs no sending any more.
func (a *alerter) markSent(ctx context.Context, ch *channel, n grant.Notice, messageID, liveAccount string) error {
	return a.record(ctx, n.Subject, func(st *grant.State, _ time.Time) events.Data {
		n, open := st.Notice(n.Subject, n.ID)
		sent := events.NoticeSent{
			About: n.ID, Channel: ch.name, MessageID: messageID, LiveAccount: liveAccount, Last: !ch.isListed() && !a.isOwedToBuiltIn(st, n, ch),
		}
		closes := (sent.Last && !n.Closed) || slices.Contains(n.Listed, ch.name)
		if !open || (messageID == "" && !closes) {
			return nil
		}
		return sent
	})
}
