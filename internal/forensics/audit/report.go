package audit

import (
	"encoding/base64"
	"fmt"
	"io"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
)

const maxListed = 20

// A Report is what an audit found.
type Report struct {
	Installation string `json:"installation"`
	Keys         []Key  `json:"trusted_keys"`
	Fingerprint  string `json:"fingerprint"`
	// Bundle means that an evidence bundle was checked, which holds neither the uses' events nor checkpoints.
	Bundle bool `json:"bundle,omitzero"`

	Messages    uint64 `json:"messages"`
	Events      int    `json:"events"`
	Sessions    int    `json:"sessions"`
	Grants      int    `json:"grants"`
	Assertions  int    `json:"assertions"`
	Uses        int    `json:"uses"`
	Allowed     int    `json:"allowed_uses"`
	Checkpoints int    `json:"checkpoints"`
	// Parts is how many parts of recordings the log vouches for.
	Parts int `json:"recorded_parts,omitzero"`
	// CountedRefusals have no record each, and are not among the Uses.
	CountedRefusals int `json:"counted_refusals"`
	// Covered is how many messages the log's own checkpoints cover, and Witnessed how many one from elsewhere does.
	Covered   uint64 `json:"covered"`
	Witnessed uint64 `json:"witnessed"`
	// Pinned are the messages that the one from elsewhere shows to be unchanged. In a damaged log they are not all that it covers.
	Pinned   events.Spans `json:"pinned,omitempty"`
	SealedAt *time.Time   `json:"sealed_at,omitempty"`

	// Strays and restores are no faults.
	StrayCount int       `json:"stray_count"`
	Strays     []Finding `json:"strays,omitempty"`
	Restores   []Restore `json:"restores,omitempty"`
	// Notes say what else was checked, or could not be.
	Notes []string `json:"notes,omitempty"`

	// Acknowledged damage is not among the Faults, but [Audit.Accept] makes one of it.
	Acknowledged []Acknowledgement `json:"acknowledged_damage,omitempty"`

	FaultCount int       `json:"fault_count"`
	Faults     []Finding `json:"faults,omitempty"`
	// Incomplete means that a fault ended the reading.
	Incomplete bool `json:"incomplete"`
}

// A Key is one that the audit trusted.
type Key struct {
	ID        string      `json:"id"`
	Role      events.Role `json:"role"`
	PublicKey []byte      `json:"public_key"`
	LastSeq   *uint64     `json:"last_seq,omitempty"`
}

// A Finding concerns one message, or with Seq 0 something beside the log.
type Finding struct {
	Seq  uint64 `json:"seq,omitempty"`
	What string `json:"what"`
	// Kind is set for a fault of the log itself, which can be acknowledged.
	Kind grant.FaultKind `json:"kind,omitempty"`

	subject events.Subject
	// through is the end of a gap.
	through uint64
}

func (f Finding) String() string {
	if f.Seq == 0 {
		return text.Line(f.What, 600)
	}
	return fmt.Sprintf("at sequence %d: %s", f.Seq, text.Line(f.What, 600))
}

// A Restore is a recorded return to a backup.
type Restore struct {
	Seq           uint64    `json:"seq"`
	At            time.Time `json:"at"`
	BackupTakenAt time.Time `json:"backup_taken_at"`
	LastSeq       uint64    `json:"last_seq"`
}

// An Acknowledgement is damage that the operator has declared.
type Acknowledgement struct {
	Name        string       `json:"name"`
	Seq         uint64       `json:"seq"`
	At          time.Time    `json:"at"`
	Reason      string       `json:"reason"`
	Gaps        events.Spans `json:"gaps,omitempty"`
	CutThrough  uint64       `json:"cut_through,omitzero"`
	FaultCount  int          `json:"fault_count"`
	Faults      []Finding    `json:"faults,omitempty"`
	EndedAccess bool         `json:"ended_access"`
	Accepted    bool         `json:"accepted,omitzero"`
}

