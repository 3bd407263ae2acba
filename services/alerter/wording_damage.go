package alerter

import (
	"fmt"
	"strings"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
)

func damageNotice(d *messageBuilder, e events.DamageFound) {
	d.headline("🚨 Break-glass has a damaged log: grants still work for now")
	if e.Closed {
		d.headline("🚨 Break-glass has a damaged log: all access is refused")
	}
	d.losses(e.Gaps, e.CutThrough)
	if len(e.Checkpoints) > 0 {
		d.fact("False checkpoints", "at sequence "+strings.Trim(fmt.Sprint(e.Checkpoints), "[]"))
	}
	d.fact("What to do", `on the host, run breakglass doctor, and follow "A damaged log" in the manual`)
}

func acknowledgementNotice(d *messageBuilder, st *grant.State, n grant.Notice, e events.DamageAcknowledged) {
	d.headline("🚨 Break-glass has resumed with a damaged log: an operator acknowledged the damage")
	d.fact("Acknowledgement", grant.AcknowledgementName(n.Event))
	d.losses(e.Gaps, e.CutThrough)
	var faults, withdrawn []string
	for _, list := range e.Faults {
		faults = append(faults, fmt.Sprintf("%s: %d", list.Kind, len(list.Seqs)))
	}
	for _, w := range e.Withdrawn {
		what := "password"
		if w.CredentialID != "" {
			what = fmt.Sprintf("passkey %q", text.Line(st.Person(w.User).PasskeyName(w.CredentialID), 40))
		}
		withdrawn = append(withdrawn, w.User+": "+what)
	}
	d.fact("Faults", strings.Join(faults, ", "))
	if e.EndsAccess {
		d.fact("Ended", "every grant, sign-in and open invite")
	}
	d.fact("Withdrawn", strings.Join(withdrawn, "; "))
	d.fact("What to do", "if you know of no such damage, someone may be hiding a deletion. Keep this message")
	d.quote("Reason, as typed", e.Reason)
}

func (d *messageBuilder) losses(gaps events.Spans, cutThrough uint64) {
	if len(gaps) > 0 {
		d.fact("Lost", fmt.Sprintf("%s, at sequence %v", text.Plural(int(gaps.Count()), "message"), gaps))
	}
	if cutThrough != 0 {
		d.fact("Cut off", fmt.Sprintf("the log has lost its end, and once reached sequence %d", cutThrough))
	}
}
