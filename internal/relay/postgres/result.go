package postgres

import (
	"github.com/breakglass/breakglass/internal/relay"
)

// recordResult records what came of a step, and of the earlier writes whose transaction it ended.
// It also notes an error that came of no statement, such as that of a deferred constraint at a Sync.
func (s *conn) recordResult(st *step) {
	result := relay.Result{Status: st.status, Text: st.resultText(), Copied: st.out.AppendTo(st.in.AppendTo(nil, "in"), "out")}
	result.Transaction = s.transaction.decided.Take(st.message.write)
	if st.requestID != "" || st.failed {
		s.finish(st, result)
	}
	s.transaction.decided.Report(s.recording)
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
