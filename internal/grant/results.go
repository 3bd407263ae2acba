package grant

import (
	"cmp"
	"maps"
	"slices"

	"github.com/breakglass/breakglass/events"
)

// AwaitsResult reports whether a later batch may say what came of u, or of its transaction.
func (u *JudgedUse) AwaitsResult() bool {
	return u.Target != "" && u.Outcome == Allowed && (u.Result == "" || u.awaitsTransaction())
}

func (u *JudgedUse) awaitsTransaction() bool {
	return u.Class == events.ClassStatement && u.Write && u.Transaction == ""
}

// take keeps the first result, and the first outcome of the transaction. They may come in either order.
func (u *JudgedUse) take(r events.UseResult, seq uint64) {
	if u.Result == "" && r.Result != "" {
		u.Result, u.ResultStatus, u.ResultSeq = r.Result, r.Status, seq
	}
	if u.awaitsTransaction() && r.Transaction != "" {
		u.Transaction, u.TransactionSeq = r.Transaction, seq
	}
}

// A ResultJoiner holds relayed uses back until their results come, so that a reader of the whole log sees each use once, and complete.
// The zero value is ready.
type ResultJoiner struct{ waiting map[useRef]JudgedUse }

type useRef struct {
	session string
	seq     uint64
	index   int
}

// Add takes the uses and results of the batch at seq. It returns the uses that are complete by now, and the results for none that it holds.
func (j *ResultJoiner) Add(seq uint64, uses []JudgedUse, results []events.UseResult) (complete []JudgedUse, unmatched []events.UseResult) {
	if len(results) == 0 && !slices.ContainsFunc(uses, func(u JudgedUse) bool { return u.AwaitsResult() }) {
		return uses, nil
	}
	for _, r := range results {
		ref := useRef{r.Session, r.Seq, r.Index}
		u, held := j.waiting[ref]
		if !held {
			unmatched = append(unmatched, r)
			continue
		}
		u.take(r, seq)
		if u.AwaitsResult() {
			j.waiting[ref] = u
		} else {
			complete = append(complete, u)
			delete(j.waiting, ref)
		}
	}
	if j.waiting == nil {
		j.waiting = map[useRef]JudgedUse{}
	}
	for _, u := range uses {
		if u.AwaitsResult() {
			j.waiting[useRef{u.Session, u.Seq, u.Index}] = u
		} else {
			complete = append(complete, u)
		}
	}
	return complete, unmatched
}

// Waiting returns how many uses are not complete yet.
func (j *ResultJoiner) Waiting() int { return len(j.waiting) }

// Flush returns the uses that are not complete, in the order of the log, and forgets them.
func (j *ResultJoiner) Flush() []JudgedUse {
	rest := slices.SortedFunc(maps.Values(j.waiting), func(a, b JudgedUse) int { return cmp.Or(cmp.Compare(a.Seq, b.Seq), cmp.Compare(a.Index, b.Index)) })
	j.waiting = nil
	return rest
}
