package audit

import (
	"errors"
	"slices"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/checkpoint"
	"github.com/breakglass/breakglass/internal/store/scan"
	"github.com/breakglass/breakglass/webauthn"
)

// maxSkew is how far time may run back from one event to a later one: far more than working clocks differ by.
const maxSkew = 10 * time.Minute

// inspect checks what the fold does not, of an event that counted.
func (a *Audit) inspect(o scan.Opened, actor grant.Person) {
	e := o.Event
	if seal, ok := e.Data.(events.ExportSealed); ok {
		a.checkSeal(o, seal)
		return
	}
	a.checkTime(e)
	switch d := e.Data.(type) {
	case events.Approved:
		a.checkApproval(e, d, actor)
	case events.ConfigEvent:
		a.Config = append(a.Config, o)
	case events.GrantIssued:
		a.Grants++
		a.checkVerdict(e, "issued a request")
	case events.GrantExtended:
		if a.State.SessionOn(e.Subject).Grants(d) {
			a.checkVerdict(e, "granted an extension")
		}
	case events.RefusalsCounted:
		for _, c := range d.Counts {
			a.CountedRefusals += c.Count
		}
	case events.GrantUsed:
		a.checkUses(e.Seq, d)
		a.noteParts(e, d.Parts)
	case events.RecordingsLimited:
		a.noteLimit(e, d)
	case events.CheckpointSigned:
		a.checkCheckpoint(o, d)
	case events.LogRestored:
		a.Restores = append(a.Restores, Restore{e.Seq, e.At, d.BackupTakenAt, d.LastSeq})
		if !d.WithRecordings {
			a.vouched.absentBefore = e.Seq
		}
	case events.DamageAcknowledged:
		a.acknowledge(e, d)
	case events.KeyReplaced:
		a.checkReplacement(o, d)
	}
}

// checkVerdict reports a verdict that an honest granter would not have given.
func (a *Audit) checkVerdict(e events.Event, deed string) {
	if err := a.unapproved[e.Subject]; err != nil {
		a.fault(grant.FaultOfAssertion, e.Seq, "a granter's key %s that had no approval: %v", deed, err)
	}
	if a.overtaken[e.Subject] {
		a.fault(grant.FaultOfAssertion, e.Seq, "a granter's key %s whose passkey had been removed", deed)
	}
}

// checkTime looks at the checkpoint too, or dates could be walked back in small steps.
func (a *Audit) checkTime(e events.Event) {
	before, what := a.last.At, "event"
	if a.checkpointAt.After(before) {
		before, what = a.checkpointAt, "checkpoint"
	}
	// A bundle lacks the events in between, so its faults would not be the log's.
	if before.Sub(e.At) > maxSkew && !a.Bundle {
		a.fault(grant.FaultOfTime, e.Seq, "time goes backwards: it is dated %s, and the %s before it %s. A clock was wrong by over %s, or a date was made up",
			e.At.Format(time.RFC3339), what, before.Format(time.RFC3339), text.Span(maxSkew))
	}
}

func (a *Audit) checkApproval(e events.Event, d events.Approved, actor grant.Person) {
	switch d := d.(type) {
	case events.GrantRequested:
		a.Sessions++
		// As the ask stood then: its asker may be removed while the verdict is on its way.
		if err := new(grant.Policy).CheckSecondPerson(a.State, a.State.SessionOn(e.Subject)); err != nil {
			a.unapproved[e.Subject] = err
		}
	case events.ExtensionRequested:
		s := a.State.SessionOn(e.Subject)
		a.unapproved[e.Subject] = new(grant.Policy).CheckExtender(a.State, s, s.Extension(d.Round))
		delete(a.overtaken, e.Subject)
	case events.PasskeyEnrolled:
		if d.InviteID != "" {
			return
		}
	case events.PasswordUnlocked:
		if d.StepUp.ID == "" { // by the host command
			return
		}
	}
	a.Assertions++
	switch err := actor.CheckApproval(webauthn.Verify, a.keys.Installation, e.Subject, e.At, d); {
	case errors.Is(err, grant.ErrJustRemoved):
		switch d.(type) {
		case events.GrantRequested, events.ExtensionRequested:
			a.overtaken[e.Subject] = true
		}
		a.note("The %s at sequence %d was in progress when its passkey was removed. Its assertion is valid, so this is not a fault.", events.TypeOf(d), e.Seq)
	case err != nil:
		a.fault(grant.FaultOfAssertion, e.Seq, "the passkey assertion of this %s is not valid: %v", events.TypeOf(d), err)
	}
}

