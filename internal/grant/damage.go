package grant

import (
	"errors"
	"hash/maphash"
	"math"
	"slices"
	"time"

	"github.com/breakglass/breakglass/events"
)

// A FaultKind sorts the faults that a log itself can have. An acknowledgement names each by its kind and sequence.
type FaultKind string

// The kinds of fault.
const (
	FaultOfRule       FaultKind = "rule"
	FaultOfLink       FaultKind = "link"
	FaultOfVersion    FaultKind = "version"
	FaultOfAssertion  FaultKind = "assertion"
	FaultOfUse        FaultKind = "use"
	FaultOfTime       FaultKind = "time"
	FaultOfCheckpoint FaultKind = "checkpoint"
)

// DamageReason is why an acknowledgement ends a session.
const DamageReason = "the log was damaged, and may have lost this session's revocation"

// damage is what the log says of its own losses.
type damage struct {
	acknowledgements []Acknowledgement
	unreadable       int
	era              string
	// reported is what ops has been told since the last acknowledgement.
	reported events.DamageFound
	// reportedGaps are all that were ever reported or acknowledged, and ends are the places where the log lost its end.
	reportedGaps, ends events.Spans
	// restoredGaps are those that the last restore brought with it.
	restoredGaps events.Spans
}

// An Acknowledgement is an [events.DamageAcknowledged] with its place in the log.
type Acknowledgement struct {
	events.DamageAcknowledged
	Moment
	// Name is what an auditor accepts it by.
	Name string
}

// AcknowledgementName is taken from the event's hash, so that accepting one acknowledgement accepts no other.
func AcknowledgementName(e events.Event) string { return e.Hash[:min(len(e.Hash), 20)] }

// Acknowledgements returns them all, oldest first.
func (st *State) Acknowledgements() []Acknowledgement { return st.damage.acknowledgements }

// AcknowledgedUnreadable returns how many unreadable messages the last acknowledgement that ended access allowed for.
func (st *State) AcknowledgedUnreadable() int { return st.damage.unreadable }

// Era is that of a [Position].
func (st *State) Era() string { return st.damage.era }

// Gaps returns the placeholders that have been folded.
func (st *State) Gaps() events.Spans { return st.chain.Gaps }

// HasSeen reports whether this very event has been read before, whether or not it counted.
func (st *State) HasSeen(e events.Event) bool {
	return st.chain.signed[maphash.String(st.chain.seed, e.Hash)]
}

// RestoredWithGaps reports whether a restore brought back a log with gaps that nobody has acknowledged.
// The restore has ended the grants, but not the passkeys whose removal may be lost.
func (st *State) RestoredWithGaps() bool {
	return len(st.damage.restoredGaps) > 0 && len(st.Unacknowledged(events.DamageFound{Gaps: st.damage.restoredGaps}).Gaps) > 0
}

// FollowsLostMessage reports whether the last message, at seq, followed a lost one on its subject.
func (st *State) FollowsLostMessage(seq uint64) bool { return st.chain.Bridged == seq }

// KnownGaps is [State.Gaps], and those that an event has told of.
func (st *State) KnownGaps() events.Spans { return st.chain.Gaps.With(st.damage.reportedGaps...) }

// ReportedTruncation returns how far a log that has lost its end was once read, until that is acknowledged. Otherwise it is 0.
func (st *State) ReportedTruncation() uint64 { return st.damage.reported.CutThrough }

// TruncationResolvedSince reports whether an operator has since restored the log, or acknowledged that it lost its end.
func (st *State) TruncationResolvedSince(t time.Time) bool {
	return st.lastRestore.After(t) || slices.ContainsFunc(st.Acknowledgements(), func(a Acknowledgement) bool { return a.CutThrough != 0 && a.At.After(t) })
}

// Unacknowledged returns the part of found that no acknowledgement names.
func (st *State) Unacknowledged(found events.DamageFound) events.DamageFound {
	for _, a := range st.Acknowledgements() {
		found.Gaps = found.Gaps.Without(a.Gaps...)
		for _, list := range a.Faults {
			if FaultKind(list.Kind) == FaultOfCheckpoint {
				found.Checkpoints = without(found.Checkpoints, list.Seqs)
			}
		}
	}
	return found
}

