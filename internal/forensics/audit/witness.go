package audit

import (
	"fmt"
	"slices"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/store/checkpoint"
)

// Conclude holds the log against messages that were kept elsewhere, and notes how far the proof reaches.
func (a *Audit) Conclude(w checkpoint.Witness) {
	if a.Incomplete {
		return
	}
	for _, head := range w.Heads {
		a.checkHead(head)
	}
	// An alert's checkpoint is older than its request, and so does not show that the session was there.
	for _, id := range w.Sessions {
		if a.State.Session(id).Status == "" {
			a.Fail(0, "the message given names session %s, which is not in this log: it was removed, or the log was cut off, restored or exported before it", id)
		}
	}
	for _, fingerprint := range w.Fingerprints {
		a.checkFingerprint(fingerprint)
	}
	a.noteCover()
}

func (a *Audit) checkHead(head checkpoint.Head) {
	pinned := a.checker.Pins(head)
	if head.Size <= a.Messages && a.Tree.Extends(head) {
		pinned = events.Spans{}.With(events.Span{From: 1, To: head.Size}).Without(a.State.Gaps()...)
	} else if len(pinned) == 0 {
		a.failHead(head)
		return
	}
	a.Witnessed = max(a.Witnessed, head.Size)
	a.Pinned = a.Pinned.With(pinned...)
}

func (a *Audit) failHead(head checkpoint.Head) {
	given := fmt.Sprintf("the checkpoint given, of %d messages,", head.Size)
	if slices.ContainsFunc(a.Acknowledged, func(entry Acknowledgement) bool { return head.Size <= entry.CutThrough }) {
		a.Fail(a.Witnessed+1, "%s does not match. It is acknowledged that the log lost its end, which would explain that; check with an earlier one and a later one", given)
		return
	}
	for _, r := range a.Restores {
		if head.Size > r.LastSeq {
			a.Fail(r.LastSeq+1, "%s does not match. The log records a restore at %d from a backup that ended at %d, which would explain that; "+
				"check with a checkpoint from before %s", given, r.Seq, r.LastSeq, r.BackupTakenAt.Format(time.RFC3339))
			return
		}
	}
	switch {
	case head.Size > a.Messages:
		a.Fail(a.Messages+1, "the checkpoint given covers %d messages and this log has %d: it has been shortened, or was exported before the checkpoint was made", head.Size, a.Messages)
	case a.State.Gaps().Meets(1, head.Size) && a.Bundle:
		a.Fail(0, "%s covers a lost message, so it can be compared only with a whole export; for a bundle, use one from before the loss, or after it was found", given)
	case a.State.Gaps().Meets(1, head.Size):
		a.Fail(a.Witnessed+1, "%s covers a lost message, and nothing that is left confirms it: either history has been rewritten, or too much is lost. "+
			"Check with an earlier one and a later one", given)
	default:
		a.Fail(a.Witnessed+1, "history has been rewritten: a message from %d to %d is not the one that the checkpoint given signed", a.Witnessed+1, head.Size)
	}
}

// checkFingerprint allows for keys that were added since, which trusted.json lists last.
func (a *Audit) checkFingerprint(fingerprint string) {
	for n := len(a.keys.Keys); n > 0; n-- {
		then := events.Keyring{Installation: a.keys.Installation, Keys: a.keys.Keys[:n]}
		if then.Fingerprint() == fingerprint {
			a.witnessedKeys = max(a.witnessedKeys, n)
			return
		}
	}
	a.Fail(0, "the message given has the fingerprint %s, and this trusted.json has %s: it is older than the message, or has other keys than the installation had", fingerprint, a.Fingerprint)
}

func (a *Audit) noteCover() {
	say := func(format string, args ...any) { a.Notes = append(a.Notes, fmt.Sprintf(format, args...)) }
	switch {
	case !a.Sound():
		return
	case a.SealedAt != nil:
		say("The export is whole: %d messages, sealed on %s.", a.Messages, a.SealedAt.Format(time.RFC3339))
	case !a.Bundle:
		say("The log's own checkpoints cover it up to sequence %d of %d.", a.Covered, a.Messages)
	}
	if len(a.Pinned) == 0 {
		say("This result depends on the installation's keys: someone with all of them could have rewritten the log. To rule that out, pass an alert that ops has kept to --checkpoint.")
		return
	}
	say("The log matches the checkpoint given, which proves that %s unchanged.", messagesAre(a.Pinned))
	if rest := (events.Spans{{From: 1, To: a.Messages}}).Without(a.Pinned...).Without(a.State.Gaps()...); len(rest) > 0 {
		say("But %s protected only by the installation's keys.", messagesAre(rest))
	}
	switch added := len(a.keys.Keys) - a.witnessedKeys; {
	case added == 0:
		say("The trusted keys are those whose fingerprint is in the message.")
	case a.witnessedKeys > 0:
		say("The message's fingerprint is that of the trusted keys without the last %d. Check those against a later message.", added)
	}
}

func messagesAre(sequences events.Spans) string {
	if sequences.Count() == 1 {
		return fmt.Sprintf("message %v is", sequences)
	}
	return fmt.Sprintf("messages %v are", sequences)
}
