package alerter

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view/confighistory"
)

// A message has so many sentences for each role, each up to so long.
const maxConfigSentences, maxConfigSentence = 15, 400

var configParts = map[events.Role]string{events.API: "its policy or sign-in", events.Alerter: "who is alerted", events.Gate: "its targets"}

// configNotice tells of each change in turn, so that one which has been undone still shows.
func configNotice(d *messageBuilder, st *grant.State, notices []grant.Notice) {
	var recorded []events.Event
	for _, n := range notices {
		recorded = append(recorded, n.Event)
	}
	history := confighistory.Join(recorded)
	var parts, lines, copies []string
	for _, role := range events.ConfigRoles() {
		var sentences []string
		for _, entry := range history {
			if entry.Role != role {
				continue
			}
			sentences, copies = append(sentences, entry.Words...), append(copies, entry.Copy)
			if slices.ContainsFunc(entry.Changes, func(c events.ConfigChange) bool { return !grant.IsIncomparable(c) }) {
				parts = append(parts, cmp.Or(partOffered(entry), configParts[role]))
			}
		}
		lines = append(lines, firstSentences(sentences)...)
	}
	d.headline("🚨 Break-glass has a new config, which changes %s", text.List(distinct(parts)))
	if parts == nil {
		d.headline("Break-glass has a new key, so its alert destinations or sign-in secrets could not be compared")
	}
	d.fact("Found by", strings.Join(distinct(copies), ", "))
	var told, untold []string
	for _, f := range formerRecipients(st, notices) {
		if f.wasTold() {
			told = append(told, f.name)
		} else {
			untold = append(untold, f.name+" ("+cmp.Or(f.whyNot, "the provider did not accept the message")+")")
		}
	}
	d.fact("Also told", strings.Join(distinct(told), ", "))
	d.fact("Could not tell", strings.Join(distinct(untold), ", "))
	d.fact("What to do", "confirm that this was planned. On the host, breakglass config history lists every change in full")
	d.quote("Changes", strings.Join(lines, "\n"))
}

// partOffered keeps a change in the api's list of targets from being called one in its policy.
func partOffered(entry confighistory.Entry) string {
	if len(entry.Changes) == 1 && entry.Changes[0].Key == confighistory.OfferedKey {
		return configParts[events.Gate]
	}
	return ""
}

func firstSentences(all []string) (lines []string) {
	for _, sentence := range all[:min(len(all), maxConfigSentences)] {
		line := text.Line(sentence, maxConfigSentence)
		if utf8.RuneCountInString(sentence) > maxConfigSentence {
			line += " The rest of this change is NOT shown here."
		}
		lines = append(lines, line)
	}
	if more := len(all) - len(lines); more > 0 {
		lines = append(lines, fmt.Sprintf("There are %d more changes, which are NOT shown here.", more))
	}
	return lines
}

func distinct(items []string) (kept []string) {
	for _, item := range items {
		if !slices.Contains(kept, item) {
			kept = append(kept, item)
		}
	}
	return kept
}

// formerNotice says only what has changed about the alerts, since its reader may no longer be meant to know more.
func formerNotice(st *grant.State, f formerRecipient) messageBuilder {
	n := f.notice
	d := messageBuilder{Message: alerting.Message{Reference: "Event " + n.ID, ID: n.ID + "/" + f.mark(), Type: events.TypeOf(n.Data), Actor: n.Actor, At: n.At}}
	d.headline("🚨 Break-glass has a new config, which stops sending alerts to %s", f.name)
	d.fact("What to do", "confirm that this was planned. If it was not, someone may be taking emergency access without your knowing")
	d.quote("Changes", strings.Join(firstSentences(confighistory.Join([]events.Event{n.Event})[0].Words), "\n"))
	d.dated(st, n)
	return d
}
