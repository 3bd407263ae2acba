package ledger

import (
	"context"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/checkpoint"
)

// An IntegrityScan reads the whole log, uses and all, for gaps and false checkpoints. It opens no other event, so it is quick.
type IntegrityScan struct {
	Ledger  *Ledger
	Checker checkpoint.Checker
	// LastUncovered is the sequence of the last message that was not itself a good checkpoint.
	LastUncovered uint64

	falseCheckpoints []uint64
}

// Advance reads from where it stopped to the log's present end.
func (s *IntegrityScan) Advance(ctx context.Context) error {
	for m, err := range s.Ledger.Log.Whole(ctx, s.Checker.Tree.Size()) {
		if err != nil {
			return err
		}
		claim, isCheckpoint, err := s.checkpointIn(ctx, m)
		if err != nil {
			return err
		}
		if err := s.Checker.Add(m, checkpoint.Leaf(m)); err != nil {
			return err
		}
		switch {
		case !isCheckpoint:
			s.LastUncovered = m.Seq
		case s.Checker.Check(m, claim, s.Ledger.Keys) != nil:
			s.LastUncovered = m.Seq
			s.falseCheckpoints = append(s.falseCheckpoints, m.Seq)
		}
	}
	return nil
}

func (s *IntegrityScan) checkpointIn(ctx context.Context, m events.Message) (claim events.CheckpointSigned, found bool, err error) {
	if m.Subject.Kind() != events.KindSystem {
		return claim, false, nil
	}
	e, _ := s.Ledger.Keys.Open(m) // a stray has no data
	if claim, found = e.Data.(events.CheckpointSigned); found {
		found, err = s.Ledger.IsValid(ctx, m)
	}
	return claim, found, err
}

// Unacknowledged returns what it has found that nobody has acknowledged, and whether there is any.
func (s *IntegrityScan) Unacknowledged() (found events.DamageFound, damaged bool) {
	s.Ledger.View(func(st *grant.State) {
		found = st.Unacknowledged(events.DamageFound{Gaps: s.Checker.Gaps, Checkpoints: s.falseCheckpoints})
	})
	return found, len(found.Gaps) > 0 || len(found.Checkpoints) > 0
}
