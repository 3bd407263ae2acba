package grant

import (
	"maps"
	"slices"
	"sort"
	"time"
)

// A ScopeCounts counts one scope's sessions by what has happened to them.
type ScopeCounts struct{ Issued, Denied, Revoked, Expired, Reviewed int }

func (t ScopeCounts) plus(s Session, n int) ScopeCounts {
	switch s.Status {
	case Denied:
		t.Denied += n
	case Revoked:
		t.Revoked += n
	case Expired:
		t.Expired += n
	}
	if s.Issued.Happened() {
		t.Issued += n
	}
	if s.Reviewed.Happened() {
		t.Reviewed += n
	}
	return t
}

// Counts sum up the log.
type Counts struct {
	ByScope                             map[string]ScopeCounts
	Active, ReviewsOverdue, NoticesOwed int
}

// counter is kept up as the log is folded, so that reading it walks no past session.
type counter struct {
	byScope map[string]ScopeCounts
	// reviewsDue holds when each review that is still to come is due, in order.
	reviewsDue  []time.Time
	noticesOwed int
}

func (c *counter) replace(before, after Session) {
	c.byScope[after.Scope] = c.byScope[after.Scope].plus(before, -1).plus(after, 1)
	if before.AwaitsReview() {
		i, _ := slices.BinarySearchFunc(c.reviewsDue, before.ReviewDue(), time.Time.Compare)
		c.reviewsDue = slices.Delete(c.reviewsDue, i, i+1)
	}
	if after.AwaitsReview() {
		i, _ := slices.BinarySearchFunc(c.reviewsDue, after.ReviewDue(), time.Time.Compare)
		c.reviewsDue = slices.Insert(c.reviewsDue, i, after.ReviewDue())
	}
}

// Counts returns the counts at a time. Only live sessions are looked at, since the clock alone may have ended them.
func (st *State) Counts(now time.Time) Counts {
	c := Counts{ByScope: maps.Clone(st.counter.byScope), NoticesOwed: st.counter.noticesOwed}
	c.ReviewsOverdue = sort.Search(len(st.counter.reviewsDue), func(i int) bool { return now.Before(st.counter.reviewsDue[i]) })
	for id := range st.live {
		logged := st.sessions[id]
		s := logged.At(now)
		c.ByScope[s.Scope] = c.ByScope[s.Scope].plus(logged, -1).plus(s, 1)
		if s.Status == Active {
			c.Active++
		}
		if s.AwaitsReview() && !now.Before(s.ReviewDue()) {
			c.ReviewsOverdue++
		}
	}
	return c
}
