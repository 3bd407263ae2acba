package ledger

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/grant"
)

// A Loss describes the messages that a ledger could not read, including those whose loss has been acknowledged.
type Loss struct {
	// Unreadable has a subject once for each of its messages that NATS counts and does not deliver.
	// Such a message stood in a gap or in a truncated end, and NATS may go on counting it forever.
	Unreadable []events.Subject
	// Dropped and Placeholders count the lost messages whose subjects nobody knows.
	Dropped, Placeholders uint64
	// CutThrough is the bookmark's sequence, if the log no longer reaches it.
	CutThrough uint64
}

func (loss Loss) hasGaps() bool { return len(loss.Unreadable) > 0 || loss.Dropped > 0 }

// damage returns the damage for which st cannot be trusted, or nil.
func (loss Loss) damage(st *grant.State) *events.DamageFound {
	cut := max(loss.CutThrough, st.ReportedTruncation())
	if cut == 0 && !loss.hasGaps() && !st.RestoredWithGaps() {
		return nil
	}
	found := st.Unacknowledged(events.DamageFound{Gaps: st.Gaps(), CutThrough: cut, Closed: true})
	if cut == 0 && len(found.Gaps) == 0 && len(loss.Unreadable) <= st.AcknowledgedUnreadable() {
		return nil
	}
	return &found
}

// Loss returns what the ledger found missing when it last reached the log.
func (l *Ledger) Loss() Loss {
	l.mu.RLock()
	defer l.mu.RUnlock()
	loss := l.loss
	loss.CutThrough = max(loss.CutThrough, l.state.ReportedTruncation())
	// With no bookmark, a lost end may still show as messages that NATS counts and has no place for.
	gaps := l.state.Unacknowledged(events.DamageFound{Gaps: l.state.Gaps()}).Gaps
	if beyond := len(loss.Unreadable) - l.state.AcknowledgedUnreadable() - int(gaps.Count()); beyond > 0 && loss.CutThrough == 0 {
		loss.CutThrough = l.position + uint64(beyond)
	}
	return loss
}

// Damaged returns a refusal while something that the rules fold may be lost, and nobody has acknowledged that.
// Nothing may then be granted or honoured: what is lost may be a revocation. It may be called within [Ledger.View].
func (l *Ledger) Damaged() error {
	found := l.damage.Load()
	if found == nil {
		return nil
	}
	what := "NATS counts a message that it cannot deliver"
	switch {
	case found.CutThrough != 0:
		what = fmt.Sprintf("it has lost its end, and once reached sequence %d", found.CutThrough)
	case len(found.Gaps) > 0:
		what = "it has lost the messages at sequence " + found.Gaps.String()
	}
	return damageError{refusal.New(refusal.Unavailable, "the event log is damaged: %s. A revocation may be lost, so all access is refused "+
		"until an operator replaces the bad NATS node, restores a backup, or runs `breakglass acknowledge` on the host", what)}
}

// A damageError is the refusal of [Ledger.Damaged].
type damageError struct{ error }

func (e damageError) Unwrap() error { return e.error }

// safeWhileDamaged lists the events that give no access, and that are needed while the state cannot be trusted.
// A new type of event is refused until it is added here.
func safeWhileDamaged(d events.Data) bool {
	switch d.(type) {
	case events.GrantRevoked, events.GrantDenied, events.ExtensionDenied, events.ExtensionWithdrawn: // ending access
	case events.FallbackSignedIn, events.PasswordLocked, events.PasswordUnlocked, events.AddressLocked, events.AddressUnlocked: // signing in to revoke
	case events.AlertDelivered, events.AlertFailed, events.NoticeSent, events.ReviewOverdue, events.ChannelsListed: // telling ops
	case events.ChannelChecked, events.TestAlertSent, events.LogSpaceChecked, events.TargetChecked, events.RecordingsChecked: // checks
	case events.FirstUsed, events.StopFailed, events.RecordLimitReached, events.DamageFound, events.CheckpointSigned: // evidence
	case events.DamageAcknowledged, events.LogRestored, events.KeyReplaced, events.RecordingsLimited: // repairs on the host
	default:
		return false
	}
	return true
}

// Unreported returns the event that tells ops of found and of the damage that the ledger has found itself, or nil. It is called within [Ledger.View].
func (l *Ledger) Unreported(st *grant.State, found events.DamageFound) events.Data {
	if own := l.damage.Load(); own != nil {
		found.Gaps, found.CutThrough, found.Closed = found.Gaps.With(own.Gaps...), own.CutThrough, true
	}
	return st.ReportDamage(found)
}

// Report appends that event, if one is due.
func (l *Ledger) Report(ctx context.Context, signer *events.Signer, role events.Role, subject events.Subject, found events.DamageFound) error {
	var due bool
	l.View(func(st *grant.State) { due = l.Unreported(st, found) != nil })
	if !due {
		return nil
	}
	return l.Append(ctx, signer, subject, string(role), func(st *grant.State, _ time.Time) (events.Data, error) {
		return l.Unreported(st, found), nil
	})
}

// replay catches up, and makes sure that nothing was passed over on the way.
func (l *Ledger) replay(ctx context.Context, newest *events.Message) error {
	before := l.Loss()
	loss, err := l.measureLoss(ctx, newest)
	if err != nil {
		return err
	}
	isNews := !slices.Equal(loss.Unreadable, before.Unreadable) || loss.Dropped != before.Dropped
	if loss.hasGaps() && isNews {
		f, err := l.refold(ctx, l.Seq())
		if err != nil {
			return err
		}
		// The loss is noted in the same step, since the new fold has forgotten what is lost.
		l.replace(f, func() { l.noteLoss(loss) })
		if loss, err = l.measureLoss(ctx, newest); err != nil {
			return err
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.noteLoss(loss)
	return nil
}

// noteLoss keeps what the bookmark has shown. The caller holds mu.
func (l *Ledger) noteLoss(loss Loss) {
	loss.CutThrough = l.loss.CutThrough
	l.loss = loss
	l.notifyChanged()
}

// measureLoss catches up, and compares how many messages it has read on each subject with NATS's own count.
func (l *Ledger) measureLoss(ctx context.Context, newest *events.Message) (Loss, error) {
	for {
		census, err := l.Log.Census(ctx, events.Everything)
		if err != nil {
			return Loss{}, err
		}
		late, err := l.catchUp(ctx, newest, census.LastSeq)
		if err != nil {
			return Loss{}, err
		}
		if loss, certain := l.compare(census, late); certain {
			return loss, nil
		}
	}
}

// compare is not certain if a message that came after the census began could be making up for a lost one.
func (l *Ledger) compare(census events.Census, late map[events.Subject]uint64) (loss Loss, certain bool) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	loss = Loss{Dropped: census.Dropped, Placeholders: census.Placeholders()}
	for name, stored := range census.BySubject {
		subject := events.Subject(name)
		// No event stands on an odd subject, and NATS may spell one differently in the census.
		odd := strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' })
		if odd || !Follows(subject) || subject == events.Placeholder(0).Subject {
			continue
		}
		read := l.read[subject]
		if late[subject] > 0 && read < stored+late[subject] {
			return loss, false
		}
		for range stored - min(read, stored) {
			loss.Unreadable = append(loss.Unreadable, subject)
		}
	}
	slices.Sort(loss.Unreadable)
	return loss, true
}
