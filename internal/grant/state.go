package grant

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/breakglass/breakglass/events"
)

// ErrForbidden marks a signed and linked event that the rules do not allow where it stands.
var ErrForbidden = errors.New("against the rules")

// State is the fold of a whole log.
type State struct {
	// Checkpoint is the newest one.
	Checkpoint events.CheckpointSigned
	// LastTest is when a test alert last passed.
	LastTest time.Time
	// SpaceLevel is how full the log was when that was last recorded.
	SpaceLevel string
	// RecordingsLevel is the same for the recordings.
	RecordingsLevel string

	lastGrantEndSeq uint64
	chain           *Chain
	sessions        map[string]Session
	live            map[string]liveSession
	// revokedByOthers has, for each grantee, the sessions that someone else has revoked, in that order.
	revokedByOthers map[string][]string
	// incidents has the ids of each incident's sessions, oldest first, by [IncidentKey].
	incidents map[string][]string
	people    map[events.Subject]Person
	// peopleByName has the subjects of people, in the order of their names.
	peopleByName []events.Subject
	// askers has the subject of each ask.
	askers       map[string]events.Subject
	unclosedAsks map[string]bool
	notices      map[events.Subject][]Notice
	listed       []events.ListedChannel
	// repeats holds the things that make one alert however often they happen.
	repeats        map[string]repeat
	signIns        map[string]signInRun
	lockouts       []time.Time
	channels       map[string]channelRecord
	liveAccounts   map[string]bool
	failing        map[string]bool
	failingTargets map[string]bool
	config         map[events.Role]ConfigRecord
	// restored is when sign-ins and invites were last ended for everyone, by a restore or an acknowledgement.
	restored    Moment
	lastRestore time.Time
	damage      damage
	counter     counter
	// affected and endedAccess describe the last message.
	affected    []events.Subject
	endedAccess bool
}

// NewState returns the state of an empty log.
func NewState() *State {
	return &State{
		chain: NewChain(), sessions: map[string]Session{}, live: map[string]liveSession{}, askers: map[string]events.Subject{},
		people: map[events.Subject]Person{}, notices: map[events.Subject][]Notice{}, repeats: map[string]repeat{}, failing: map[string]bool{}, failingTargets: map[string]bool{},
		channels: map[string]channelRecord{}, signIns: map[string]signInRun{}, counter: counter{byScope: map[string]ScopeCounts{}},
		liveAccounts: map[string]bool{}, unclosedAsks: map[string]bool{}, revokedByOthers: map[string][]string{},
		config: map[events.Role]ConfigRecord{}, incidents: map[string][]string{},
	}
}

// Admit takes the next message of the log, with the results of opening it.
// An error says why the message was skipped.
func (st *State) Admit(m events.Message, e events.Event, opened error) error {
	st.affected, st.endedAccess = nil, false
	if err := st.chain.Admit(m, e, opened); err != nil {
		st.markUnverifiable(m, e, err)
		return err
	}
	if err := st.apply(e); err != nil {
		return fmt.Errorf("%w: %w", ErrForbidden, err)
	}
	st.trackNotices(e)
	st.noteSending(e)
	return nil
}

// Affected returns the subjects, beside its own, whose state the last message changed.
func (st *State) Affected() []events.Subject { return st.affected }

// EndedAccess reports whether the last message revoked a session or stopped a token, whatever its type.
func (st *State) EndedAccess() bool { return st.endedAccess }

// markUnverifiable stops a live session's tokens when a skipped message may have been its revocation: one that
// this reader cannot check, or a real revocation whose writer saw the chain differently.
func (st *State) markUnverifiable(m events.Message, e events.Event, skipped error) {
	_, revocation := e.Data.(events.GrantRevoked)
	suspect := revocation || errors.Is(skipped, events.ErrUnknownKey) || errors.Is(skipped, events.ErrNewer)
	if s := st.SessionOn(m.Subject); suspect && s.Live() && s.UnverifiableSeq == 0 {
		s.UnverifiableSeq = m.Seq
		st.putSession(s)
	}
}

