package projections

import (
	"cmp"
	"context"
	"encoding/binary"
	"io"
	"iter"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
)

var useColumns = strings.Fields(`session_id seq batch_index at request_id incident_ref actor scope method host path client_ip outcome write
	target connection_id result summary class may_write result_status recording_id transaction_outcome redacted`)

// useFields points at the values of useColumns.
func useFields(u *client.Use) []any {
	return []any{&u.SessionID, &u.Seq, &u.BatchIndex, &u.At, &u.RequestID, &u.IncidentRef, &u.Actor, &u.Scope, &u.Method, &u.Host, &u.Path, &u.ClientIP, &u.Outcome, &u.Write,
		&u.Target, &u.ConnectionID, &u.Result, &u.Summary, &u.Class, &u.MayWrite, &u.ResultStatus, &u.RecordingID, &u.TransactionOutcome, &u.Redacted}
}

// stored returns a use as its row holds it.
func stored(judged *grant.JudgedUse) client.Use {
	u := view.Use(judged)
	for _, field := range [...]*string{
		&u.RequestID, &u.IncidentRef, &u.Actor, &u.Scope, &u.Method, &u.Host, &u.Path, &u.ClientIP, &u.Outcome,
		&u.Target, &u.ConnectionID, &u.Result, &u.Summary, &u.Class, &u.ResultStatus, &u.RecordingID, &u.TransactionOutcome,
	} {
		*field = clean(*field)
	}
	return u
}

// appendUse writes the values of useColumns in the binary form of COPY.
// pgx would box each value on its way, which costs more than all the rest of a projection.
func appendUse(b []byte, u client.Use) []byte {
	const postgresEpoch = 946_684_800_000_000 // 2000-01-01, in microseconds
	wire := binary.BigEndian
	text := func(s string) { b = append(wire.AppendUint32(b, uint32(len(s))), s...) }
	boolean := func(v bool) {
		b = append(wire.AppendUint32(b, 1), 0)
		if v {
			b[len(b)-1] = 1
		}
	}
	b = wire.AppendUint16(b, uint16(len(useColumns)))
	text(u.SessionID)
	b = wire.AppendUint64(wire.AppendUint32(b, 8), u.Seq)
	b = wire.AppendUint32(wire.AppendUint32(b, 4), uint32(u.BatchIndex))
	b = wire.AppendUint64(wire.AppendUint32(b, 8), uint64(u.At.UnixMicro()-postgresEpoch))
	for _, s := range [...]string{u.RequestID, u.IncidentRef, u.Actor, u.Scope, u.Method, u.Host, u.Path, u.ClientIP, u.Outcome} {
		text(s)
	}
	boolean(u.Write)
	text(u.Target)
	text(u.ConnectionID)
	text(u.Result)
	text(u.Summary)
	text(u.Class)
	boolean(u.MayWrite)
	text(u.ResultStatus)
	text(u.RecordingID)
	text(u.TransactionOutcome)
	boolean(u.Redacted)
	return b
}

// copyUses streams the batches into the table, and returns what they add to each session.
func (t *Tx) copyUses(ctx context.Context, batches iter.Seq2[[]grant.JudgedUse, error]) (usages, error) {
	sums := usages{}
	source, sink := io.Pipe()
	var encoding errgroup.Group
	encoding.Go(func() (err error) {
		defer func() { sink.CloseWithError(err) }()
		rows := []byte("PGCOPY\n\xff\r\n\x00" + "\x00\x00\x00\x00" + "\x00\x00\x00\x00") // signature, flags, no extension
		for uses, err := range batches {
			for i := range uses {
				sums.add(&uses[i])
				rows = appendUse(rows, stored(&uses[i]))
			}
			if err == nil && len(rows) > 48<<10 {
				_, err = sink.Write(rows)
				rows = rows[:0]
			}
			if err != nil {
				return err
			}
		}
		_, err = sink.Write(append(rows, 0xff, 0xff))
		return err
	})
	_, err := t.tx.Conn().PgConn().CopyFrom(ctx, source, `COPY `+usesTable+` (`+strings.Join(useColumns, ", ")+`) FROM STDIN (FORMAT binary)`)
	source.CloseWithError(err)
	return sums, cmp.Or(encoding.Wait(), err)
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
	sums, err := t.copyUses(ctx, func(yield func([]grant.JudgedUse, error) bool) { yield(uses, nil) })
	if err != nil {
		return err
	}
	var batch pgx.Batch
	for id, sum := range sums {
		batch.Queue(`UPDATE rbac_break_glass_sessions SET use_count = use_count + $2, last_used_at = greatest(last_used_at, $3) WHERE session_id = $1`,
			id, sum.count, sum.last)
	}
	return t.tx.SendBatch(ctx, &batch).Close()
}

// AddResults completes the rows of uses from earlier transactions. As with a [grant.ResultJoiner],
// the first result for a use stands, and so does the first outcome of its transaction.
func (t *Tx) AddResults(ctx context.Context, results []events.UseResult) error {
	const row = ` WHERE (session_id, seq, batch_index) = ($1, $2, $3) AND target <> '' AND outcome = 'allowed'`
	var batch pgx.Batch
	for _, r := range results {
		if r.Seq > math.MaxInt64 || r.Index < 0 || r.Index > math.MaxInt32 {
			continue
		}
		if r.Result != "" {
			batch.Queue(`UPDATE rbac_break_glass_uses SET result = $4, result_status = $5`+row+` AND result = ''`,
				clean(r.Session), r.Seq, r.Index, clean(r.Result), clean(string(view.ResultStatus(r.Status, r.Result))))
		}
		if r.Transaction != "" {
			batch.Queue(`UPDATE rbac_break_glass_uses SET transaction_outcome = $4`+row+` AND class = 'statement' AND may_write AND transaction_outcome = ''`,
				clean(r.Session), r.Seq, r.Index, clean(string(r.Transaction)))
		}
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
