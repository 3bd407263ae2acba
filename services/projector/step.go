package projector

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/ledger"
	"github.com/breakglass/breakglass/projections"
)

const stepTimeout = 30 * time.Second

var errStale = errors.New("the log has lost messages, so the tables are to be rebuilt")

// step writes the messages that follow the sequence after, less any that another copy has written.
// The rows come from the ledger, which may have read further: that only makes them fresher.
func (p *projector) step(ctx context.Context, after uint64, messages []events.Message) error {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	for _, m := range messages {
		if ledger.Follows(m.Subject) {
			if err := p.Ledger.WaitForSeq(ctx, m.Seq); err != nil {
				return err
			}
		}
	}
	if err := p.Ledger.Damaged(); err != nil {
		return err
	}
	return p.Tables.Update(ctx, func(tx *projections.Tx) error {
		if tx.Position.Seq < after {
			return errors.New("the tables went back to an earlier position")
		}
		messages = slices.DeleteFunc(messages, func(m events.Message) bool { return m.Seq <= tx.Position.Seq })
		if len(messages) == 0 {
			return nil
		}
		var accessEnded, gaps bool
		p.Ledger.View(func(st *grant.State) {
			accessEnded, gaps = accessEndedAfter(st, tx.Position.Seq), len(st.KnownGaps()) > 0
		})
		if accessEnded {
			return errStale
		}
		last := messages[len(messages)-1]
		gaps = gaps || last.Seq-tx.Position.Seq > uint64(len(messages))
		people, before := p.people(messages), tx.Position.Seq
		tx.Position = projections.Position{Seq: last.Seq, Hash: last.Hash()}
		if err := tx.PutSessions(ctx, p.sessions(messages)); err != nil {
			return err
		}
		if err := tx.PutCredentials(ctx, people); err != nil {
			return err
		}
		if err := tx.PutAsks(ctx, people, before); err != nil {
			return err
		}
		return p.addUses(ctx, tx, messages, gaps)
	})
}

// subjects returns each subject of one kind that the messages stand on.
func subjects(messages []events.Message, kind events.Kind) (found []events.Subject) {
	for _, m := range messages {
		if m.Subject.Kind() == kind {
			found = append(found, m.Subject)
		}
	}
	slices.Sort(found)
	return slices.Compact(found)
}

func (p *projector) sessions(messages []events.Message) (changed []grant.Session) {
	for _, subject := range subjects(messages, events.KindSession) {
		if s := p.Ledger.Session(subject.Key()); s.Status != "" {
			changed = append(changed, s)
		}
	}
	return changed
}

func (p *projector) people(messages []events.Message) (changed []grant.Person) {
	p.Ledger.View(func(st *grant.State) {
		for _, subject := range subjects(messages, events.KindPerson) {
			changed = append(changed, st.PersonOn(subject))
		}
	})
	return changed
}

func (p *projector) addUses(ctx context.Context, tx *projections.Tx, messages []events.Message, gaps bool) error {
	gates := subjects(messages, events.KindGate)
	if len(gates) == 0 {
		return nil
	}
	chain, err := tx.Heads(ctx, gates)
	if err != nil {
		return err
	}
	var (
		joiner  grant.ResultJoiner
		uses    []grant.JudgedUse
		results []events.UseResult
	)
	for _, m := range messages {
		if m.Subject.Kind() != events.KindGate {
			continue
		}
		e, err := p.Ledger.Keys.Open(m)
		err = chain.Admit(e, err)
		// Only a reading of the whole log can tell a copy from a batch that follows a lost one.
		if errors.Is(err, events.ErrLink) && gaps && !p.rebuiltFor[m.Subject] {
			p.rebuiltFor[m.Subject] = true
			return errStale
		}
		if err != nil {
			p.skipped.Inc()
			p.Logger.Warn("skipped a message in the log", "seq", m.Seq, "subject", m.Subject, "error", err)
			continue
		}
		if batch, ok := e.Data.(events.GrantUsed); ok {
			var judged []grant.JudgedUse
			p.Ledger.View(func(st *grant.State) { judged = st.Judge(m.Seq, batch) })
			complete, unmatched := joiner.Add(m.Seq, judged, batch.Results)
			uses, results = append(uses, complete...), append(results, unmatched...)
		}
	}
	if err := tx.AddResults(ctx, results); err != nil {
		return err
	}
	if err := tx.AddUses(ctx, append(uses, joiner.Flush()...)); err != nil {
		return err
	}
	return tx.PutHeads(ctx, chain)
}