// Damage lists what was acknowledged, a line each.
func (a Acknowledgement) Damage() (lines []string) {
	if len(a.Gaps) > 0 {
		lines = append(lines, fmt.Sprintf("%s lost, at sequence %v", text.Plural(int(a.Gaps.Count()), "message"), a.Gaps))
	}
	if a.CutThrough != 0 {
		lines = append(lines, fmt.Sprintf("the log lost its end, and had reached sequence %d", a.CutThrough))
	}
	for _, fault := range a.Faults {
		lines = append(lines, fault.String())
	}
	if more := a.FaultCount - len(a.Faults); more > 0 {
		lines = append(lines, "and "+text.Plural(more, "more fault"))
	}
	return lines
}

// PrintAcknowledged writes the acknowledged damage for people.
func (r *Report) PrintAcknowledged(w io.Writer) {
	for _, a := range r.Acknowledged {
		fmt.Fprintf(w, "Damage was acknowledged at sequence %d, on %s, as %s:\n", a.Seq, a.At.Format(time.RFC3339), a.Name)
		for _, line := range a.Damage() {
			fmt.Fprintf(w, "  %s\n", line)
		}
		fmt.Fprintf(w, "  The reason given: %s\n", text.Line(a.Reason, 4000))
	}
}

// Sound reports whether nothing was found wrong.
func (r *Report) Sound() bool { return r.FaultCount == 0 }

// Err returns the first fault, or nil.
func (r *Report) Err() error {
	if r.Sound() {
		return nil
	}
	return fmt.Errorf("NOT VERIFIED: %s", r.Faults[0])
}

// Summary says in one line what was checked.
func (r *Report) Summary() string {
	summary := fmt.Sprintf("%s, %s (%d granted), %s", text.Plural(r.Events, "event"), text.Plural(r.Sessions, "session"), r.Grants, text.Plural(r.Assertions, "passkey assertion"))
	if r.Bundle {
		return summary
	}
	return fmt.Sprintf("%s, %s (%d allowed), %s", summary, text.Plural(r.Uses, "use"), r.Allowed, text.Plural(r.Checkpoints, "checkpoint"))
}

// Print writes the report for people. It leaves the first fault to [Report.Err].
func (r *Report) Print(w io.Writer) {
	say := func(format string, args ...any) { fmt.Fprintln(w, text.Visible(fmt.Sprintf(format, args...))) }
	say("Trusted keys of installation %s, with the fingerprint %s:", r.Installation, r.Fingerprint)
	for _, key := range r.Keys {
		retired := ""
		if key.LastSeq != nil {
			retired = fmt.Sprintf("  up to sequence %d", *key.LastSeq)
		}
		say("  %-27s %s%s", key.ID, base64.StdEncoding.EncodeToString(key.PublicKey), retired)
	}
	if r.StrayCount > 0 {
		say("%s, which every reader skipped, and which changed no record:", text.Plural(r.StrayCount, "stray message"))
	}
	for _, stray := range r.Strays {
		say("  %s", stray)
	}
	for _, restore := range r.Restores {
		say("A restore is recorded at sequence %d, on %s: whatever happened after the backup of %s is not in this log.",
			restore.Seq, restore.At.Format(time.RFC3339), restore.BackupTakenAt.Format(time.RFC3339))
	}
	r.PrintAcknowledged(w)
	if r.CountedRefusals > 0 {
		say("The gates counted %s without recording each one.", text.Plural(r.CountedRefusals, "more refusal"))
	}
	for _, note := range r.Notes {
		say("%s", note)
	}
	if r.FaultCount > 1 {
		say("%s:", text.Plural(r.FaultCount, "fault"))
		for _, fault := range r.Faults {
			say("  %s", fault)
		}
	}
	switch {
	case r.Sound() && len(r.Acknowledged) > 0:
		say("Verified, apart from the damage that you accepted: %s.", r.Summary())
	case r.Sound():
		say("Verified: %s.", r.Summary())
	}
}
