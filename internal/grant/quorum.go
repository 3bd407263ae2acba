package grant

import "slices"

// A Quorum is a number of receipts from some channels. The zero Quorum is always met.
type Quorum struct {
	Channels []string
	Required int
}

// quorum is the one that the request states.
func (s Session) quorum() Quorum {
	q := Quorum{Required: s.Required}
	for _, a := range s.Alerts {
		q.Channels = append(q.Channels, a.Channel)
	}
	return q
}

func (q Quorum) count(s Session, counts func(Alert) bool) (n int) {
	for _, a := range s.Alerts {
		if slices.Contains(q.Channels, a.Channel) && counts(a) {
			n++
		}
	}
	return n
}

func (q Quorum) receipts(s Session) int { return q.count(s, Alert.Delivered) }

func (q Quorum) met(s Session) bool { return q.receipts(s) >= q.Required }

// named reports whether the request has enough of q's channels alerted at all.
func (q Quorum) named(s Session) bool {
	return q.count(s, func(Alert) bool { return true }) >= q.Required
}

func (q Quorum) achievable(s Session) bool {
	return q.count(s, func(a Alert) bool { return !a.GivenUp }) >= q.Required
}
