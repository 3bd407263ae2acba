package postgres

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/relay"
)

// recordResult records what came of a step, and of the earlier writes whose transaction it ended.
// It also notes an error that came of no statement, such as that of a deferred constraint at a Sync.
func (s *conn) recordResult(st *step) {
	result := relay.Result{Status: st.status, Text: st.resultText(), Copied: st.out.AppendTo(st.in.AppendTo(nil, "in"), "out")}
	decided := s.transaction.takeDecided()
	if i := slices.Index(decided, st.message.write); i >= 0 {
		result.Transaction = decided[i].outcome
		decided = slices.Delete(decided, i, i+1)
	}
	if st.requestID != "" || st.failed {
		s.finish(st, result)
	}
	s.recordOutcomes(decided)
}

func (st *step) resultText() string {
	switch tags := st.tags.String(); {
	case tags != "":
		return tags
	case st.executes:
		return "done"
	case st.bound:
		return "bound"
	}
	return "prepared"
}

// finish gives the result of a step that is no allowed use only to the recording.
func (s *conn) finish(st *step, result relay.Result) {
	if st.permit != nil {
		st.permit.Finish(result)
	} else {
		s.recording.Append(result.Line(st.requestID))
	}
}

func (s *conn) recordOutcomes(decided []*write) {
	if len(decided) == 0 {
		return
	}
	for _, outcome := range []events.TransactionOutcome{events.Committed, events.RolledBack, events.Mixed, events.TransactionUnknown} {
		var permits []*relay.Permit
		for _, w := range decided {
			if w.outcome == outcome {
				permits = append(permits, w.permit)
			}
		}
		s.recording.ReportTransaction(outcome, permits)
	}
}

// commandTags lists the command tags of a step. Past the first few, those of one verb are added up, so that many reads cannot push out a write.
type commandTags struct {
	first []string
	rest  []total
}

type total struct {
	verb        string
	times, rows uint64
}

func (o *commandTags) add(tag string) {
	const listed, maxVerbs, maxTag = 8, 256, 64
	tag = strings.ToValidUTF8(tag[:min(len(tag), maxTag)], "?")
	if len(o.first) < listed {
		o.first = append(o.first, tag)
		return
	}
	verb, rows := tag, uint64(0)
	if !strings.HasPrefix(tag, "ERROR") {
		verb = strings.TrimRight(tag, " 0123456789")
		rows, _ = strconv.ParseUint(tag[strings.LastIndexByte(tag, ' ')+1:], 10, 64) // most tags have no count
	}
	i := slices.IndexFunc(o.rest, func(t total) bool { return t.verb == verb })
	if i < 0 && len(o.rest) < maxVerbs {
		i, o.rest = len(o.rest), append(o.rest, total{verb: verb})
	}
	if i >= 0 {
		o.rest[i].times++
		o.rest[i].rows += rows
	}
}

func (o *commandTags) String() string {
	all := slices.Clone(o.first)
	for _, t := range o.rest {
		words := t.verb
		if t.rows > 0 {
			words += fmt.Sprint(" ", t.rows)
		}
		if t.times > 1 {
			words += fmt.Sprintf(" in %d statements", t.times)
		}
		all = append(all, words)
	}
	return strings.Join(all, "; ")
}
