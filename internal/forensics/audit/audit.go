// Package audit checks a log, live or exported, trusting nothing but the public keys that it is given.
package audit

import (
	"cmp"
	"errors"
	"iter"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/forensics/export"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/checkpoint"
	"github.com/breakglass/breakglass/internal/store/scan"
)

// An Audit reads one log once.
type Audit struct {
	Report
	// State is the fold of what has been read, and Tree its Merkle tree.
	State *grant.State
	Tree  checkpoint.Archive
	// Config has the events that record the config.
	Config []scan.Opened
	// OnEvent and OnUse see each signed and linked event with whether the rules let it count, and each use: a relayed one once its result has come.
	OnEvent func(o scan.Opened, counted bool)
	OnUse   func(*grant.JudgedUse)

	keys *events.Keyring
	// last is the newest event that counted.
	last events.Event
	// overtaken holds the requests that landed just after their passkey was removed, and must not be issued.
	overtaken map[events.Subject]bool
	// unapproved says why a request does not fit the ask that it names.
	unapproved map[events.Subject]error
	checker    checkpoint.Checker
	// witnessedKeys is how many of the keys a fingerprint from elsewhere covers.
	witnessedKeys int
	// sealed is how many messages the last seal covers.
	sealed uint64
	// checkpointAt is the date of the newest checkpoint.
	checkpointAt time.Time
	// uncovered lists the strays that no checkpoint has covered yet.
	uncovered []Finding
	// open holds every fault that nobody has acknowledged. The report lists the first few.
	open []Finding
	// suspects are subjects on which an event may have been altered, since the last acknowledgement that ended access.
	suspects []events.Subject
	joiner   grant.ResultJoiner
	vouched  vouched
}

// New returns an audit that trusts keys.
func New(keys *events.Keyring) *Audit {
	a := &Audit{State: grant.NewState(), keys: keys, overtaken: map[events.Subject]bool{}, unapproved: map[events.Subject]error{}, OnEvent: func(scan.Opened, bool) {}, OnUse: func(*grant.JudgedUse) {}}
	a.Installation, a.Fingerprint = keys.Installation, keys.Fingerprint()
	for _, key := range keys.Keys {
		a.Keys = append(a.Keys, Key{ID: key.ID, Role: key.Role, LastSeq: key.LastSeq, PublicKey: key.PublicKey})
	}
	return a
}

// ReadLive reads the stream. An error means that it could not be read; what is wrong with it is in the report.
func (a *Audit) ReadLive(messages iter.Seq2[scan.Opened, error]) error {
	if err := a.read(messages); err != nil {
		return err
	}
	if a.Messages > 0 && a.Events == 0 && a.Sound() {
		a.Fail(1, "no message is a valid event under these keys; they may be another installation's")
	}
	return nil
}

// ReadExport reads an export, which must end with its seal.
func (a *Audit) ReadExport(messages iter.Seq2[scan.Opened, error]) error {
	if err := a.read(messages); err != nil || a.Incomplete {
		return err
	}
	if _, sealed := a.last.Data.(events.ExportSealed); !sealed || a.last.Seq != a.Messages || a.sealed != a.Messages-1 {
		a.halt(a.Messages+1, "the export is cut off: it does not end with the seal that closes every export")
		return nil
	}
	a.Messages, a.Events, a.Checkpoints, a.SealedAt = a.Messages-1, a.Events-1, a.Checkpoints-1, &a.last.At
	return nil
}

func (a *Audit) read(messages iter.Seq2[scan.Opened, error]) error {
	defer func() { a.show(a.joiner.Flush()) }()
	for o, err := range messages {
		if err == nil {
			err = cmp.Or(a.Tree.Add(o.Seq, o.Leaf), a.checker.Add(o.Message, o.Leaf))
		} else if !errors.Is(err, export.ErrUnreadable) {
			return err
		}
		if err != nil {
			a.halt(a.Tree.Size()+1, "%v", err)
		} else {
			a.Messages++
			a.Admit(o)
		}
		if a.Incomplete {
			return nil
		}
	}
	if cut := a.State.ReportedTruncation(); cut != 0 {
		a.FailCut(cut)
	}
	return nil
}

// Admit checks one message against the rules, and not its place in the tree.
func (a *Audit) Admit(o scan.Opened) {
	// The actor's passkeys are taken first, because the event may remove the very one that approved it.
	var actor grant.Person
	if _, approved := o.Event.Data.(events.Approved); approved {
		actor = a.State.Person(o.Event.Actor)
	}
	err := a.State.Admit(o.Message, o.Event, o.Err)
	if linked := err == nil || errors.Is(err, grant.ErrForbidden) || errors.Is(err, events.ErrNewer); linked {
		a.checkLinked(o)
	}
	switch {
	case err == nil:
		a.inspect(o, actor)
		a.Events++
		a.last = o.Event
		a.OnEvent(o, true)
	case errors.Is(err, grant.ErrLost):
		a.gap(o.Seq)
	case errors.Is(err, events.ErrNewer):
		a.fault(grant.FaultOfVersion, o.Seq, "%v. The log is not damaged here: use a newer breakglass, and if there is none, key %s was misused", err, o.KeyID)
	case errors.Is(err, grant.ErrForbidden):
		a.fault(grant.FaultOfRule, o.Seq, "%s", a.explainForbidden(o, err))
		a.OnEvent(o, false)
	case o.Vouched:
		a.halt(o.Seq, "%s", ExplainInvalid(o.Message, err))
	case errors.Is(err, grant.ErrDangling):
		a.fault(grant.FaultOfLink, o.Seq, "it follows an event that is not in this log: an earlier message on %s has been changed or lost", o.Subject)
		a.suspects = append(a.suspects, o.Subject)
	default:
		a.stray(o, err)
	}
}

func (a *Audit) checkLinked(o scan.Opened) {
	if o.Disowned {
		a.halt(o.Seq, `a valid event is given as "raw", as if it were a stray. No export is written so: the file was edited, which hides the event from a search`)
	}
	if !a.State.FollowsLostMessage(o.Seq) {
		return
	}
	a.note("A message was lost from %s, before the event at sequence %d.", o.Subject, o.Seq)
	if o.Subject == events.CheckpointSubject {
		a.checker.Unlink()
	}
}

func (a *Audit) stray(o scan.Opened, why error) {
	stray := Finding{Seq: o.Seq, What: why.Error(), subject: o.Subject}
	if replaced := claimedReplacement(o.Message, why); replaced != "" {
		stray.What = replaced
	}
	a.StrayCount++
	if len(a.Strays) < maxListed {
		a.Strays = append(a.Strays, stray)
	}
	a.uncovered = append(a.uncovered, Finding{Seq: o.Seq, subject: o.Subject})
}
