package alerter

import (
	"context"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/wait"
)

// watchStore tells a channel when the log stores nothing. It is the one alarm that cannot go through the log.
func (a *alerter) watchStore(ctx context.Context, ch *channel) {
	const repeatAfter = time.Hour
	if ch.Scopes != nil {
		return
	}
	for id := ulid.Make().String(); wait.For(ctx, time.Second); {
		failure := a.StoreFailure()
		if failure == nil || !a.election.isLeaderFor(ch.name) {
			continue
		}
		if ch.sendUnrecorded(ctx, storeAlarm(id, failure)) == nil {
			wait.For(ctx, repeatAfter)
			id = ulid.Make().String()
		}
	}
}

func storeAlarm(id string, failure error) alerting.Message {
	d := messageBuilder{Message: alerting.Message{ID: id, Type: "LogFailed", About: "store", At: events.Now(), Reference: "This message is not in the log."}}
	d.headline("🚨 Break-glass cannot write to its log: nobody can get, use or revoke access")
	d.fact("Cause", failure.Error())
	d.fact("What to do", "free some disk space. The embedded NATS then restarts by itself; an outside one must be restarted")
	d.fact("When", clock(d.At))
	return d.Message
}

func (ch *channel) sendUnrecorded(ctx context.Context, m alerting.Message) error {
	ctx, cancel := context.WithTimeout(ctx, noticeTimeout)
	defer cancel()
	turn := ch.scheduler.enqueue(alarmRank, time.Now())
	if err := turn.await(ctx); err != nil {
		return err
	}
	_, err := ch.Send(ctx, m)
	turn.finish(err)
	return err
}
