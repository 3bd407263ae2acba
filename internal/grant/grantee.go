package grant

import (
	"slices"
	"time"

	"github.com/breakglass/breakglass/events"
)

// A liveSession is as much of one as [State.LiveSessionsOf] needs, since each alert has that look at them all.
type liveSession struct {
	grantee string
	// endsAt is zero while a verdict is pending.
	endsAt time.Time
}

func liveSessionOf(s Session) liveSession {
	if _, isPending := s.PendingRound(); isPending {
		return liveSession{grantee: s.Grantee}
	}
	return liveSession{s.Grantee, s.ExpiresAt}
}

// LiveSessionsOf returns the ids of the sessions that are pending or active for a grantee, newest first.
func (st *State) LiveSessionsOf(grantee string, now time.Time) (ids []string) {
	for id, s := range st.live {
		if s.grantee == grantee && (s.endsAt.IsZero() || now.Before(s.endsAt)) {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	slices.Reverse(ids)
	return ids
}

// noteRenewal links an earlier session to the newest of the grants that renew it.
func (st *State) noteRenewal(issued Session) {
	earlier := st.Session(issued.Renews)
	if earlier.Status != "" && earlier.Grantee == issued.Grantee && issued.ID > earlier.RenewedBy {
		earlier.RenewedBy = issued.ID
		st.putSession(earlier)
	}
}

// noteRevocation leaves out the api's own, which withdraws a grant whose verdict came too late.
func (st *State) noteRevocation(s Session) {
	if s.RevokedBy != s.Grantee && s.RevokedBy != string(events.API) {
		st.revokedByOthers[s.Grantee] = append(st.revokedByOthers[s.Grantee], s.ID)
	}
}

// LatelyRevoked returns the last session of a grantee that someone else revoked in the day before a moment.
func (st *State) LatelyRevoked(grantee string, before Moment) (s Session, found bool) {
	for _, id := range slices.Backward(st.revokedByOthers[grantee]) {
		if s := st.Session(id); s.Ended.Seq < before.Seq {
			return s, before.At.Sub(s.Ended.At) < 24*time.Hour
		}
	}
	return Session{}, false
}