// ReportDamage returns the event that tells ops of found, or nil if there is nothing new in it.
func (st *State) ReportDamage(found events.DamageFound) events.Data {
	found = st.Unacknowledged(found)
	found.After = st.Era()
	told := st.damage.reported
	switch {
	case len(found.Gaps.Without(told.Gaps...)) > 0,
		len(without(found.Checkpoints, told.Checkpoints)) > 0,
		found.Closed && !told.Closed,
		found.CutThrough > told.CutThrough:
		return found
	}
	return nil
}

func without(all, known []uint64) []uint64 {
	return slices.DeleteFunc(slices.Clone(all), func(seq uint64) bool { return slices.Contains(known, seq) })
}

func inOrderBefore(spans events.Spans, seq uint64) bool {
	var last uint64
	for _, span := range spans {
		if span.From <= last || span.To < span.From {
			return false
		}
		last = span.To
	}
	return last < seq
}

func (st *State) noteDamage(e events.Event, d events.DamageFound) error {
	if !inOrderBefore(d.Gaps, e.Seq) {
		return errors.New("DamageFound: its gaps are out of order, or do not lie before it")
	}
	if d.After != st.Era() {
		return nil
	}
	st.affected = append(st.affected, events.ChannelsSubject) // where its notice is owed
	told := &st.damage.reported
	told.Gaps = told.Gaps.With(d.Gaps...)
	told.Checkpoints = append(without(told.Checkpoints, d.Checkpoints), d.Checkpoints...)
	told.CutThrough = max(told.CutThrough, d.CutThrough)
	told.Closed = told.Closed || d.Closed
	st.damage.reportedGaps = st.damage.reportedGaps.With(d.Gaps...)
	return nil
}

func (st *State) restore(e events.Event, d events.LogRestored) {
	st.restored, st.lastRestore = moment(e), e.At
	st.damage.reported = events.DamageFound{CutThrough: max(st.ReportedTruncation(), d.CutThrough)}
	st.damage.unreadable = 0
	st.damage.restoredGaps = st.Gaps()
	st.damage.ends = st.damage.ends.With(events.Span{From: d.LastSeq + 1, To: d.LastSeq + 1})
}

func (st *State) acknowledge(e events.Event, d events.DamageAcknowledged) error {
	switch {
	case e.Subject != events.RestoreSubject || !inOrderBefore(d.Gaps, e.Seq):
		return errors.New("DamageAcknowledged: it is out of place, or its gaps are out of order or do not lie before it")
	case d.CutThrough != 0 && !d.EndsAccess:
		return errors.New("DamageAcknowledged: the log has lost its end, and it does not end access")
	}
	st.damage.acknowledgements = append(st.damage.acknowledgements, Acknowledgement{d, moment(e), AcknowledgementName(e)})
	st.damage.reportedGaps = st.damage.reportedGaps.With(d.Gaps...)
	if d.CutThrough == 0 {
		st.damage.reported = events.DamageFound{CutThrough: st.ReportedTruncation()}
	} else {
		st.damage.reported = events.DamageFound{}
		st.damage.ends = st.damage.ends.With(events.Span{From: e.Seq, To: e.Seq})
	}
	if d.EndsAccess {
		st.restored, st.damage.era = moment(e), AcknowledgementName(e)
		st.damage.unreadable = d.Unreadable
		removal := &Removal{Seq: e.Seq, By: e.Actor, EndsGrants: true, Why: DamageReason}
		st.orphan(e, removal, func(Session) bool { return true })
	}
	for _, w := range d.Withdrawn {
		st.withdraw(e, w)
	}
	return nil
}

func (st *State) withdraw(e events.Event, w events.Withdrawal) {
	subject := events.PersonSubject(w.User)
	p, known := st.people[subject]
	if !known {
		return
	}
	p.passkeys = slices.Clone(p.passkeys)
	if w.CredentialID == "" {
		p.Password = Password{}
	} else if i := p.passkeyIndex(w.CredentialID); i >= 0 {
		p.passkeys[i].Removed = moment(e)
	}
	st.people[subject] = p
}

// UsesUnknown reports whether the log may lack some uses of s: it was restored or damaged while the grant stood.
func (st *State) UsesUnknown(s Session) bool {
	if !s.Issued.Happened() {
		return false
	}
	end := uint64(math.MaxUint64)
	if s.Ended.Happened() {
		end = s.Ended.Seq
	}
	return st.KnownGaps().Meets(s.Issued.Seq+1, end) || st.damage.ends.Meets(s.Issued.Seq+1, end)
}
