package grant

import (
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/breakglass/breakglass/events"
)

// The config is on record so that ops can be told of a change. No rule about access depends on it.

// Settings are one role's part of the config, by key.
type Settings map[string]Setting

// A Setting is the values of one key. They are sorted, none repeats, and there is at least one.
type Setting struct {
	Values []string
	IsList bool
}

// Add adds values to a key.
func (s Settings) Add(key string, isList bool, values ...string) {
	s.Apply(events.ConfigChange{Key: key, Added: values, List: isList})
}

// Apply makes a change.
func (s Settings) Apply(c events.ConfigChange) {
	values := valuesNotIn(slices.Concat(s[c.Key].Values, c.Added), slices.Sorted(slices.Values(c.Removed)))
	slices.Sort(values)
	s[c.Key] = Setting{slices.Compact(values), c.List}
	if len(values) == 0 {
		delete(s, c.Key)
	}
}

func valuesNotIn(values, sorted []string) (rest []string) {
	for _, value := range values {
		if _, found := slices.BinarySearch(sorted, value); !found {
			rest = append(rest, value)
		}
	}
	return rest
}

// ChangesTo returns what would turn s into next, in the order of the keys.
func (s Settings) ChangesTo(next Settings) (changes []events.ConfigChange) {
	keys := slices.AppendSeq(slices.Collect(maps.Keys(s)), maps.Keys(next))
	slices.Sort(keys)
	for _, key := range slices.Compact(keys) {
		was, now := s[key], next[key]
		c := events.ConfigChange{Key: key, Added: valuesNotIn(now.Values, was.Values), Removed: valuesNotIn(was.Values, now.Values), List: was.IsList || now.IsList}
		if len(c.Added)+len(c.Removed) > 0 {
			changes = append(changes, c)
		}
	}
	return changes
}

// FirstChanges returns as many of the changes as fit in one event, and whether that leaves any out.
func FirstChanges(changes []events.ConfigChange) (first []events.ConfigChange, more bool) {
	const perChange = 64
	room := 512 << 10 // JSON's escapes are at most half as long again as Go's
	take := func(values []string) []string {
		for i, value := range values {
			if room -= len(strconv.Quote(value)) + 1; room < 0 {
				return values[:i]
			}
		}
		return values
	}
	for _, c := range changes {
		room -= len(strconv.Quote(c.Key)) + perChange
		c.Added, c.Removed = take(c.Added), take(c.Removed)
		if room >= 0 || (c.List && len(c.Added)+len(c.Removed) > 0) { // only a list may be split
			first = append(first, c)
		}
		if room < 0 {
			return first, true
		}
	}
	return first, false
}

// An Item is one section in a list of them, such as a target or a scope.
type Item struct{ List, Name string }

// ItemOf splits a key like "targets[orders-db].scope". For any other key, it returns the zero Item and that key.
func ItemOf(key string) (item Item, field string) {
	open, end := strings.IndexByte(key, '['), strings.LastIndex(key, "].")
	if open < 0 || end < open {
		return Item{}, key
	}
	return Item{key[:open], key[open+1 : end]}, key[end+2:]
}

// Key returns that of one of its fields.
func (i Item) Key(field string) string { return i.List + "[" + i.Name + "]." + field }

// A secret is recorded as "hmac:KEY:DIGEST", where KEY tells one of the role's keys from another.
const digestPrefix = "hmac:"

// FormatDigest returns the value that stands for a secret.
func FormatDigest(key, digest string) string { return digestPrefix + key + ":" + digest }

// ParseDigest is the reverse of [FormatDigest].
func ParseDigest(value string) (key, digest string, isDigest bool) {
	rest, hasPrefix := strings.CutPrefix(value, digestPrefix)
	key, digest, isDigest = strings.Cut(rest, ":")
	return key, digest, hasPrefix && isDigest
}

// IsIncomparable reports whether c replaces a secret's digest with one under another key, so that the secret may be the same.
func IsIncomparable(c events.ConfigChange) bool {
	if len(c.Added) != 1 || len(c.Removed) != 1 || c.List {
		return false
	}
	before, _, wasDigest := ParseDigest(c.Removed[0])
	after, _, isDigest := ParseDigest(c.Added[0])
	return wasDigest && isDigest && before != after
}

// A ConfigRecord is what the log says of one role's config.
type ConfigRecord struct {
	Settings Settings
	// IsWhole is set once the role's first record is complete. Only what comes after that is a change.
	IsWhole bool
	// Writers has an entry for each of a gate's targets and jump hosts, and for another role one under the zero Item.
	Writers map[Item]ConfigWriter
}

// A ConfigWriter says which copy of a role last changed the record, and which other copy had written it before.
type ConfigWriter struct {
	Copy, EarlierCopy string
	At                time.Time
}

// Config returns a role's record. Its maps are the state's own.
func (st *State) Config(role events.Role) ConfigRecord { return st.config[role] }

// HasConfig reports whether any role has recorded its config.
func (st *State) HasConfig() bool { return len(st.config) > 0 }

func (st *State) noteConfig(e events.Event, d events.ConfigEvent) error {
	role, recorded := d.Recorded()
	if _, subject := events.NewConfigEvent(role, recorded); e.Subject != subject {
		return errors.New(events.TypeOf(d) + ": it is out of place")
	}
	r := st.config[role]
	if r.Settings == nil {
		r.Settings, r.Writers = Settings{}, map[Item]ConfigWriter{}
	}
	for _, c := range recorded.Changes {
		r.Settings.Apply(c)
		var part Item
		if role == events.Gate {
			part, _ = ItemOf(c.Key)
		}
		w := r.Writers[part]
		if w.Copy != recorded.Copy {
			w.Copy, w.EarlierCopy = recorded.Copy, w.Copy
		}
		w.At = e.At
		r.Writers[part] = w
	}
	if r.IsWhole && len(recorded.Changes) > 0 {
		e.Subject = events.ChannelsSubject // where the alerter may write its mark
		st.queueNotice(Notice{Event: e, AllChannels: true})
		st.affected = append(st.affected, e.Subject)
	}
	r.IsWhole = r.IsWhole || !recorded.More
	st.config[role] = r
	return nil
}
