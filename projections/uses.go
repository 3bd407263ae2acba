package projections

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
)

var useColumns = strings.Fields(`session_id seq batch_index at request_id incident_ref actor scope method host path client_ip outcome`)

// useRow returns the values of useColumns, in the space of row.
func useRow(row []any, u *grant.JudgedUse) []any {
	return append(row[:0], u.Session, int64(u.Seq), int32(u.Index), u.At, clean(u.RequestID), clean(u.IncidentRef), clean(u.Actor),
		clean(u.Scope), clean(u.Method), clean(u.Host), clean(u.Path), clean(u.ClientIP), string(u.Outcome))
}

// A usage is what a session's row says of its uses.
type usage struct {
	count int64
	last  time.Time
}

type usages map[string]usage

func (us usages) add(u *grant.JudgedUse) {
	if u.Outcome != grant.Allowed {
		return
	}
	sum := us[u.Session]
	if sum.count++; u.At.After(sum.last) {
		sum.last = u.At
	}
	us[u.Session] = sum
}

// AddUses copies uses into their table, and adds those that were allowed to their sessions' rows.
func (t *Tx) AddUses(ctx context.Context, uses []grant.JudgedUse) error {
	if len(uses) == 0 {
		return nil
	}
	var row []any
	sums := usages{}
	if _, err := t.tx.CopyFrom(ctx, pgx.Identifier{"rbac_break_glass_uses"}, useColumns, pgx.CopyFromSlice(len(uses), func(i int) ([]any, error) {
		sums.add(&uses[i])
		row = useRow(row, &uses[i])
		return row, nil
	})); err != nil {
		return err
	}
	var batch pgx.Batch
	for id, sum := range sums {
		batch.Queue(`UPDATE rbac_break_glass_sessions SET use_count = use_count + $2, last_used_at = greatest(last_used_at, $3) WHERE session_id = $1`,
			id, sum.count, sum.last)
	}
	return t.tx.SendBatch(ctx, &batch).Close()
}

// Heads returns the chain of those gate subjects that the tables have read from.
func (t *Tx) Heads(ctx context.Context, subjects []events.Subject) (events.Chain, error) {
	var subject, hash string
	chain := events.Chain{}
	rows, _ := t.tx.Query(ctx, `SELECT subject, hash FROM breakglass_gate_heads WHERE subject = ANY ($1)`, subjects)
	_, err := pgx.ForEachRow(rows, []any{&subject, &hash}, func() error {
		chain[events.Subject(subject)] = hash
		return nil
	})
	return chain, err
}

// PutHeads stores the gate subjects of a chain.
func (t *Tx) PutHeads(ctx context.Context, chain events.Chain) error {
	var batch pgx.Batch
	for _, subject := range slices.Sorted(maps.Keys(chain)) {
		batch.Queue(`INSERT INTO breakglass_gate_heads VALUES ($1, $2) ON CONFLICT (subject) DO UPDATE SET hash = $2`, subject, chain[subject])
	}
	return t.tx.SendBatch(ctx, &batch).Close()
}

// Uses returns a page of a session's uses, oldest first.
func (s *Store) Uses(ctx context.Context, session string, limit int, cursor string) (list client.UseList, err error) {
	var (
		seq   int64
		index int32
	)
	if _, err := fmt.Sscanf(cursor, "%d.%d", &seq, &index); cursor != "" && (err != nil || cursor != fmt.Sprintf("%d.%d", seq, index)) {
		return list, ErrCursor
	}
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	rows, _ := s.pool.Query(ctx, `SELECT `+strings.Join(useColumns, ", ")+` FROM rbac_break_glass_uses
		WHERE session_id = $1 AND (seq, batch_index) > ($2, $3) ORDER BY seq, batch_index LIMIT $4`, session, seq, index, limit+1)
	if list.Uses, err = pgx.CollectRows(rows, pgx.RowToStructByPos[client.Use]); len(list.Uses) > limit {
		list.Uses = list.Uses[:limit]
		list.NextCursor = fmt.Sprintf("%d.%d", list.Uses[limit-1].Seq, list.Uses[limit-1].BatchIndex)
	}
	return list, err
}

// Activity counts a session's uses by the minute.
func (s *Store) Activity(ctx context.Context, session string) (a client.Activity, err error) {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	rows, _ := s.pool.Query(ctx, `SELECT date_trunc('minute', at), count(*) FILTER (WHERE outcome = 'allowed'), count(*) FILTER (WHERE outcome <> 'allowed')
		FROM rbac_break_glass_uses WHERE session_id = $1 GROUP BY 1 ORDER BY 1`, session)
	a.Minutes, err = pgx.CollectRows(rows, pgx.RowToStructByPos[client.Minute])
	return a, err
}
