-- +goose Up
CREATE TABLE IF NOT EXISTS breakglass_credentials (
    actor_id     text PRIMARY KEY,
    groups       text[]      NOT NULL,
    set_at       timestamptz NOT NULL,
    set_by       text        NOT NULL,
    locked_until timestamptz
);

COMMENT ON TABLE breakglass_credentials IS 'Who has a personal break-glass password. The hashes are not in Postgres.';
COMMENT ON COLUMN breakglass_credentials.actor_id IS 'The person.';
COMMENT ON COLUMN breakglass_credentials.groups IS 'The groups that the password signs them in with.';
COMMENT ON COLUMN breakglass_credentials.set_at IS 'When it was set, or last rotated.';
COMMENT ON COLUMN breakglass_credentials.set_by IS 'The admin who did that.';
COMMENT ON COLUMN breakglass_credentials.locked_until IS 'The end of its last lockout, unless that was lifted. It is locked while this is in the future.';
