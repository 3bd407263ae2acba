package projector

import (
	"context"
	"iter"
	"slices"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/scan"
	"github.com/breakglass/breakglass/projections"
)

// Rebuild fills the tables anew from messages, which must be the whole of log. Readers see the old rows
// until they see all the new ones. Old rows that hold more than the log does may be the last copy
// of what it has lost, so they are first copied to tables whose names end in the suffix returned.
func Rebuild(ctx context.Context, tables *projections.Store, log *events.Log, messages iter.Seq2[scan.Opened, error]) (setAside string, err error) {
	if err := tables.Mend(ctx); err != nil {
		return "", err
	}
	err = tables.Update(ctx, func(tx *projections.Tx) error {
		ours, err := reached(ctx, log, tx.Position)
		if err != nil {
			return err
		}
		before, err := tx.Extent(ctx)
		if err != nil {
			return err
		}
		st, reachedSeq := grant.NewState(), tx.Position.Seq
		if err := refill(ctx, tx, st, messages); err != nil {
			return err
		}
		after, err := tx.Extent(ctx)
		if err != nil {
			return err
		}
		// Newer uses can make up the count of those that are lost.
		lastCopy, err := tables.HoldsUsesIn(ctx, st.Gaps())
		if err == nil && (!ours || lastCopy || !after.Covers(before) || accessEndedAfter(st, reachedSeq)) {
			setAside, err = tables.SetAside(ctx, tx)
		}
		return err
	})
	return setAside, err
}

// accessEndedAfter reports whether damage that may have taken a session's or a person's event was acknowledged after seq.
func accessEndedAfter(st *grant.State, seq uint64) bool {
	return slices.ContainsFunc(st.Acknowledgements(), func(a grant.Acknowledgement) bool { return a.EndsAccess && a.Seq > seq })
}

func refill(ctx context.Context, tx *projections.Tx, st *grant.State, messages iter.Seq2[scan.Opened, error]) error {
	return tx.Replace(ctx, st, func(yield func([]grant.JudgedUse, error) bool) {
		tx.Position = projections.Position{}
		var joiner grant.ResultJoiner
		for o, err := range messages {
			if err != nil {
				yield(nil, err)
				return
			}
			switch {
			case o.Event.Hash != "":
				tx.Position = projections.Position{Seq: o.Seq, Hash: o.Event.Hash}
			case !o.IsPlaceholder(): // a stray
				tx.Position = projections.Position{Seq: o.Seq, Hash: o.Hash()}
			}
			batch, isBatch := o.Event.Data.(events.GrantUsed)
			if st.Admit(o.Message, o.Event, o.Err) != nil || !isBatch {
				continue
			}
			if complete, _ := joiner.Add(o.Seq, st.Judge(o.Seq, batch), batch.Results); !yield(complete, nil) {
				return
			}
		}
		yield(joiner.Flush(), nil)
	})
}

// reached reports whether the log holds the very message that the tables read last.
func reached(ctx context.Context, log *events.Log, p projections.Position) (bool, error) {
	if p.Seq == 0 {
		return false, nil
	}
	m, err := log.Next(ctx, events.Everything, p.Seq-1)
	return m.Seq == p.Seq && m.Hash() == p.Hash, err
}

// intact reports whether the tables can be brought up to date from where they stand.
func (p *projector) intact(ctx context.Context) (projections.Position, bool, error) {
	health, err := p.Tables.Health(ctx)
	if err != nil || !health.Whole {
		return health.Position, false, err
	}
	if health.Position.Seq == 0 {
		return health.Position, health.Empty, nil
	}
	emptied := false
	if health.Empty {
		p.Ledger.View(func(st *grant.State) {
			for s := range st.Sessions() {
				emptied = emptied || s.Requested.Seq <= health.Position.Seq
			}
		})
	}
	ours, err := reached(ctx, p.Ledger.Log, health.Position)
	return health.Position, ours && !emptied, err
}

// prepare returns where to go on from, after rebuilding the tables if they are gone, are not this log's, or are stale.
func (p *projector) prepare(ctx context.Context, stale bool) (projections.Position, error) {
	// The tables may hold the last copy of what is lost, so they are left alone.
	if err := p.Ledger.Damaged(); err != nil {
		return projections.Position{}, err
	}
	if err := p.Tables.Mend(ctx); err != nil {
		return projections.Position{}, err
	}
	position, intact, err := p.intact(ctx)
	if err == nil && intact && !stale && !p.typesChecked {
		stale, err = p.Tables.HasUntypedUses(ctx)
	}
	if err == nil && (stale || !intact) {
		log := p.Ledger.Log
		var setAside string
		if setAside, err = Rebuild(ctx, p.Tables, log, scan.All(p.Ledger.Keys, log.Whole(ctx, 0))); err != nil {
			return position, err
		}
		if p.Logger.Info("rebuilt the tables from the log"); setAside != "" {
			p.Logger.Warn("the tables held events that the log lacks, and were copied first", "suffix", setAside)
		}
		position, _, err = p.intact(ctx)
	}
	if err != nil {
		return position, err
	}
	return position, p.Ledger.SyncAll(ctx)
}
