package ledger

import (
	"strconv"
	"testing"
)

func TestLaneRunsABacklogInOrder(t *testing.T) {
	const extra = 3
	var lane Lane
	for i := range laneWidth + extra {
		if runs := lane.enter(job{jobKey: jobKey{name: strconv.Itoa(i)}}); runs != (i < laneWidth) || runs == lane.HasBacklog() {
			t.Fatalf("job %d runs: %v, with a backlog: %v", i, runs, lane.HasBacklog())
		}
	}
	for i := range extra {
		if j, _ := lane.next(); j.name != strconv.Itoa(laneWidth+i) {
			t.Fatalf("job %q came out of turn", j.name)
		}
	}
	if _, found := lane.next(); found || !lane.enter(job{}) || lane.enter(job{}) {
		t.Error("a job that ended did not make room for exactly one more")
	}
}
