package alerter

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/broker"
)

func systemNotice(d *messageBuilder, st *grant.State, n grant.Notice) {
	switch e := n.Data.(type) {
	case events.AddressLocked:
		d.headline("Break-glass locked out %s after wrong guesses at the %s sign-in", e.Address, e.Method)
		d.fact("Until", clock(e.Until))
	case events.AddressUnlocked:
		d.headline("Break-glass lockout of %s lifted from the host", e.Address)
	case events.ChannelChecked:
		d.About, d.Ends = "channel "+e.Channel, e.Error == ""
		d.headline("Break-glass can alert through %s again", e.Channel)
		if e.Error != "" {
			d.headline("🚨 Break-glass cannot alert through %s: emergency access may be denied", e.Channel)
			if st.IsCopy(e.Channel) {
				d.headline("Break-glass cannot send its copies to %s; access does not depend on them", e.Channel)
			}
			d.fact("Cause", e.Error)
			d.fact("What to do", "fix it now, and check with breakglass doctor --send")
		}
	case events.LogSpaceChecked:
		spaceNotice(d, e)
	case events.KeyReplaced:
		d.headline("🚨 Break-glass has a new %s key", e.Role)
		d.fact("New key", e.KeyID)
		d.fact("What to do", "confirm that this was planned, and keep this message: auditors check the new trusted.json against it")
	case events.DamageFound:
		damageNotice(d, e)
	case events.DamageAcknowledged:
		acknowledgementNotice(d, st, n, e)
	case events.LogRestored:
		d.headline("🚨 Break-glass was restored from a backup: confirm the passkeys and passwords")
		d.fact("Backup of", clock(e.BackupTakenAt))
		d.fact("Ended", "every grant, sign-in and open invite")
		d.fact("What to do", "any passkey or password that was removed or changed after the backup works again. Confirm each with its owner, or remove it")
		d.quote("Restored from the backup", credentials(st, e.LastSeq))
	}
}

func spaceNotice(d *messageBuilder, e events.LogSpaceChecked) {
	space := broker.Space{Used: e.UsedBytes, Limit: e.LimitBytes}
	d.fact("The log", space.String())
	switch broker.Level(e.Level) {
	case broker.Roomy:
		d.headline("Break-glass has space for its log again")
		return
	case broker.Full:
		d.headline("🚨 Break-glass has run out of space for its log: uses and new grants are refused, and only revoking works")
	default:
		d.headline("Break-glass has used %d%% of the space for its log: at 90%% emergency access stops", space.Percent())
	}
	d.fact("What to do", broker.SpaceRemedy+". The log cannot be purged")
}

// credentials lists the passkeys and passwords that work now, and were there by seq.
func credentials(st *grant.State, seq uint64) string {
	var lines []string
	for _, p := range st.People() {
		for _, key := range p.Passkeys() {
			if key.Enrolled.Seq <= seq {
				lines = append(lines, fmt.Sprintf("%s: passkey %q, added %s", p.Name, text.Line(key.Name, 40), key.Enrolled.At.Format(time.DateOnly)))
			}
		}
		if set := p.Password.Set; set.Happened() && set.Seq <= seq {
			lines = append(lines, fmt.Sprintf("%s: password, set %s", p.Name, set.At.Format(time.DateOnly)))
		}
	}
	return cmp.Or(strings.Join(lines, "\n"), "none")
}
