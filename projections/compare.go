package projections

import (
	"cmp"
	"context"
	"fmt"
	"hash/maphash"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/grant"
)

// A Comparison holds a snapshot of the tables against the log. Take it first, then show it every use
// in the log with [Comparison.Expect], and then ask for the differences.
type Comparison struct {
	Position Position
	tx       pgx.Tx
	seed     maphash.Seed
	// batches holds a sum of the rows' hashes, which the table's rows must bring back to zero.
	batches map[batchKey]uint64
	sums    usages
	// untyped has the rows that an older projector wrote or completed. It is true for those that it wrote.
	untyped map[useKey]bool
}

type useKey struct {
	batchKey
	index int
}

type batchKey struct {
	seq     uint64
	session string
}

// Compare takes the snapshot.
func (s *Store) Compare(ctx context.Context) (c *Comparison, err error) {
	c = &Comparison{seed: maphash.MakeSeed(), batches: map[batchKey]uint64{}, sums: usages{}}
	if c.tx, err = s.pool.BeginTx(ctx, pgx.TxOptions{IsoLevel: pgx.RepeatableRead, AccessMode: pgx.ReadOnly}); err != nil {
		return nil, err
	}
	if err := c.tx.QueryRow(ctx, `SELECT seq, hash FROM breakglass_position`).Scan(&c.Position.Seq, &c.Position.Hash); err != nil {
		c.Close(ctx)
		return nil, err
	}
	if err := c.findUntyped(ctx); err != nil {
		c.Close(ctx)
		return nil, err
	}
	return c, nil
}

func (c *Comparison) findUntyped(ctx context.Context) error {
	var exists bool
	if err := c.tx.QueryRow(ctx, `SELECT to_regclass($1) IS NOT NULL`, usesTable).Scan(&exists); err != nil || !exists {
		return err // Differences reports a table that is missing
	}
	var (
		key     useKey
		noClass bool
	)
	c.untyped = map[useKey]bool{}
	rows, _ := c.tx.Query(ctx, readUses(`SELECT seq, session_id, batch_index, class = '' FROM `+usesTable+` WHERE `+isUntyped))
	_, err := pgx.ForEachRow(rows, []any{&key.seq, &key.session, &key.index, &noClass}, func() error {
		c.untyped[key] = noClass
		return nil
	})
	return err
}

// UntypedUses counts the rows in which an older projector left typed columns empty. Only those columns are excused.
func (c *Comparison) UntypedUses() int { return len(c.untyped) }

// Close lets go of the snapshot.
func (c *Comparison) Close(ctx context.Context) { _ = c.tx.Rollback(ctx) } // it wrote nothing

// Expect notes a use that the log holds.
func (c *Comparison) Expect(u *grant.JudgedUse) {
	if u.Seq > c.Position.Seq {
		return
	}
	row := stored(u)
	if u.ResultSeq > c.Position.Seq {
		row.Result, row.ResultStatus = "", ""
	}
	noClass, untyped := c.untyped[useKey{batchKey{u.Seq, u.Session}, u.Index}]
	if untyped {
		row.ResultStatus = ""
	}
	if u.TransactionSeq > c.Position.Seq || noClass || (untyped && u.TransactionSeq == u.ResultSeq) {
		row.TransactionOutcome = ""
	}
	if noClass {
		row.Class, row.MayWrite, row.RecordingID, row.Redacted = "", false, "", false
	}
	c.sums.add(u)
	c.batches[batchKey{u.Seq, u.Session}] += c.hash(row)
}

func (c *Comparison) hash(u client.Use) uint64 {
	at := u.At.UnixMicro()
	u.At = time.Time{}
	return maphash.Comparable(c.seed, struct {
		client.Use
		at int64
	}{u, at})
}

// Differences names each row that is not what the log says. It passes over a session or a person
// that has changed since the snapshot's position.
func (c *Comparison) Differences(ctx context.Context, st *grant.State) (found []string, err error) {
	sessions, people := map[string][]any{}, map[string][]any{}
	for s := range st.Sessions() {
		if sessions[s.ID] = nil; s.LastSeq <= c.Position.Seq {
			sessions[s.ID] = countedSessionRow(s, c.sums[s.ID])
		}
	}
	for _, p := range st.People() {
		if p.LastSeq > c.Position.Seq {
			people[key(p.Name)] = nil
		} else if p.Password.Set.Happened() {
			people[key(p.Name)] = credentialRow(p)
		}
	}
	report := func(format string, args ...any) { found = append(found, fmt.Sprintf(format, args...)) }
	if err := c.compareRows(ctx, sessionsTable, countedSessionColumns, sessions, report); err != nil {
		return nil, err
	}
	if err := c.compareRenewals(ctx, report); err != nil {
		return nil, err
	}
	if err := c.compareRows(ctx, credentialsTable, credentialColumns, people, report); err != nil {
		return nil, err
	}
	if err := c.compareAsks(ctx, st, report); err != nil {
		return nil, err
	}
	return found, c.compareUses(ctx, report)
}

// compareRows has Postgres do the comparing, so that each column is compared as its own type.
// want is keyed by the first column; a nil row may be anything.
func (c *Comparison) compareRows(ctx context.Context, table string, columns []string, want map[string][]any, report func(string, ...any)) error {
	tests := make([]string, len(columns))
	for i, column := range columns {
		tests[i] = fmt.Sprintf(`CASE WHEN %s IS DISTINCT FROM $%d THEN '%[1]s' END`, column, i+1)
	}
	query := fmt.Sprintf(`SELECT (SELECT concat_ws(', ', %s) FROM %s WHERE %s = $1) FROM `+absentColumns, strings.Join(tests, ", "), table, columns[0])
	keys := append([]string{}, slices.Sorted(maps.Keys(want))...)
	for some := range slices.Chunk(keys, 500) {
		var batch pgx.Batch
		for _, key := range slices.DeleteFunc(slices.Clone(some), func(key string) bool { return want[key] == nil }) {
			batch.Queue(query, want[key]...).QueryRow(func(row pgx.Row) error {
				var differing *string
				err := row.Scan(&differing)
				if differing == nil {
					report("%s lacks the row of %s", table, key)
				} else if *differing != "" {
					report("%s differs from the log for %s, in %s", table, key, *differing)
				}
				return err
			})
		}
		if err := c.tx.SendBatch(ctx, &batch).Close(); err != nil {
			return err
		}
	}
	rows, _ := c.tx.Query(ctx, fmt.Sprintf(`SELECT %s FROM %s EXCEPT SELECT unnest($1::text[]) ORDER BY 1`, columns[0], table), keys)
	extra, err := pgx.CollectRows(rows, pgx.RowTo[string])
	for _, key := range extra {
		report("%s has a row for %s, which the log does not", table, key)
	}
	return err
}

func (c *Comparison) compareUses(ctx context.Context, report func(string, ...any)) error {
	var u client.Use
	rows, _ := c.tx.Query(ctx, readUses(`SELECT `+strings.Join(useColumns, ", ")+` FROM `+usesTable))
	if _, err := pgx.ForEachRow(rows, useFields(&u), func() error {
		c.batches[batchKey{u.Seq, u.SessionID}] -= c.hash(u)
		return nil
	}); err != nil {
		return err
	}
	maps.DeleteFunc(c.batches, func(_ batchKey, rest uint64) bool { return rest == 0 })
	for _, batch := range slices.SortedFunc(maps.Keys(c.batches), func(a, b batchKey) int { return cmp.Compare(a.seq, b.seq) }) {
		report("%s differs from the log in the rows with seq %d of session %s", usesTable, batch.seq, batch.session)
	}
	return nil
}
