package alerter

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view/confighistory"
)

// formerTimeout is how long the message to the present recipients waits for that to the former ones.
const formerTimeout = 10 * time.Second

// A formerRecipient got alerts until a change of the config.
type formerRecipient struct {
	// channel is "slack" or "postmark", and to is a Slack channel or a mail address. Both are empty for any other channel.
	channel, to string
	name        string
	// whyNot is set if it cannot be told.
	whyNot string
	// notice is the one that records the change.
	notice grant.Notice
}

// mark is the channel in the [events.NoticeSent] that says that it was told.
func (f formerRecipient) mark() string { return "former " + f.channel + ":" + f.to }

func (f formerRecipient) wasTold() bool { return slices.Contains(f.notice.SentOn, f.mark()) }

// formerRecipients finds those that some notices about the config leave out. Only the present token and address are
// ever used, so that no secret goes to an address that an earlier config named.
func formerRecipients(st *grant.State, notices []grant.Notice) (former []formerRecipient) {
	whyNot := map[string]string{}
	for _, n := range notices {
		d, _ := n.Data.(events.DestinationsRecorded)
		for _, c := range d.Changes {
			channel, key, _ := strings.Cut(strings.TrimPrefix(c.Key, "alerts."), ".")
			switch isAccount := key == "token" || key == "api_url"; {
			case isAccount && grant.IsIncomparable(c):
				whyNot[channel] = cmp.Or(whyNot[channel], "the token could not be compared")
			case isAccount && len(c.Removed) > 0 && channel != "pagerduty":
				whyNot[channel] = "the token or the provider's address has changed"
				former = append(former, formerRecipient{name: "whoever got alerts through the earlier " + channel + " account", whyNot: whyNot[channel]})
			case (key == "routing_key" || key == "url") && len(c.Removed) > 0 && !grant.IsIncomparable(c):
				former = append(former, formerRecipient{name: "the earlier " + channel + " destination", whyNot: "its secret is not kept"})
			default:
				former = append(former, recipientsRemovedBy(c, n, st.Config(events.Alerter).Settings)...)
			}
		}
	}
	for i, f := range former {
		former[i].whyNot = cmp.Or(f.whyNot, whyNot[f.channel])
	}
	return former
}

func recipientsRemovedBy(c events.ConfigChange, n grant.Notice, now grant.Settings) (former []formerRecipient) {
	route, field := grant.ItemOf(c.Key)
	for _, to := range c.Removed {
		f, mainKey := formerRecipient{channel: "postmark", to: to, name: to, notice: n}, confighistory.MailKey
		switch field {
		case confighistory.MailKey, "mail_to":
		case confighistory.SlackKey, "slack_channel":
			f.channel, f.name, mainKey = "slack", "Slack channel "+to, confighistory.SlackKey
		default:
			continue
		}
		if route.Name != "" {
			if slices.Contains(now[mainKey].Values, to) { // it still gets every alert
				continue
			}
			f.name += " for the scope " + route.Name
		}
		former = append(former, f)
	}
	return former
}

// formerTelling lets the channels' jobs share one try at each former recipient.
type formerTelling struct {
	mu sync.Mutex
	// tried has the id of a notice and the mark of a recipient.
	tried map[[2]string]bool
}

// tellFormerRecipients returns once each has been told of the change, or has had its try.
func (a *alerter) tellFormerRecipients(ctx context.Context) {
	a.former.mu.Lock()
	defer a.former.mu.Unlock()
	var former []formerRecipient
	a.Ledger.View(func(st *grant.State) { former = formerRecipients(st, configNotices(st)) })
	var telling sync.WaitGroup
	defer telling.Wait()
	for _, f := range former {
		try := [2]string{f.notice.ID, f.mark()}
		if f.whyNot != "" || f.wasTold() || a.former.tried[try] || a.Redirect == nil {
			continue
		}
		a.former.tried[try] = true
		telling.Go(func() { a.tellFormer(ctx, f) })
	}
}

// allowAnotherTry is for when a channel has failed its present recipients too, so that the former ones hear once it is back.
func (f *formerTelling) allowAnotherTry() {
	f.mu.Lock()
	defer f.mu.Unlock()
	clear(f.tried)
}

func configNotices(st *grant.State) []grant.Notice {
	return slices.DeleteFunc(slices.Clone(st.Notices(events.ChannelsSubject)), func(n grant.Notice) bool { return topicOf(n) != configTopic })
}

func (a *alerter) tellFormer(ctx context.Context, f formerRecipient) {
	var d messageBuilder
	a.Ledger.View(func(st *grant.State) { d = formerNotice(st, f) })
	channel, scheduler := a.Redirect(f.channel, []string{f.to}).Open(), a.channelNamed(f.channel).scheduler
	limited, cancel := context.WithTimeout(ctx, formerTimeout)
	defer cancel()
	for {
		turn := scheduler.enqueue(alarmRank, f.notice.At)
		if turn.await(limited) != nil {
			return
		}
		receipt, err := channel.Send(limited, d.Message)
		if err == nil {
			turn.finish(nil)
			sent := events.NoticeSent{About: f.notice.ID, Channel: f.mark(), MessageID: text.Line(receipt.MessageID, maxProviderText)}
			_ = a.record(ctx, events.ChannelsSubject, func(*grant.State, time.Time) events.Data { return sent }) // or ops hears that it was not told
			return
		}
		turn.cancel() // this says nothing about the present recipients
		a.Logger.Warn("a former recipient could not be told of a change", "recipient", f.name, "error", err)
		if failure := failureIn(err); failure.Permanent || !wait.For(limited, max(failure.RetryAfter, time.Second)) {
			return
		}
	}
}

func (a *alerter) channelNamed(name string) *channel {
	return a.channels[max(slices.IndexFunc(a.channels, func(ch *channel) bool { return ch.name == name }), 0)]
}
