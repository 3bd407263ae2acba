// Package migrations holds the SQL that makes the tables, and applies it.
package migrations

import (
	"context"
	"embed"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/pressly/goose/v3"
	"github.com/pressly/goose/v3/lock"
)

//go:embed *.sql
var files embed.FS

// Apply brings the database up to date. Several processes may call it at once. With again, it also repeats
// the migrations that are done, which makes a dropped table anew: so every one must be safe to repeat.
func Apply(ctx context.Context, config *pgx.ConnConfig, again bool) error {
	db := stdlib.OpenDB(*config)
	defer db.Close()
	locker, err := lock.NewPostgresSessionLocker(lock.WithLockID(0x627265616b676c), lock.WithLockTimeout(1, 60))
	if err != nil {
		return err
	}
	provider, err := goose.NewProvider(goose.DialectPostgres, db, files,
		goose.WithTableName("breakglass_migrations"), goose.WithSessionLocker(locker), goose.WithDisableGlobalRegistry(true),
		goose.WithAllowOutofOrder(true)) // another process may begin again while this one is half-way
	if err == nil && again {
		_, err = db.ExecContext(ctx, `DO $$ BEGIN DELETE FROM breakglass_migrations WHERE version_id > 0; EXCEPTION WHEN undefined_table THEN NULL; END $$`)
	}
	if err == nil {
		_, err = provider.Up(ctx)
	}
	if err != nil {
		return fmt.Errorf("apply migrations: %w", err)
	}
	return nil
}
