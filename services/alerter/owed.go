package alerter

import (
	"context"
	"slices"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/ledger"
)

// A topic names the notices on one subject that must arrive in order. Different topics never wait for each other.
type topic string

const (
	sessionTopic topic = "the session"
	targetsTopic topic = "the targets"
	configTopic  topic = "the config"
)

func topicOf(n grant.Notice) topic {
	switch d := n.Data.(type) {
	case events.AskEvent:
		return topic("ask " + d.Ask())
	case events.ChannelChecked:
		return topic("channel " + d.Channel)
	case events.TargetChecked:
		return targetsTopic
	case events.ConfigEvent:
		return configTopic
	case events.LogSpaceChecked, events.RecordingsChecked:
		return topic(events.TypeOf(d))
	case events.RecordLimitReached:
		return topic(n.ID)
	}
	if n.Subject.Kind() == events.KindSession && !grant.IsConcern(n.Data) {
		return sessionTopic
	}
	return topic(n.ID)
}

func rankOf(st *grant.State, ch *channel, n grant.Notice) rank {
	switch n.Data.(type) {
	case events.GrantRequested, events.ExtensionRequested, events.AskMade, events.FallbackSignedIn, events.PasskeyRefused, events.RecordLimitReached,
		events.ChannelChecked, events.TargetChecked, events.StopFailed, events.LogSpaceChecked, events.RecordingsChecked,
		events.RecordingsLimited, events.KeyReplaced, events.DamageFound, events.DamageAcknowledged, events.LogRestored, events.ConfigEvent:
		return alarmRank
	}
	if grant.IsConcern(n.Data) || (replacesAlert(st, ch, n) && st.SessionOn(n.Subject).Live()) {
		return alarmRank
	}
	return followUpRank
}

// replacesAlert reports whether n tells a channel of a grant or an extension whose alert it has missed.
func replacesAlert(st *grant.State, ch *channel, n grant.Notice) bool {
	return st.SessionOn(n.Subject).MissedAlert(ch.name, n.Data)
}

// isOwed reports whether a channel has still to accept n.
func isOwed(st *grant.State, ch *channel, n grant.Notice) bool {
	if ch.isListed() {
		return slices.Contains(n.Listed, ch.name)
	}
	check, _ := n.Data.(events.ChannelChecked)
	isOwnFailure := check.Channel == ch.name && check.Error != ""
	if n.Closed || isOwnFailure || slices.Contains(n.SentOn, ch.name) {
		return false
	}
	return n.AllChannels || ch.Threads() || replacesAlert(st, ch, n)
}

// isOwedToBuiltIn reports whether n must stay open for Slack or Postmark, leaving one channel aside.
func (a *alerter) isOwedToBuiltIn(st *grant.State, n grant.Notice, aside *channel) bool {
	return slices.ContainsFunc(a.channels, func(ch *channel) bool { return ch != aside && !ch.isListed() && isOwed(st, ch, n) })
}

// sendableAt returns the earliest time at which a channel may be sent n.
func sendableAt(st *grant.State, ch *channel, n grant.Notice, now time.Time) time.Time {
	switch s := st.SessionOn(n.Subject); {
	case n.WithCheckpoint && st.Checkpoint.Size < n.Seq: // a checkpoint causes no new plan, so look again soon
		return now.Add(max(now.Sub(n.At)/2, 100*time.Millisecond))
	case replacesAlert(st, ch, n) && needsAlert(s, s.RoundOf(n.Data), ch, now):
		return s.RoundOf(n.Data).Deadline
	case ch.Pages:
		return resolvableAt(st, ch, n)
	}
	return time.Time{}
}

// sendable returns the notices of a subject that a channel may be sent now, by topic, and when more will be.
func sendable(st *grant.State, ch *channel, subject events.Subject, now time.Time) (ready map[topic][]grant.Notice, later []time.Time) {
	ready, blocked := map[topic][]grant.Notice{}, map[topic]bool{}
	for _, n := range st.Notices(subject) {
		t := topicOf(n)
		if blocked[t] || !isOwed(st, ch, n) {
			continue
		}
		if at := sendableAt(st, ch, n, now); at.After(now) {
			later, blocked[t] = append(later, at), !n.WithCheckpoint // a checkpoint that is late holds nothing up
			continue
		}
		ready[t] = append(ready[t], n)
	}
	return ready, later
}

