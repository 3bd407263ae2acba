-- +goose Up
ALTER TABLE rbac_break_glass_sessions ADD COLUMN IF NOT EXISTS renewed_by text;

COMMENT ON COLUMN rbac_break_glass_sessions.renewed_by IS 'The newest grant that renews it.';
