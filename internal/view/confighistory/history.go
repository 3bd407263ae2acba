// Package confighistory tells how the recorded config has changed, for ops and for auditors.
package confighistory

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
)

// An Entry is what one process found changed when it started or reloaded.
type Entry struct {
	Seq  uint64      `json:"seq"`
	At   time.Time   `json:"at"`
	Role events.Role `json:"role"`
	Copy string      `json:"copy"`
	// IsFirst marks a role's first record, which has all its settings and is no change.
	IsFirst bool                  `json:"first,omitzero"`
	Changes []events.ConfigChange `json:"changes"`
	Words   []string              `json:"words"`
}

// A History is entries in the order of the log.
type History []Entry

// Of takes all the config events of a log.
func Of(recorded []events.Event) History {
	h, seen := Join(recorded), map[events.Role]bool{}
	for i, entry := range h {
		if !seen[entry.Role] {
			h[i].IsFirst, h[i].Words = true, []string{"Its config was put on record for the first time."}
		}
		seen[entry.Role] = true
	}
	return h
}

// Join takes some config events, and joins those that were split for their size.
func Join(recorded []events.Event) (h History) {
	unfinished := map[events.Role]int{}
	for _, e := range recorded {
		role, d := e.Data.(events.ConfigEvent).Recorded()
		i, continues := unfinished[role]
		if !continues {
			i, h = len(h), append(h, Entry{Seq: e.Seq, At: e.At, Role: role, Copy: d.Copy})
		}
		h[i].Changes = joinChanges(h[i].Changes, d.Changes)
		if unfinished[role] = i; !d.More {
			delete(unfinished, role)
		}
	}
	for i := range h {
		h[i].Words = Words(h[i].Role, h[i].Changes)
	}
	return h
}

func joinChanges(first, rest []events.ConfigChange) []events.ConfigChange {
	if len(first) > 0 && len(rest) > 0 && first[len(first)-1].Key == rest[0].Key {
		split := &first[len(first)-1]
		split.Added, split.Removed, rest = slices.Concat(split.Added, rest[0].Added), slices.Concat(split.Removed, rest[0].Removed), rest[1:]
	}
	return append(first, rest...)
}

// Between returns the entries from since, up to and not including until.
func (h History) Between(since, until time.Time) History {
	return slices.DeleteFunc(slices.Clone(h), func(e Entry) bool { return e.At.Before(since) || !e.At.Before(until) })
}

// A Line is one key of the config, as it stood at some time.
type Line struct {
	Role   events.Role `json:"role"`
	Key    string      `json:"key"`
	Values []string    `json:"values"`
}

// Text returns its values, with each secret as the start of its digest.
func (l Line) Text() string {
	shown := slices.Clone(l.Values)
	for i, value := range shown {
		if _, digest, isDigest := grant.ParseDigest(value); isDigest {
			shown[i] = "(a secret, with digest " + digest[:min(len(digest), 8)] + ")"
		}
	}
	return strings.Join(shown, ", ")
}

// At returns the settings of these roles that were on record at a time, with the policy first.
func (h History) At(t time.Time, roles ...events.Role) (lines []Line) {
	for _, role := range roles {
		settings := grant.Settings{}
		for _, entry := range h {
			for _, c := range entry.Changes {
				if entry.Role == role && !entry.At.After(t) {
					settings.Apply(c)
				}
			}
		}
		for _, key := range slices.Sorted(maps.Keys(settings)) {
			lines = append(lines, Line{role, key, settings[key].Values})
		}
	}
	rank := func(l Line) int { return map[bool]int{false: 1}[strings.HasPrefix(l.Key, "policy.")] }
	slices.SortStableFunc(lines, func(a, b Line) int { return cmp.Compare(rank(a), rank(b)) })
	return lines
}

// undoneWithin is how soon a change must be undone to deserve an auditor's attention.
const undoneWithin = 24 * time.Hour

// An Undone is a change that was undone within a day.
type Undone struct {
	Seq       uint64    `json:"seq"`
	At        time.Time `json:"at"`
	UndoneSeq uint64    `json:"undone_seq"`
	UndoneAt  time.Time `json:"undone_at"`
	// Words tell of the part that was undone.
	Words []string `json:"words"`
}

// Covers reports whether the change was in force at a place in the log.
func (u Undone) Covers(seq uint64) bool { return u.Seq < seq && seq < u.UndoneSeq }

// Undone finds each value that was added and then removed within a day, or the reverse.
func (h History) Undone() (found []Undone) {
	changedBy := map[recordedValue]int{}
	for i, entry := range h {
		// undone has the earlier changes that this entry undoes, by the index of their entry.
		undone := map[int][]events.ConfigChange{}
		for _, c := range entry.Changes {
			if entry.IsFirst || grant.IsIncomparable(c) {
				continue
			}
			for n, text := range slices.Concat(c.Added, c.Removed) {
				value := recordedValue{entry.Role, c.Key, text}
				if earlier, wasChanged := changedBy[value]; wasChanged && entry.At.Sub(h[earlier].At) <= undoneWithin {
					undone[earlier] = addReverse(undone[earlier], c, text, n < len(c.Added))
				}
				changedBy[value] = i
			}
		}
		for _, earlier := range slices.Sorted(maps.Keys(undone)) {
			found = append(found, Undone{h[earlier].Seq, h[earlier].At, entry.Seq, entry.At, Words(entry.Role, undone[earlier])})
		}
	}
	return found
}

type recordedValue struct {
	role      events.Role
	key, text string
}

// addReverse adds to changes the opposite of what c does to one value.
func addReverse(changes []events.ConfigChange, c events.ConfigChange, text string, wasAdded bool) []events.ConfigChange {
	if len(changes) == 0 || changes[len(changes)-1].Key != c.Key {
		changes = append(changes, events.ConfigChange{Key: c.Key, List: c.List})
	}
	reverse := &changes[len(changes)-1]
	if wasAdded {
		reverse.Removed = append(reverse.Removed, text)
	} else {
		reverse.Added = append(reverse.Added, text)
	}
	return changes
}
