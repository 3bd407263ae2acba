package projections

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/view"
)

// isUntyped finds the rows that an older projector wrote or completed. [view.Typed] supplies what they lack.
const isUntyped = `(class = '' OR (result <> '' AND result_status = ''))`

// HasUntypedUses reports whether an older projector has left rows without the typed columns, which a rebuild fills in.
func (s *Store) HasUntypedUses(ctx context.Context) (found bool, err error) {
	err = s.pool.QueryRow(ctx, `SELECT EXISTS (SELECT FROM rbac_break_glass_uses WHERE `+isUntyped+`)`).Scan(&found)
	return found, err
}

const isDiscovery = `(summary = '` + events.Discovery + `' AND outcome = 'allowed')`

// readUses wraps a query of the uses. A column that an older projector has not added yet is found in the outer row instead.
func readUses(query string) string {
	return `SELECT found.* FROM (SELECT false AS write, ''::text AS target, ''::text AS connection_id, ''::text AS result, ''::text AS summary,
		''::text AS class, false AS may_write, ''::text AS result_status, ''::text AS recording_id, ''::text AS transaction_outcome,
		false AS redacted) absent, LATERAL (` + query + `) found`
}

// Uses returns a page of a session's uses, oldest first.
func (s *Store) Uses(ctx context.Context, session string, limit int, cursor string) (client.UseList, error) {
	return s.FindUses(ctx, session, client.UseFilter{Limit: limit, Cursor: cursor})
}

// FindUses is [Store.Uses] for those that match.
func (s *Store) FindUses(ctx context.Context, session string, f client.UseFilter) (list client.UseList, err error) {
	var (
		seq   int64
		index int32
	)
	if _, err := fmt.Sscanf(f.Cursor, "%d.%d", &seq, &index); f.Cursor != "" && (err != nil || f.Cursor != fmt.Sprintf("%d.%d", seq, index)) {
		return list, ErrCursor
	}
	where := `session_id = @session AND (seq, batch_index) > (@seq, @index)`
	args := pgx.NamedArgs{"session": session, "seq": seq, "index": index, "outcome": clean(f.Outcome)}
	switch f.Outcome {
	case "":
	case client.AnyRefusal:
		where += ` AND outcome <> 'allowed'`
	default:
		where += ` AND outcome = @outcome`
	}
	for column, value := range map[string]string{"target": f.Target, "connection_id": f.ConnectionID} {
		if value != "" {
			args[column] = clean(value)
			where += ` AND ` + column + ` = @` + column
		}
	}
	if f.Writes {
		where += ` AND (may_write OR class = '')`
	}
	if f.SkipDiscovery {
		where += ` AND NOT ` + isDiscovery
	}
	for i, word := range strings.Fields(clean(f.Query)) {
		name := "word" + strconv.Itoa(i)
		args[name] = "%" + likeEscapes.Replace(word) + "%"
		where += ` AND concat(method, ' ', host, path, ' ', summary, ' ', result, ' ', request_id, ' ', client_ip) ILIKE @` + name
	}
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	list.Uses, err = s.firstUses(ctx, where, args, f.Limit+1, func(u client.Use) bool { return u.MayWrite || !f.Writes })
	if len(list.Uses) > f.Limit {
		list.Uses = list.Uses[:f.Limit]
		list.NextCursor = fmt.Sprintf("%d.%d", list.Uses[f.Limit-1].Seq, list.Uses[f.Limit-1].BatchIndex)
	}
	return list, err
}

// firstUses returns the first uses that match where, and that keep accepts once they are typed.
// It takes more than one query only where keep drops untyped rows.
func (s *Store) firstUses(ctx context.Context, where string, args pgx.NamedArgs, limit int, keep func(client.Use) bool) ([]client.Use, error) {
	query := readUses(`SELECT `+strings.Join(useColumns, ", ")+` FROM rbac_break_glass_uses WHERE `+where+
		` ORDER BY seq, batch_index LIMIT @limit`) + ` ORDER BY seq, batch_index`
	uses := []client.Use{}
	for pageSize := limit; ; pageSize = max(limit, 10_000) {
		var row client.Use
		args["limit"] = pageSize
		rows, _ := s.pool.Query(ctx, query, args)
		tag, err := pgx.ForEachRow(rows, useFields(&row), func() error {
			if u := view.Typed(row); keep(u) && len(uses) < limit {
				uses = append(uses, u)
			}
			return nil
		})
		if err != nil || len(uses) == limit || tag.RowsAffected() < int64(pageSize) {
			return uses, err
		}
		args["seq"], args["index"] = row.Seq, row.BatchIndex
	}
}

// EachUse passes on all of a session's uses, oldest first. It takes one query: on a table that has just grown,
// Postgres may sort all the remaining rows for each page.
func (s *Store) EachUse(ctx context.Context, session string, each func(client.Use)) error {
	ctx, cancel := context.WithTimeout(ctx, 5*queryTimeout)
	defer cancel()
	var row client.Use
	query := readUses(`SELECT `+strings.Join(useColumns, ", ")+` FROM rbac_break_glass_uses WHERE session_id = $1`) + ` ORDER BY seq, batch_index`
	rows, _ := s.pool.Query(ctx, query, session)
	_, err := pgx.ForEachRow(rows, useFields(&row), func() error {
		each(view.Typed(row))
		return nil
	})
	return err
}
