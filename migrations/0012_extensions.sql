-- +goose Up
ALTER TABLE rbac_break_glass_sessions ADD COLUMN IF NOT EXISTS opens text[], ADD COLUMN IF NOT EXISTS extensions jsonb;

COMMENT ON COLUMN rbac_break_glass_sessions.opens IS 'The targets that its scope opened when it was requested. Null if there were none, or an older release took the request.';
COMMENT ON COLUMN rbac_break_glass_sessions.extensions IS 'Each request for more time, oldest first, as the API shows it. Null if there were none.';
COMMENT ON COLUMN rbac_break_glass_sessions.expires_at IS 'When access ends at the latest, after any extensions.';