func (st *State) apply(e events.Event) error {
	switch e.Subject.Kind() {
	case events.KindSession:
		s, err := st.Session(e.Subject.Key()).Apply(e)
		if err != nil {
			return err
		}
		st.putSession(s)
		switch d := e.Data.(type) {
		case events.GrantRequested:
			st.noteIncident(s)
			st.notePasskeyUse(e, d.Caller, d.StepUp)
		case events.ExtensionRequested:
			st.notePasskeyUse(e, d.Caller, d.StepUp)
		case events.GrantIssued:
			st.noteRenewal(s)
		case events.GrantRevoked:
			st.noteRevocation(s)
		}
	case events.KindPerson:
		made, isAsk := e.Data.(events.AskMade)
		if isAsk && st.askers[made.AskID] != "" {
			return errors.New("AskMade: its id is taken")
		}
		p, err := st.PersonOn(e.Subject).Apply(e)
		if err != nil {
			return err
		}
		st.putPerson(e.Subject, p)
		if isAsk {
			st.askers[made.AskID], st.unclosedAsks[made.AskID] = e.Subject, true
		}
		if closed, ok := e.Data.(events.AskClosed); ok {
			delete(st.unclosedAsks, closed.AskID)
		}
	}
	switch d := e.Data.(type) {
	case events.CheckpointSigned:
		if d.Size >= e.Seq || d.Size < st.Checkpoint.Size {
			return errors.New("CheckpointSigned: its size does not fit its place")
		}
		st.Checkpoint = d
	case events.PersonRemoved:
		removal := &Removal{Seq: e.Seq, By: e.Actor, EndsGrants: d.EndsGrants, Why: d.User + " was removed"}
		st.orphan(e, removal, func(s Session) bool { return s.dependsOn(d.User) })
		st.orphanExtensions(d.User, removal)
	case events.ConfigEvent:
		return st.noteConfig(e, d)
	case events.FirstUsed:
		return st.noteFirstUses(e, d)
	case events.RecordLimitReached:
		return st.reachRecordLimit(e, d)
	case events.LogSpaceChecked:
		st.SpaceLevel = d.Level
	case events.TargetChecked, events.RecordingsChecked, events.StopFailed:
		return st.noteGateCheck(e)
	case events.LogRestored:
		st.restore(e, d)
	case events.DamageFound:
		return st.noteDamage(e, d)
	case events.DamageAcknowledged:
		return st.acknowledge(e, d)
	case events.ChannelChecked:
		st.failing[d.Channel] = d.Error != ""
	case events.ChannelsListed:
		st.list(d)
	case events.TestAlertSent:
		if len(d.Failed) == 0 {
			st.LastTest = e.At
		}
	}
	return nil
}

func (st *State) putSession(s Session) {
	before := st.sessions[s.ID]
	st.endedAccess = st.endedAccess || endsAccess(before, s)
	st.counter.replace(before, s)
	st.sessions[s.ID] = s
	if s.Live() {
		st.live[s.ID] = liveSessionOf(s)
	} else {
		delete(st.live, s.ID)
	}
}

func (st *State) putPerson(subject events.Subject, p Person) {
	if st.people[subject].Name == "" && p.Name != "" {
		i, _ := slices.BinarySearchFunc(st.peopleByName, p.Name, func(other events.Subject, name string) int { return cmp.Compare(st.people[other].Name, name) })
		st.peopleByName = slices.Insert(st.peopleByName, i, subject)
	}
	st.people[subject] = p
}

func (st *State) reachRecordLimit(e events.Event, d events.RecordLimitReached) error {
	s := st.Session(d.Session)
	if e.Subject != events.LimitsSubject || !s.Issued.Happened() || s.RecordLimitSeq != 0 {
		return errors.New("RecordLimitReached: it is out of place, repeats another, or names no grant")
	}
	s.RecordLimitSeq = e.Seq
	st.putSession(s)
	st.affected = append(st.affected, events.SessionSubject(s.ID))
	return nil
}

