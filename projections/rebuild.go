package projections

import (
	"context"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/migrations"
)

const (
	sessionsTable    = "rbac_break_glass_sessions"
	usesTable        = "rbac_break_glass_uses"
	asksTable        = "rbac_break_glass_asks"
	credentialsTable = "breakglass_credentials"
	headsTable       = "breakglass_gate_heads"
	positionTable    = "breakglass_position"
)

var allTables = []string{sessionsTable, usesTable, asksTable, credentialsTable, headsTable, positionTable}

// Health is how the tables stand.
type Health struct {
	Position Position
	// Whole means that every table is there and has been filled. Empty means that there is no session.
	Whole, Empty bool
}

// missing passes over the asks until their migration has run, so that an upgrade takes no rebuild.
func (s *Store) missing(ctx context.Context) (names []string, err error) {
	err = s.pool.QueryRow(ctx, `SELECT array_agg(name) FROM unnest($1::text[]) name WHERE to_regclass(name) IS NULL
		AND (name <> $2 OR EXISTS (SELECT FROM pg_attribute WHERE attrelid = to_regclass($3) AND attname = 'ask_id'))`, allTables, asksTable, sessionsTable).Scan(&names)
	return names, err
}

// Health looks at the tables.
func (s *Store) Health(ctx context.Context) (h Health, err error) {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	if missing, err := s.missing(ctx); err != nil || len(missing) > 0 {
		return h, err
	}
	err = s.pool.QueryRow(ctx, `SELECT coalesce(max(seq), 0), coalesce(max(hash), ''), coalesce(bool_and(filled), false),
		NOT EXISTS (TABLE rbac_break_glass_sessions) FROM breakglass_position`).Scan(&h.Position.Seq, &h.Position.Hash, &h.Whole, &h.Empty)
	return h, err
}

// Mend applies the migrations, and makes again any table that has been dropped. The tables then need filling.
func (s *Store) Mend(ctx context.Context) error {
	if s.readOnly {
		return errReadOnly
	}
	missing, err := s.missing(ctx)
	if err != nil {
		return err
	}
	if len(missing) > 0 && !slices.Contains(missing, positionTable) {
		if _, err := s.pool.Exec(ctx, `UPDATE breakglass_position SET filled = false`); err != nil {
			return err
		}
	}
	if err := migrations.Apply(ctx, s.pool.Config().ConnConfig, len(missing) > 0); err != nil {
		return err
	}
	_, err = s.pool.Exec(ctx, `INSERT INTO breakglass_position SELECT WHERE NOT EXISTS (TABLE breakglass_position) ON CONFLICT DO NOTHING`)
	if err != nil {
		return err
	}
	return s.Update(ctx, func(t *Tx) error {
		_, err := t.tx.Exec(ctx, linkRenewals)
		return err
	})
}

// An Extent is how much the tables hold of each session.
type Extent map[string]struct{ lastSeq, uses int64 }

// Extent measures the tables.
func (t *Tx) Extent(ctx context.Context) (Extent, error) {
	rows, _ := t.tx.Query(ctx, `SELECT session_id, last_seq, use_count FROM rbac_break_glass_sessions`) // an error shows in the rows
	var id string
	var held struct{ lastSeq, uses int64 }
	extent := Extent{}
	_, err := pgx.ForEachRow(rows, []any{&id, &held.lastSeq, &held.uses}, func() error {
		extent[id] = held
		return nil
	})
	return extent, err
}

// Covers reports whether e has every session, event and allowed use that old has.
func (e Extent) Covers(old Extent) bool {
	for id, was := range old {
		if is, ok := e[id]; !ok || is.lastSeq < was.lastSeq || is.uses < was.uses {
			return false
		}
	}
	return true
}

// HoldsUsesIn reports whether the committed rows have a use whose batch stood in one of the gaps.
func (s *Store) HoldsUsesIn(ctx context.Context, gaps events.Spans) (holds bool, err error) {
	for _, gap := range gaps {
		err := s.pool.QueryRow(ctx, `SELECT EXISTS (SELECT FROM rbac_break_glass_uses WHERE seq BETWEEN $1 AND $2)`, gap.From, gap.To).Scan(&holds)
		if err != nil || holds {
			return holds, err
		}
	}
	return false, nil
}

// SetAside copies the committed rows of the tables that hold records, and returns the suffix of the
// copies' names, or "" if all are empty. After a [Tx.Replace] in t, those are still the old rows.
func (s *Store) SetAside(ctx context.Context, t *Tx) (suffix string, err error) {
	if _, err := t.tx.Exec(ctx, `SET LOCAL idle_in_transaction_session_timeout = '10min'`); err != nil { // t waits for the copying
		return "", err
	}
	var filled bool
	if err := s.pool.QueryRow(ctx, `SELECT EXISTS (TABLE rbac_break_glass_sessions) OR EXISTS (TABLE rbac_break_glass_uses)
		OR EXISTS (TABLE rbac_break_glass_asks) OR EXISTS (TABLE breakglass_credentials)`).Scan(&filled); err != nil || !filled {
		return "", err
	}
	now := time.Now().UTC()
	suffix = fmt.Sprintf("_aside_%s_%06d", now.Format("20060102_150405"), now.Nanosecond()/1000)
	for _, table := range []string{sessionsTable, usesTable, asksTable, credentialsTable} {
		if _, err := s.pool.Exec(ctx, fmt.Sprintf(`CREATE TABLE %s%s AS TABLE %[1]s`, table, suffix)); err != nil {
			return "", err
		}
	}
	return suffix, nil
}

// Replace puts new rows in place of all the old ones: first the uses, and then what st has become by their end.
//
// It deletes and copies inside the one transaction, where it could have swapped in new tables.
// That way no reader ever waits, and grants, views and indexes that others have added all stay.
func (t *Tx) Replace(ctx context.Context, st *grant.State, batches iter.Seq2[[]grant.JudgedUse, error]) error {
	for _, table := range []string{sessionsTable, usesTable, asksTable, credentialsTable, headsTable} {
		if _, err := t.tx.Exec(ctx, `DELETE FROM `+table); err != nil {
			return err
		}
	}
	sums, err := t.copyUses(ctx, batches)
	if err != nil {
		return err
	}
	ids := slices.Sorted(st.SessionIDs())
	if _, err := t.tx.CopyFrom(ctx, pgx.Identifier{sessionsTable}, countedSessionColumns, pgx.CopyFromSlice(len(ids), func(i int) ([]any, error) {
		return countedSessionRow(st.Session(ids[i]), sums[ids[i]]), nil
	})); err != nil {
		return err
	}
	if err := t.PutCredentials(ctx, st.People()); err != nil {
		return err
	}
	if err := t.PutAsks(ctx, st.People(), 0); err != nil {
		return err
	}
	if err := t.PutHeads(ctx, st.Heads(events.KindGate)); err != nil {
		return err
	}
	_, err = t.tx.Exec(ctx, `UPDATE breakglass_position SET filled = true; ANALYZE rbac_break_glass_sessions; `+linkRenewals)
	return err
}

var countedSessionColumns = append(slices.Clip(sessionColumns), "use_count", "last_used_at")

func countedSessionRow(s grant.Session, sum usage) []any {
	if sum.count == 0 {
		return append(sessionRow(s), int64(0), nil)
	}
	return append(sessionRow(s), sum.count, sum.last)
}
