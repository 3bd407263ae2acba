package grant

import (
	"fmt"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
)

// A ChannelRefusal is a provider's refusal of a message, either for good or for so long that a request was denied.
type ChannelRefusal struct {
	At    time.Time
	Error string
}

// Err returns nil for the zero ChannelRefusal.
func (r ChannelRefusal) Err() error {
	if r.At.IsZero() {
		return nil
	}
	return fmt.Errorf("it refused a message at %s, and has accepted none since: %s", r.At.Format("2006-01-02 15:04:05 UTC"), r.Error)
}

// A channelRecord is how sending on one channel has fared.
type channelRecord struct {
	acceptedAt time.Time
	refusal    ChannelRefusal
}

func (st *State) noteSending(e events.Event) {
	accepted := func(channel, liveAccount string) {
		st.channels[channel] = channelRecord{acceptedAt: e.At}
		if liveAccount != "" {
			st.liveAccounts[liveAccount] = true
		}
	}
	refused := func(channel, cause string, counts bool) {
		if counts && cause != "" {
			st.channels[channel] = channelRecord{st.channels[channel].acceptedAt, ChannelRefusal{e.At, cause}}
		}
	}
	deniedFor := func(code string) {
		round := st.SessionOn(e.Subject).RoundOf(e.Data)
		for _, a := range round.Alerts {
			refused(a.Channel, a.Error, code == string(refusal.AlertNotDelivered) && (a.GivenUp || !round.InWindow(e.At)))
		}
	}
	switch d := e.Data.(type) {
	case events.AlertDelivered:
		accepted(d.Channel, d.LiveAccount)
	case events.AlertFailed:
		refused(d.Channel, d.Error, d.Permanent)
	case events.GrantDenied:
		deniedFor(d.Code)
	case events.ExtensionDenied:
		deniedFor(d.Code)
	case events.ChannelChecked:
		refused(d.Channel, d.Refusal, st.channels[d.Channel].refusal.At.IsZero())
	case events.NoticeSent:
		if d.MessageID != "" {
			accepted(d.Channel, d.LiveAccount)
		}
	case events.TestAlertSent:
		for _, delivered := range d.Delivered {
			accepted(delivered.Channel, "")
		}
		for _, failed := range d.Failed {
			refused(failed.Channel, failed.Error, failed.Permanent)
		}
	}
}

// StandingRefusal returns a channel's last refusal, if it has accepted no message since. A provider's own checks miss
// some causes, such as a quota that is used up. unlogged is a refusal that only the caller knows of, if any.
func (st *State) StandingRefusal(channel string, unlogged ChannelRefusal) ChannelRefusal {
	record := st.channels[channel]
	if unlogged.At.After(record.refusal.At) && unlogged.At.After(record.acceptedAt) {
		return unlogged
	}
	return record.refusal
}

// IsLiveAccount reports whether a receipt has said that the provider's account with this HMAC delivers.
func (st *State) IsLiveAccount(account string) bool { return st.liveAccounts[account] }