func (st *State) noteGateCheck(e events.Event) error {
	if e.Subject != events.TargetsSubject {
		return errors.New("a gate's check is out of place")
	}
	switch d := e.Data.(type) {
	case events.TargetChecked:
		st.failingTargets[d.Target] = d.Error != ""
	case events.RecordingsChecked:
		st.RecordingsLevel = d.Level
	case events.StopFailed:
		if s := st.Session(d.Session); s.Issued.Happened() && !slices.Contains(s.NotStopped, d.Target) {
			s.NotStopped = append(slices.Clip(s.NotStopped), d.Target)
			st.putSession(s)
		}
	}
	st.affected = append(st.affected, events.ChannelsSubject)
	return nil
}

// TargetFailing reports whether a target was failing its checks when that was last recorded.
func (st *State) TargetFailing(target string) bool { return st.failingTargets[target] }

// notePasskeyUse is needed because a request or an extension writes PasskeyUsed only if a counter changed.
func (st *State) notePasskeyUse(e events.Event, caller events.Caller, stepUp events.StepUp) {
	p := st.Person(e.Actor)
	p.passkeys, p.Groups = slices.Clone(p.passkeys), caller.Groups
	err := p.editPasskey(stepUp.CredentialID, func(k *Passkey) { k.LastUsedAt = e.At })
	if err == nil {
		st.people[events.PersonSubject(e.Actor)] = p
	}
}

// Head returns the hash that the next event on a subject must link to.
func (st *State) Head(subject events.Subject) string { return st.chain.heads[subject] }

// Heads returns the part of the chain that is of one kind.
func (st *State) Heads(kind events.Kind) events.Chain {
	heads := maps.Clone(st.chain.heads)
	maps.DeleteFunc(heads, func(subject events.Subject, _ string) bool { return subject.Kind() != kind })
	return heads
}

// Failing reports whether a channel was failing its checks when that was last recorded.
func (st *State) Failing(channel string) bool { return st.failing[channel] }

// CheckpointDue reports whether a grant has ended that no checkpoint covers.
func (st *State) CheckpointDue() bool { return st.lastGrantEndSeq > st.Checkpoint.Size }

// SessionIDs yields the id of every session, in no order.
func (st *State) SessionIDs() iter.Seq[string] { return maps.Keys(st.sessions) }

// Session returns a session, or one with no Status if the log has none by that id.
func (st *State) Session(id string) Session { return st.sessions[id] }

// SessionOn is [State.Session] for a subject of any kind.
func (st *State) SessionOn(subject events.Subject) Session {
	if subject.Kind() != events.KindSession {
		return Session{}
	}
	return st.sessions[subject.Key()]
}

// Sessions yields every session, in no order.
func (st *State) Sessions() iter.Seq[Session] { return maps.Values(st.sessions) }

// Live returns the sessions that the log shows as pending or active, newest first.
func (st *State) Live() []Session {
	live := make([]Session, 0, len(st.live))
	for id := range st.live {
		live = append(live, st.sessions[id])
	}
	slices.SortFunc(live, func(a, b Session) int { return cmp.Compare(b.Requested.Seq, a.Requested.Seq) })
	return live
}

// Person returns what the log knows of the person with this normalised name, which may be nothing.
func (st *State) Person(name string) Person {
	p := st.PersonOn(events.PersonSubject(name))
	p.Name = name
	return p
}

// PersonOn is [State.Person] by subject. The person has no Name if the log knows nothing of them.
func (st *State) PersonOn(subject events.Subject) Person {
	p := st.people[subject]
	p.restored, p.era = st.restored, st.Era()
	return p
}

// People returns everyone whom the log knows, by name.
func (st *State) People() []Person { return slices.Collect(st.EachPerson()) }

// EachPerson yields the same as [State.People], without making a copy of them all.
func (st *State) EachPerson() iter.Seq[Person] {
	return func(yield func(Person) bool) {
		for _, subject := range st.peopleByName {
			if !yield(st.people[subject]) {
				return
			}
		}
	}
}

// Owner returns the person who holds a usable passkey with this credential id.
func (st *State) Owner(credentialID string) (Person, bool) {
	for _, p := range st.people {
		if p.passkeyIndex(credentialID) >= 0 {
			return p, true
		}
	}
	return Person{}, false
}
