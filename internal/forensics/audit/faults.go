package audit

import (
	"fmt"
	"maps"
	"slices"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
)

// An acknowledgement names these two by fields of their own.
const (
	faultOfGap grant.FaultKind = "gap"
	faultOfCut grant.FaultKind = "cut"
)

// Fail notes a fault that lies not in the log but in the file, the keys or the tables, so that nobody can acknowledge it.
func (a *Audit) Fail(seq uint64, format string, args ...any) { a.fault("", seq, format, args...) }

// FailCut notes that the log has lost its end.
func (a *Audit) FailCut(through uint64) {
	if !slices.ContainsFunc(a.open, func(f Finding) bool { return f.Kind == faultOfCut }) {
		a.fault(faultOfCut, 0, "the log has lost its end: it once reached sequence %d, and any message that is there now was written later", through)
	}
}

func (a *Audit) fault(kind grant.FaultKind, seq uint64, format string, args ...any) {
	a.open = append(a.open, Finding{Seq: seq, Kind: kind, What: fmt.Sprintf(format, args...)})
	a.listFaults()
}

func (a *Audit) listFaults() {
	a.FaultCount, a.Faults = len(a.open), a.open[:min(len(a.open), maxListed)]
}

// halt is for a file that was edited, of which nothing further can be read with confidence.
func (a *Audit) halt(seq uint64, format string, args ...any) {
	a.Fail(seq, format, args...)
	a.Incomplete = true
}

func (a *Audit) gap(seq uint64) {
	if n := len(a.open); n > 0 && a.open[n-1].Kind == faultOfGap && a.open[n-1].through == seq-1 {
		a.open[n-1].What = fmt.Sprintf("the messages from here to %d are lost", seq)
	} else {
		a.fault(faultOfGap, seq, "the message is lost")
	}
	a.open[len(a.open)-1].through = seq
}

func (a *Audit) note(format string, args ...any) {
	const maxNotes = 100
	if len(a.Notes) < maxNotes {
		a.Notes = append(a.Notes, fmt.Sprintf(format, args...))
	}
}

// Unacknowledged returns an acknowledgement's list of what is wrong with the log so far, and the faults in it.
func (a *Audit) Unacknowledged() (d events.DamageAcknowledged, faults []Finding) {
	byKind := map[grant.FaultKind][]uint64{}
	for _, f := range a.open {
		switch f.Kind {
		case "":
			continue
		case faultOfCut:
		case faultOfGap:
			d.Gaps = d.Gaps.With(events.Span{From: f.Seq, To: f.through})
		default:
			byKind[f.Kind] = append(byKind[f.Kind], f.Seq)
		}
		faults = append(faults, f)
	}
	for _, kind := range slices.Sorted(maps.Keys(byKind)) {
		d.Faults = append(d.Faults, events.FaultList{Kind: string(kind), Seqs: slices.Compact(byKind[kind])})
	}
	return d, faults
}

// Suspects returns the subjects on which an event may have been altered, with no acknowledgement since that ended access.
func (a *Audit) Suspects() []events.Subject { return a.suspects }

// acknowledge moves to its own entry the faults that it names and that have been found by now, and no others.
func (a *Audit) acknowledge(e events.Event, d events.DamageAcknowledged) {
	type key struct {
		kind grant.FaultKind
		seq  uint64
	}
	named := map[key]bool{}
	for _, list := range d.Faults {
		for _, seq := range list.Seqs {
			named[key{grant.FaultKind(list.Kind), seq}] = true
		}
	}
	entry := Acknowledgement{
		Name: grant.AcknowledgementName(e), Seq: e.Seq, At: e.At, Reason: d.Reason, Gaps: d.Gaps, CutThrough: d.CutThrough, EndedAccess: d.EndsAccess,
	}
	a.open = slices.DeleteFunc(a.open, func(f Finding) bool {
		if f.Kind == faultOfGap {
			return len(events.Spans{{From: f.Seq, To: f.through}}.Without(d.Gaps...)) == 0
		}
		if f.Kind == "" || !named[key{f.Kind, f.Seq}] {
			return false
		}
		entry.FaultCount++
		if len(entry.Faults) < maxListed {
			entry.Faults = append(entry.Faults, f)
		}
		return true
	})
	a.listFaults()
	a.Acknowledged = append(a.Acknowledged, entry)
	if d.EndsAccess {
		a.suspects = nil
	}
}

// Accept makes a fault of each acknowledgement that the auditor has not named. Whoever holds the api's key can write one,
// so it proves that the damage was declared, and not that it was an accident.
func (a *Audit) Accept(names []string) {
	if a.Incomplete {
		return
	}
	for i, entry := range a.Acknowledged {
		a.Acknowledged[i].Accepted = slices.Contains(names, entry.Name)
		if !a.Acknowledged[i].Accepted {
			a.Fail(entry.Seq, "the log is damaged, and its operator has acknowledged that. If you accept their reason, add --accept %s", entry.Name)
		}
	}
	for _, name := range names {
		if !slices.ContainsFunc(a.Acknowledged, func(entry Acknowledgement) bool { return entry.Name == name }) {
			a.Fail(0, "--accept names %.40q, and the log contains no such acknowledgement", name)
		}
	}
}
