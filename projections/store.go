// Package projections is the Postgres copy of the log: its tables, and the queries on them.
// Nothing here is needed to grant, use or revoke access, and all of it can be rebuilt.
package projections

import (
	"context"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/pgxpool"
)

// queryTimeout keeps a Postgres that hangs from holding a caller.
const queryTimeout = 5 * time.Second

// A Store is a pool of connections. It connects only when used, so it opens while Postgres is down.
type Store struct{ pool *pgxpool.Pool }

// Open returns a store for the projector.
func Open(url string) (*Store, error) {
	// Losing the last commits loses their position with them, and they are read again.
	return open(url, "synchronous_commit", "off")
}

// OpenReadOnly returns a store that Postgres will not let write.
func OpenReadOnly(url string) (*Store, error) {
	return open(url, "default_transaction_read_only", "on")
}

func open(url, setting, value string) (*Store, error) {
	config, err := pgxpool.ParseConfig(url)
	if err != nil {
		return nil, err
	}
	if config.ConnConfig.ConnectTimeout == 0 {
		config.ConnConfig.ConnectTimeout = 2 * time.Second
	}
	config.ConnConfig.RuntimeParams["application_name"] = "breakglass"
	config.ConnConfig.RuntimeParams[setting] = value
	config.AfterConnect = func(_ context.Context, conn *pgx.Conn) error {
		conn.TypeMap().RegisterType(&pgtype.Type{Name: "timestamptz", OID: pgtype.TimestamptzOID, Codec: &pgtype.TimestamptzCodec{ScanLocation: time.UTC}})
		return nil
	}
	pool, err := pgxpool.NewWithConfig(context.Background(), config)
	return &Store{pool}, err
}

// Close ends the connections.
func (s *Store) Close() { s.pool.Close() }

// Server returns Postgres's clock and the database's encoding, and so shows that it answers.
func (s *Store) Server(ctx context.Context) (now time.Time, encoding string, err error) {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	err = s.pool.QueryRow(ctx, `SELECT clock_timestamp(), current_setting('server_encoding')`).Scan(&now, &encoding)
	return now, encoding, err
}

// clean makes any text storable. The api refuses what Postgres would, but the log
// may hold events from elsewhere, and one bad row must not stop every later one.
func clean(s string) string {
	return strings.ReplaceAll(strings.ToValidUTF8(s, "\uFFFD"), "\x00", "\uFFFD")
}

// key is clean for an indexed column, whose entries Postgres limits in size.
func key(s string) string { return clean(s[:min(len(s), 512)]) }

// optional is clean, with NULL for no text.
func optional(s string) *string {
	if s == "" {
		return nil
	}
	return new(clean(s))
}

func cleanAll(list []string) []string {
	out := make([]string, len(list))
	for i, s := range list {
		out[i] = clean(s)
	}
	return out
}
