package grant

import (
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
)

// A Removal is an event on another subject that ends a live session: the offboarding of a person, or acknowledged damage.
type Removal struct {
	Seq     uint64
	By, Why string
	// EndsGrants is false for the first release's removals, after which a grant worked until it was revoked.
	EndsGrants bool
}

func (r *Removal) denial() *Denial {
	return denied(refusal.Forbidden, "while the request was under way, %s", r.Why)
}

// dependsOn reports whether s must end when user is removed. A grant that they got for someone else goes on.
func (s Session) dependsOn(user string) bool {
	return s.Grantee == user || (s.Requester == user && s.Status == Pending)
}

// orphan marks the sessions that a removal ends. Their status waits for [Session.EndOrphan],
// so that every version of the fold agrees on it.
func (st *State) orphan(e events.Event, removal *Removal, ends func(Session) bool) {
	for _, s := range st.Live() {
		if !ends(s) || !s.CanBeEnded(e.At) {
			continue
		}
		if s.Orphaned == nil || !s.Orphaned.EndsGrants {
			s.Orphaned = removal
		}
		st.putSession(s)
		st.affected = append(st.affected, events.SessionSubject(s.ID))
	}
}

// orphanExtensions marks the pending extensions that a removed person asked for. Other people's grants go on without them.
func (st *State) orphanExtensions(user string, removal *Removal) {
	for _, s := range st.Live() {
		if x, found := s.PendingExtension(); found && x.Requester == user && s.Orphaned == nil {
			s.editExtension(x.Number).orphaned = removal
			st.putSession(s)
		}
	}
}

// EndOrphan returns the revocation that s is due because of a removal, or nil.
func (s Session) EndOrphan(now time.Time) events.Data {
	if s.Orphaned == nil || !s.CanBeEnded(now) {
		return nil
	}
	return events.GrantRevoked{Reason: s.Orphaned.Why}
}

// CheckEnrolment is [Person.CheckEnrolment], and also refuses the invite of an admin who has been removed since.
// The fold does not ask that: the two stand on different subjects, and released logs may hold such an enrolment.
func (st *State) CheckEnrolment(d events.PasskeyEnrolled) error {
	if d.InvitedBy != "" && d.InvitedAt.Before(st.Person(d.InvitedBy).Removed.At) {
		return refusal.New(refusal.Forbidden, "the admin who made this invite has been removed; ask for a new one")
	}
	return st.Person(d.User).CheckEnrolment(d)
}
