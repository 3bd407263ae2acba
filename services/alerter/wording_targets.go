package alerter

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/broker"
)

// targetsNotice tells in one message how each of the targets in these notices stands at their end.
func targetsNotice(d *messageBuilder, notices []grant.Notice) {
	const maxCauses = 3
	causes := map[string]string{}
	for _, n := range notices {
		check := n.Data.(events.TargetChecked)
		causes[check.Target] = check.Error
	}
	var down, back []string
	for _, target := range slices.Sorted(maps.Keys(causes)) {
		if causes[target] == "" {
			back = append(back, target)
		} else {
			down = append(down, target)
		}
	}
	switch {
	case len(down) == 1:
		d.headline("🚨 Break-glass cannot log in to %s: a grant would not open it", down[0])
		d.fact("Cause", causes[down[0]])
	case len(down) > 1:
		d.headline("🚨 Break-glass cannot log in to %d targets: a grant would not open them", len(down))
		for _, target := range down[:min(len(down), maxCauses)] {
			d.fact("Cause", target+": "+causes[target])
		}
	case len(back) == 1:
		d.headline("Break-glass can log in to %s again", back[0])
	default:
		d.headline("Break-glass can log in to %d targets again", len(back))
	}
	if len(down) > 0 {
		d.fact("What to do", "fix it now, and check with breakglass doctor on the gate's host")
	}
	if len(causes) > 1 {
		d.quote("Targets", strings.TrimSpace(nameList("Failing", down)+nameList("Working again", back)))
	}
}

func nameList(label string, names []string) string {
	if len(names) == 0 {
		return ""
	}
	return label + ": " + strings.Join(names, ", ") + "\n"
}

func gateNotice(d *messageBuilder, n grant.Notice) {
	switch e := n.Data.(type) {
	case events.StopFailed:
		d.headline("🚨 Break-glass could not stop work that a grant started on %s: it may still be running", e.Target)
		d.fact("Cause", e.Error)
		d.fact("What to do", "stop it on the target, as an administrator. The target's own log identifies it by the session, "+e.Session)
	case events.RecordingsChecked:
		recordingsNotice(d, e)
	case events.RecordingsLimited:
		d.headline("Break-glass recordings were given new limits from the host")
		if !e.DropBefore.IsZero() {
			d.headline("🚨 Break-glass recordings from before %s were dropped from the host", clock(e.DropBefore))
		}
		d.fact("Kept for", text.Days(time.Duration(e.KeepSeconds)*time.Second))
		d.fact("Size limit", text.Size(e.LimitBytes))
		d.quote("Reason, as typed", e.Reason)
	}
}

func recordingsNotice(d *messageBuilder, e events.RecordingsChecked) {
	space := broker.Space{Used: e.UsedBytes, Limit: e.LimitBytes}
	d.fact("The recordings", space.String())
	switch broker.Level(e.Level) {
	case broker.Roomy:
		d.headline("Break-glass has space for its recordings again")
		return
	case broker.Full:
		d.headline("🚨 Break-glass has filled its recordings: targets refuse whatever no longer fits")
	default:
		d.headline("Break-glass has used %d%% of the space for its recordings: when it is full, targets refuse all work", space.Percent())
	}
	d.fact("What to do", "give them more space, or drop the oldest, with breakglass recordings")
}
