package grant

import "slices"

// A Quorum is a number of receipts from some channels. The zero Quorum is always met.
type Quorum struct {
	Channels []string
	Required int
}

// quorum is the one that the request states.
func (r Round) quorum() Quorum {
	q := Quorum{Required: r.Required}
	for _, a := range r.Alerts {
		q.Channels = append(q.Channels, a.Channel)
	}
	return q
}

func (q Quorum) count(r Round, counts func(Alert) bool) (n int) {
	for _, a := range r.Alerts {
		if slices.Contains(q.Channels, a.Channel) && counts(a) {
			n++
		}
	}
	return n
}

func (q Quorum) receipts(r Round) int { return q.count(r, Alert.Delivered) }

func (q Quorum) met(r Round) bool { return q.receipts(r) >= q.Required }

// named reports whether the request has enough of q's channels alerted at all.
func (q Quorum) named(r Round) bool {
	return q.count(r, func(Alert) bool { return true }) >= q.Required
}

func (q Quorum) achievable(r Round) bool {
	return q.count(r, func(a Alert) bool { return !a.GivenUp }) >= q.Required
}
