package audit

import (
	"cmp"
	"encoding/hex"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/store/recording"
)

// vouched is what the log says of the recordings.
type vouched struct {
	// parts is nil unless the recordings are to be checked.
	parts map[partKey]vouchedPart
	// sessions has one copy of each id.
	sessions map[string]string
	limits   []limit
	// absentBefore is the sequence of the last restore that brought no recordings back.
	absentBefore uint64
}

// A partKey is half of a digest, which is enough, for there may be millions.
type partKey [16]byte

func keyOf(digest string) (key partKey) {
	raw, _ := hex.DecodeString(digest) // a malformed one matches no part
	copy(key[:], raw)
	return key
}

type vouchedPart struct {
	session  string
	seq      uint64
	at, keep int64 // in microseconds
}

// A limit is an operator's change to the recordings.
type limit struct {
	events.RecordingsLimited
	seq uint64
	at  time.Time
}

// ExpectRecordings must come before the log is read, if [Audit.CheckRecordings] is to follow.
func (a *Audit) ExpectRecordings() {
	a.vouched.parts, a.vouched.sessions = map[partKey]vouchedPart{}, map[string]string{}
}

func (a *Audit) noteParts(e events.Event, parts []events.RecordedPart) {
	a.Parts += len(parts)
	v := &a.vouched
	if v.parts == nil {
		return
	}
	for _, p := range parts {
		v.sessions[p.Session] = cmp.Or(v.sessions[p.Session], p.Session)
		v.parts[keyOf(p.Digest)] = vouchedPart{v.sessions[p.Session], e.Seq, e.At.UnixMicro(), p.KeepSeconds * 1e6}
	}
}

func (a *Audit) noteLimit(e events.Event, d events.RecordingsLimited) {
	a.vouched.limits = append(a.vouched.limits, limit{d, e.Seq, e.At})
	what := "limited to " + text.Days(time.Duration(d.KeepSeconds)*time.Second) + " and " + text.Size(d.LimitBytes)
	if !d.DropBefore.IsZero() {
		what += ", and those from before " + d.DropBefore.Format(time.RFC3339) + " dropped"
	}
	a.note("At sequence %d, on %s, the recordings were %s: %s", e.Seq, e.At.Format(time.RFC3339), what, text.Line(d.Reason, 400))
}

// explain says why a part may be gone, or returns "".
func (v *vouched) explain(p vouchedPart, now time.Time) string {
	agedAfter := func(keep int64) bool { return keep > 0 && now.UnixMicro() >= p.at+keep }
	if agedAfter(p.keep) {
		return "aged out"
	}
	for _, limit := range v.limits {
		// A gate learns of a new age limit only at its next check.
		if p.at < limit.at.Add(time.Hour).UnixMicro() && agedAfter(limit.KeepSeconds*1e6) {
			return "aged out"
		}
		if p.seq < limit.seq && !limit.DropBefore.IsZero() && p.at < limit.DropBefore.UnixMicro() {
			return "dropped by an operator"
		}
	}
	if p.seq < v.absentBefore {
		return "not in the backup that was restored"
	}
	return ""
}

// CheckRecordings holds the stream against the log's digests, for the sessions that are wanted. An error means that it could not be read.
func (a *Audit) CheckRecordings(stream iter.Seq2[events.Message, error], wanted func(session string) bool) error {
	v := &a.vouched
	maps.DeleteFunc(v.parts, func(_ partKey, p vouchedPart) bool { return !wanted(p.session) })
	var intact, unvouched int
	changed := map[string]int{}
	for m, err := range stream {
		if err != nil {
			return err
		}
		session, key := recording.SessionOf(m), keyOf(recording.Digest(m))
		if !wanted(session) {
			continue
		}
		// A reader goes by the signature, so a part with the right bytes and a bad one is lost to it all the same.
		_, unsigned := recording.Open(a.keys, m)
		switch _, known := v.parts[key]; {
		case unsigned != nil:
			changed[session]++
		case known:
			intact++
			delete(v.parts, key)
		default:
			unvouched++
		}
	}
	a.note("The recordings contain %s whose digests match the log.", text.Plural(intact, "part"))
	if unvouched > 0 {
		a.note("They contain %d more that a gate signed, but that the log does not list. Those are newer, or their batch failed.", unvouched)
	}
	a.reportGone(changed)
	return nil
}

func (a *Audit) reportGone(changed map[string]int) {
	type loss struct {
		count int
		first uint64
	}
	now, explained, lost := time.Now(), map[string]int{}, map[string]loss{}
	for _, p := range a.vouched.parts {
		if why := a.vouched.explain(p, now); why != "" {
			explained[why]++
			continue
		}
		l := lost[p.session]
		lost[p.session] = loss{l.count + 1, min(cmp.Or(l.first, p.seq), p.seq)}
	}
	for _, why := range slices.Sorted(maps.Keys(explained)) {
		a.note("Gone from the recordings, %s: %s.", why, text.Plural(explained[why], "part"))
	}
	for _, session := range slices.Sorted(maps.Keys(lost)) {
		how := "missing before its retention ended"
		if changed[session] > 0 {
			how = "changed"
		}
		a.Fail(lost[session].first, "the content recorded for session %s is %s: %s that the log lists cannot be found", session, how, text.Plural(lost[session].count, "part"))
		delete(changed, session)
	}
	for _, session := range slices.Sorted(maps.Keys(changed)) {
		a.note("The recordings of session %s hold %s that no gate signed, which every reader skips.", text.Line(session, 40), text.Plural(changed[session], "stray message"))
	}
}
