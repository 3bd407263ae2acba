-- +goose Up
CREATE TABLE IF NOT EXISTS breakglass_position (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    seq      bigint  NOT NULL DEFAULT 0,
    hash     text    NOT NULL DEFAULT '',
    filled   boolean NOT NULL DEFAULT false
);

COMMENT ON TABLE breakglass_position IS 'How far the tables have read the log. It changes in the same transaction as their rows.';
COMMENT ON COLUMN breakglass_position.only_row IS 'Keeps the table to one row.';
COMMENT ON COLUMN breakglass_position.seq IS 'The stream sequence of the last message read.';
COMMENT ON COLUMN breakglass_position.hash IS 'The SHA-256 of that message, which shows whether the log is still the same one.';
COMMENT ON COLUMN breakglass_position.filled IS 'False while the tables wait to be rebuilt from the log.';

CREATE TABLE IF NOT EXISTS rbac_break_glass_sessions (
    session_id     text COLLATE "C" PRIMARY KEY,
    status         text        NOT NULL CHECK (status IN ('pending', 'denied', 'active', 'expired', 'revoked')),
    requester      text        NOT NULL,
    grantee        text        NOT NULL,
    scope          text        NOT NULL,
    covers         text[]      NOT NULL,
    roles          text[]      NOT NULL,
    ttl_minutes    integer     NOT NULL,
    reason         text        NOT NULL,
    incident_ref   text        NOT NULL,
    renews         text,
    method         text        NOT NULL,
    client_ip      text        NOT NULL,
    requested_at   timestamptz NOT NULL,
    alert_deadline timestamptz NOT NULL,
    alerts         jsonb       NOT NULL,
    issued_at      timestamptz,
    expires_at     timestamptz,
    ended_at       timestamptz,
    denied_reason  text,
    revoked_by     text,
    revoke_reason  text,
    review_due_at  timestamptz,
    reviewed_at    timestamptz,
    reviewed_by    text,
    review_notes   text,
    review_within  interval    NOT NULL,
    search         text        NOT NULL,
    last_seq       bigint      NOT NULL,
    use_count      bigint      NOT NULL DEFAULT 0,
    last_used_at   timestamptz
);

CREATE INDEX IF NOT EXISTS rbac_break_glass_sessions_newest ON rbac_break_glass_sessions (requested_at, session_id);
CREATE INDEX IF NOT EXISTS rbac_break_glass_sessions_status ON rbac_break_glass_sessions (status, requested_at, session_id);
CREATE INDEX IF NOT EXISTS rbac_break_glass_sessions_requester ON rbac_break_glass_sessions (requester, requested_at, session_id);
CREATE INDEX IF NOT EXISTS rbac_break_glass_sessions_grantee ON rbac_break_glass_sessions (grantee, requested_at, session_id);
CREATE INDEX IF NOT EXISTS rbac_break_glass_sessions_scope ON rbac_break_glass_sessions (scope, requested_at, session_id);
CREATE INDEX IF NOT EXISTS rbac_break_glass_sessions_incident ON rbac_break_glass_sessions USING hash (lower(incident_ref));
CREATE INDEX IF NOT EXISTS rbac_break_glass_sessions_unreviewed ON rbac_break_glass_sessions (requested_at, session_id) WHERE reviewed_at IS NULL AND status <> 'denied';

-- Trigrams find part of a word, and words in scripts that use no spaces.
-- Search gives the same answers without the index, only slower.
-- +goose StatementBegin
DO $$
BEGIN
    CREATE EXTENSION IF NOT EXISTS pg_trgm;
    CREATE INDEX IF NOT EXISTS rbac_break_glass_sessions_search ON rbac_break_glass_sessions USING gin (search gin_trgm_ops) WITH (fastupdate = off);
EXCEPTION WHEN insufficient_privilege OR undefined_file OR feature_not_supported OR undefined_object THEN
    RAISE WARNING 'text search has no index: %', SQLERRM;
END $$;
-- +goose StatementEnd

COMMENT ON TABLE rbac_break_glass_sessions IS 'One row for each request for emergency access. A copy: the event log is the truth.';
COMMENT ON COLUMN rbac_break_glass_sessions.session_id IS 'The session''s ULID.';
COMMENT ON COLUMN rbac_break_glass_sessions.status IS 'As the log last said. A grant is over at expires_at even if this still says active.';
COMMENT ON COLUMN rbac_break_glass_sessions.requester IS 'Who asked, and touched their passkey.';
COMMENT ON COLUMN rbac_break_glass_sessions.grantee IS 'Who holds the access.';
COMMENT ON COLUMN rbac_break_glass_sessions.scope IS 'What the access is to.';
COMMENT ON COLUMN rbac_break_glass_sessions.covers IS 'Other scopes that the token opens; * is all of them.';
COMMENT ON COLUMN rbac_break_glass_sessions.roles IS 'The roles told to the protected application.';
COMMENT ON COLUMN rbac_break_glass_sessions.ttl_minutes IS 'The duration asked for, which runs from issued_at.';
COMMENT ON COLUMN rbac_break_glass_sessions.reason IS 'The justification, as typed.';
COMMENT ON COLUMN rbac_break_glass_sessions.incident_ref IS 'The incident reference, as typed.';
COMMENT ON COLUMN rbac_break_glass_sessions.renews IS 'The earlier session that this one follows.';
COMMENT ON COLUMN rbac_break_glass_sessions.method IS 'How the requester was signed in.';
COMMENT ON COLUMN rbac_break_glass_sessions.client_ip IS 'Where the request came from.';
COMMENT ON COLUMN rbac_break_glass_sessions.requested_at IS 'When the request entered the log.';
COMMENT ON COLUMN rbac_break_glass_sessions.alert_deadline IS 'By when the alerts had to be accepted.';
COMMENT ON COLUMN rbac_break_glass_sessions.alerts IS 'For each channel: channel, delivered_at, message_id, error. Delivered means accepted by the provider.';
COMMENT ON COLUMN rbac_break_glass_sessions.issued_at IS 'When access began; null if it never did.';
COMMENT ON COLUMN rbac_break_glass_sessions.expires_at IS 'When access ends at the latest.';
COMMENT ON COLUMN rbac_break_glass_sessions.ended_at IS 'When the session was denied, revoked or expired.';
COMMENT ON COLUMN rbac_break_glass_sessions.denied_reason IS 'Why the request was denied.';
COMMENT ON COLUMN rbac_break_glass_sessions.revoked_by IS 'Who revoked it.';
COMMENT ON COLUMN rbac_break_glass_sessions.revoke_reason IS 'Why it was revoked.';
COMMENT ON COLUMN rbac_break_glass_sessions.review_due_at IS 'When the review becomes overdue.';
COMMENT ON COLUMN rbac_break_glass_sessions.reviewed_at IS 'When it was reviewed.';
COMMENT ON COLUMN rbac_break_glass_sessions.reviewed_by IS 'Who reviewed it.';
COMMENT ON COLUMN rbac_break_glass_sessions.review_notes IS 'What the reviewer found.';
COMMENT ON COLUMN rbac_break_glass_sessions.review_within IS 'How long after its end the review is due.';
COMMENT ON COLUMN rbac_break_glass_sessions.search IS 'The incident and the reason in lower case, indexed for LIKE.';
COMMENT ON COLUMN rbac_break_glass_sessions.last_seq IS 'The stream sequence of the session''s last event.';
COMMENT ON COLUMN rbac_break_glass_sessions.use_count IS 'How many requests a gate allowed with this grant.';
COMMENT ON COLUMN rbac_break_glass_sessions.last_used_at IS 'When a gate last allowed one.';
