-- +goose Up
ALTER TABLE rbac_break_glass_sessions
    ADD COLUMN IF NOT EXISTS review_outcome text,
    ADD COLUMN IF NOT EXISTS ended_by_holder boolean GENERATED ALWAYS AS (coalesce(revoked_by = grantee, false)) STORED;
ALTER TABLE rbac_break_glass_uses ADD COLUMN IF NOT EXISTS redacted boolean NOT NULL DEFAULT false;

COMMENT ON COLUMN rbac_break_glass_sessions.review_outcome IS 'ok or concern. Null if there is no review, or its reviewer gave no outcome.';
COMMENT ON COLUMN rbac_break_glass_sessions.ended_by_holder IS 'Its grantee revoked it, as connect does when the work is done.';
COMMENT ON COLUMN rbac_break_glass_uses.redacted IS 'A password, a token or a Secret''s body was kept out of its recording. Older releases did not note that.';
