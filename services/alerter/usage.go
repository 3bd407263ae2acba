package alerter

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
)

// Each count takes a consumer, and a backlog that all tried at once would keep a struggling cluster down.
// So few run at a time, and one that fails keeps its place for a while.
const maxCounts, failedCountPause = 2, time.Second

// resultsWait is how long after a grant's end its count waits for the results of uses that were still running.
const resultsWait = 3 * time.Second

// usage says how much an ended grant was used.
func (a *alerter) usage(ctx context.Context, s grant.Session) (string, error) {
	select {
	case a.counts <- struct{}{}:
		defer func() { <-a.counts }()
	case <-ctx.Done():
		return "", ctx.Err()
	}
	used, err := a.countUses(ctx, s)
	if err != nil {
		wait.For(ctx, failedCountPause)
	}
	return used, err
}

// countUses reads the log, so that it needs no Postgres.
func (a *alerter) countUses(ctx context.Context, s grant.Session) (string, error) {
	counts := useCounts{session: s, seen: map[string]bool{}, position: s.Issued.Seq}
	// What the grant's end cut short gets its result a moment later.
	resultsDue := s.Ended.At.Add(resultsWait)
	for {
		isLastRead := time.Now().After(resultsDue)
		if err := a.readUses(ctx, &counts, resultsDue); err != nil {
			return "", err
		}
		if counts.joiner.Waiting() == 0 || isLastRead || time.Until(resultsDue) > 2*resultsWait { // or the clocks disagree
			break
		}
		if !wait.For(ctx, 200*time.Millisecond) {
			return "", ctx.Err()
		}
	}
	counts.addAll(counts.joiner.Flush())
	var laterUnknown bool
	a.Ledger.View(func(st *grant.State) { laterUnknown = st.UsesUnknown(s) })
	return counts.summary(laterUnknown), nil
}

// readUses reads on to the grant's end, and beyond it only while results are outstanding and not overdue.
func (a *alerter) readUses(ctx context.Context, c *useCounts, resultsDue time.Time) error {
	for m, err := range a.Ledger.Log.Read(ctx, c.position, events.KindGate.All()) {
		if err != nil {
			return err
		}
		isAfterEnd := m.Seq > c.session.Ended.Seq
		if isAfterEnd && c.joiner.Waiting() == 0 {
			return nil
		}
		c.position = m.Seq
		if !isAfterEnd && !bytes.Contains(m.Body, []byte(c.session.ID)) {
			continue
		}
		e, _ := a.Ledger.Keys.Open(m) // a stray has no data
		if isAfterEnd && e.At.After(resultsDue) {
			return nil
		}
		var judged []grant.JudgedUse
		if batch, ok := e.Data.(events.GrantUsed); ok && !isAfterEnd {
			a.Ledger.View(func(st *grant.State) { judged = st.Judge(m.Seq, batch) })
		}
		c.add(e, judged)
	}
	return nil
}

type useCounts struct {
	session grant.Session
	// position is the sequence that has been read up to.
	position uint64
	// seen recognises a copy by its id. Its link cannot be checked, since the reading begins in the middle of a chain.
	seen   map[string]bool
	joiner grant.ResultJoiner
	tally  view.Tally
	last   time.Time
}

func (c *useCounts) add(e events.Event, judged []grant.JudgedUse) {
	if c.seen[e.ID] {
		return
	}
	c.seen[e.ID] = true
	switch d := e.Data.(type) {
	case events.RefusalsCounted:
		for _, count := range d.Counts {
			if count.Session == c.session.ID && e.Seq < c.session.Ended.Seq {
				c.tally.Refused += count.Count
			}
		}
	case events.GrantUsed:
		own := slices.DeleteFunc(judged, func(u grant.JudgedUse) bool { return u.Session != c.session.ID })
		complete, _ := c.joiner.Add(e.Seq, own, d.Results)
		c.addAll(complete)
	}
}

func (c *useCounts) addAll(uses []grant.JudgedUse) {
	for i := range uses {
		u := &uses[i]
		c.tally.Add(view.Use(u), 1)
		if u.Outcome == grant.Allowed && u.At.After(c.last) {
			c.last = u.At
		}
	}
}

func (c *useCounts) summary(laterUnknown bool) string {
	summary := c.tally.Allowed()
	switch {
	case summary != "":
		summary += ", last at " + clock(c.last)
	case laterUnknown:
		summary = "none on record"
	default:
		summary = "never"
	}
	if c.tally.Refused > 0 {
		summary += fmt.Sprintf("; %d refused", c.tally.Refused)
	}
	if laterUnknown {
		summary += "; the log was restored or damaged during the grant, so later uses are unknown"
	}
	return summary
}