// lateAfter is the age from which a session's follow-ups count as a backlog.
const lateAfter = 10 * time.Second

// nextMessage picks those of a topic's notices that go in its next message: the first, or all of a backlog.
func (a *alerter) nextMessage(ch *channel, t topic, ready []grant.Notice, now time.Time) []grant.Notice {
	if len(ready) < 2 {
		return ready
	}
	oldest := ready[0].At
	isLate := now.Sub(oldest) > lateAfter || oldest.Before(a.startedAt) || ch.scheduler.hasFailedSince(oldest)
	if ch.isForPeople() && (t == targetsTopic || t == configTopic || (t == sessionTopic && isLate)) {
		return ready
	}
	return ready[:1]
}

func (a *alerter) planNotices(st *grant.State, plan *ledger.Plan) {
	if len(st.Notices(plan.Subject)) == 0 {
		return
	}
	for _, ch := range a.channels {
		ready, later := sendable(st, ch, plan.Subject, plan.Now)
		for _, at := range later {
			plan.WakeAt(at)
		}
		for t, notices := range ready {
			n := notices[0]
			since := latest(n.At, sendableAt(st, ch, n, plan.Now))
			if a.isToSend(plan, ch, notices, since.Add(takeoverDelay(n))) {
				lane, subject := laneOf(st, ch, n), plan.Subject
				plan.DoIn(lane, "tell "+ch.name+" of "+string(t), func(ctx context.Context) error {
					return (&notification{alerter: a, channel: ch, lane: lane, subject: subject, topic: t}).run(ctx)
				})
			}
		}
	}
	a.planClosing(st, plan)
}

// laneOf returns nil for what is of the moment, and so must not wait behind a backlog. There is never much of that.
func laneOf(st *grant.State, ch *channel, n grant.Notice) *ledger.Lane {
	made, _ := n.Data.(events.AskMade)
	if t := topicOf(n); t == configTopic || t == targetsTopic || st.SessionOn(n.Subject).Live() || st.Ask(made.AskID, events.Now()).Status == grant.AskOpen {
		return nil
	}
	return &ch.lanes[rankOf(st, ch, n)]
}

// isToSend reports whether this alerter should send the notices now, rather than leave them to another copy.
// New destinations are left at first to the copy that recorded them, since the others may not have them yet.
func (a *alerter) isToSend(plan *ledger.Plan, ch *channel, notices []grant.Notice, takeoverAt time.Time) bool {
	const recordersTurn = 30 * time.Second
	for _, n := range slices.Backward(notices) {
		switch d, isNew := n.Data.(events.DestinationsRecorded); {
		case !isNew:
		case d.Copy == a.Copy:
			return true
		case plan.Now.Before(n.At.Add(recordersTurn)) && n.At.After(a.startedAt):
			plan.WakeAt(n.At.Add(recordersTurn))
			return false
		}
	}
	return !a.election.leavesToLeader(plan, ch.name, takeoverAt)
}

// planClosing closes a notice that was open only for a channel which has since accepted the alert itself.
func (a *alerter) planClosing(st *grant.State, plan *ledger.Plan) {
	for _, n := range st.Notices(plan.Subject) {
		if !n.Closed && !a.isOwedToBuiltIn(st, n, nil) {
			plan.Do("close", func(ctx context.Context) error { return a.markSent(ctx, a.channels[0], n, "", "") })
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
		plan.DoIn(&a.reminders, "remind", func(ctx context.Context) error {
			return a.record(ctx, plan.Subject, func(st *grant.State, now time.Time) events.Data { return st.Session(s.ID).Remind(now) })
		})
	} else if s.AwaitsReview() && !s.Reminded {
		plan.WakeAt(s.ReviewDue())
	}
}