// checkUses holds each outcome against the session's own dates, apart from the function that gave it.
func (a *Audit) checkUses(seq uint64, batch events.GrantUsed) {
	uses := a.State.Judge(seq, batch)
	if len(uses) < len(batch.Uses)+len(batch.Refused) {
		a.fault(grant.FaultOfUse, seq, "it records a use of a session that is not in the log")
	}
	var s grant.Session
	for i := range uses {
		use := &uses[i]
		if s.ID != use.Session {
			s = a.State.Session(use.Session)
		}
		if a.Uses++; use.Outcome == grant.Allowed {
			if a.Allowed++; s.Status != grant.Active || !use.At.Before(s.ExpiresAt) || use.At.Before(s.Issued.At.Add(-grant.MaxAlertWait)) {
				a.fault(grant.FaultOfUse, seq, "an allowed use at %s is outside the grant of session %s", use.At.Format(time.RFC3339), s.ID)
			}
		}
	}
	complete, _ := a.joiner.Add(seq, uses, batch.Results)
	a.show(complete)
}

func (a *Audit) show(uses []grant.JudgedUse) {
	for i := range uses {
		a.OnUse(&uses[i])
	}
}

func (a *Audit) checkCheckpoint(o scan.Opened, d events.CheckpointSigned) {
	e := o.Event
	a.checkpointAt = e.At
	from := a.checker.Held() + 1
	err := a.checker.Check(o.Message, d, a.keys)
	// An event that was altered reads as a stray.
	covered := slices.DeleteFunc(slices.Clone(a.uncovered), func(stray Finding) bool { return stray.Seq > d.Size })
	switch {
	case err == nil:
		a.Checkpoints++
		a.Covered = d.Size
	case !errors.Is(err, checkpoint.ErrMismatch):
		a.fault(grant.FaultOfCheckpoint, e.Seq, "this checkpoint is false: %v", err)
		return
	case len(covered) > 0:
		a.fault(grant.FaultOfCheckpoint, e.Seq, "a message from %d to %d is not the one that this checkpoint signed; most likely the stray at %d is an event that was changed",
			from, d.Size, covered[0].Seq)
		for _, stray := range covered {
			a.suspects = append(a.suspects, stray.subject)
		}
	default:
		a.fault(grant.FaultOfCheckpoint, e.Seq, "this checkpoint does not match messages %d to %d: some were changed, or removed and the rest renumbered, or the checkpoint is false", from, d.Size)
	}
	a.uncovered = a.uncovered[len(covered):]
}

func (a *Audit) checkSeal(o scan.Opened, d events.ExportSealed) {
	head, err := checkpoint.Open(d.Note, a.keys)
	switch {
	case err == nil && head.Size < o.Seq && a.Tree.Extends(head):
		a.Checkpoints++
		a.sealed, a.Covered = head.Size, max(a.Covered, head.Size)
	case !o.Vouched:
		a.fault(grant.FaultOfCheckpoint, o.Seq, "the log contains a seal, which belongs only in an export, and which does not match the log")
	case err != nil:
		a.halt(o.Seq, "the seal is bad: %v", err)
	case head.Size >= o.Seq:
		a.halt(o.Seq, "%s", renumbered("seal", head.Size, o.Seq))
	case len(a.uncovered) > 0:
		a.halt(a.uncovered[0].Seq, "the file is not the one that was sealed; most likely this stray is an event that was changed")
	default:
		a.halt(a.Covered+1, "the file is not the one that was sealed: a message from %d to %d has been changed", a.Covered+1, head.Size)
	}
}

func (a *Audit) checkReplacement(o scan.Opened, d events.KeyReplaced) {
	own := slices.IndexFunc(a.keys.Keys, func(k events.TrustedKey) bool { return k.ID == o.KeyID })
	a.note("The %s key was replaced at sequence %d, on %s, by %s.", d.Role, o.Seq, o.Event.At.Format(time.RFC3339), d.KeyID)
	for _, old := range a.keys.Keys[:own] {
		if old.Role == d.Role && (old.LastSeq == nil || *old.LastSeq >= o.Seq) {
			a.Fail(o.Seq, "key %s was replaced here, and this trusted.json still trusts it: its last_seq must be less than %d", old.ID, o.Seq)
		}
	}
}
