package projections

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
)

const usesByMinute = `SELECT date_trunc('minute', at), count(*) FILTER (WHERE outcome = 'allowed'), count(*) FILTER (WHERE outcome <> 'allowed')
	FROM rbac_break_glass_uses WHERE session_id = $1 GROUP BY 1 ORDER BY 1`

// alikeUses groups the uses that count alike. Of an untyped row it also keeps the text that its types are derived from.
const alikeUses = `SELECT outcome, target, method, write, class, may_write, result_status, transaction_outcome,
		CASE WHEN class = '' OR summary = '` + events.Discovery + `' THEN summary ELSE '' END,
		CASE WHEN class = '' THEN path ELSE '' END, CASE WHEN result_status = '' THEN result ELSE '' END, count(*)
	FROM rbac_break_glass_uses WHERE session_id = $1 GROUP BY 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11`

// maxMethods bounds a list whose entries a client can make up.
const maxMethods = 50

// Activity counts a session's uses by the minute, by their class and by their method.
func (s *Store) Activity(ctx context.Context, session string) (a client.Activity, err error) {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	rows, _ := s.pool.Query(ctx, usesByMinute, session)
	a.Minutes, err = pgx.CollectRows(rows, pgx.RowToStructByPos[client.Minute])
	if err != nil {
		return a, err
	}
	var (
		row     client.Use
		n       int
		tally   view.Tally
		methods = methodCounts{}
	)
	fields := []any{&row.Outcome, &row.Target, &row.Method, &row.Write, &row.Class, &row.MayWrite, &row.ResultStatus, &row.TransactionOutcome,
		&row.Summary, &row.Path, &row.Result, &n}
	rows, _ = s.pool.Query(ctx, readUses(alikeUses), session)
	_, err = pgx.ForEachRow(rows, fields, func() error {
		u := view.Typed(row)
		tally.Add(u, n)
		methods.add(u, n)
		if u.Target != "" {
			a.Relayed += n
		}
		if view.IsFolded(u) {
			a.Discovery += n
		}
		return nil
	})
	a.Tally, a.Methods = client.Tally(tally), methods.writesFirst()
	return a, err
}

type methodKey struct {
	method string
	write  bool
}

type methodCounts map[methodKey]client.MethodCount

func (counts methodCounts) add(u client.Use, n int) {
	key := methodKey{u.Method, u.MayWrite}
	c := counts[key]
	c.Method, c.Write = key.method, key.write
	if u.Outcome == string(grant.Allowed) {
		c.Allowed += n
	} else {
		c.Refused += n
	}
	counts[key] = c
}

func (counts methodCounts) writesFirst() []client.MethodCount {
	rank := map[bool]int{false: 1}
	sorted := slices.AppendSeq([]client.MethodCount{}, maps.Values(counts))
	slices.SortFunc(sorted, func(a, b client.MethodCount) int {
		return cmp.Or(cmp.Compare(rank[a.Write], rank[b.Write]), cmp.Compare(a.Method, b.Method))
	})
	return sorted[:min(len(sorted), maxMethods)]
}
