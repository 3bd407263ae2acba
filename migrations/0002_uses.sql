-- +goose Up
CREATE TABLE IF NOT EXISTS rbac_break_glass_uses (
    session_id   text COLLATE "C" NOT NULL,
    seq          bigint      NOT NULL,
    batch_index  integer     NOT NULL,
    at           timestamptz NOT NULL,
    request_id   text        NOT NULL,
    incident_ref text        NOT NULL,
    actor        text        NOT NULL,
    scope        text        NOT NULL,
    method       text        NOT NULL,
    host         text        NOT NULL,
    path         text        NOT NULL,
    client_ip    text        NOT NULL,
    outcome      text        NOT NULL,
    PRIMARY KEY (session_id, seq, batch_index)
);

-- Rows arrive in the order of time, so a range index is nearly free to keep.
CREATE INDEX IF NOT EXISTS rbac_break_glass_uses_at ON rbac_break_glass_uses USING brin (at) WITH (autosummarize = on);

COMMENT ON TABLE rbac_break_glass_uses IS 'One row for each request that a gate saw with a real token. A copy: the event log is the truth.';
COMMENT ON COLUMN rbac_break_glass_uses.session_id IS 'The session whose token was shown.';
COMMENT ON COLUMN rbac_break_glass_uses.seq IS 'The stream sequence of the batch that holds the use.';
COMMENT ON COLUMN rbac_break_glass_uses.batch_index IS 'The use''s place in its batch, from 0.';
COMMENT ON COLUMN rbac_break_glass_uses.at IS 'When the gate was asked, by its own clock.';
COMMENT ON COLUMN rbac_break_glass_uses.request_id IS 'X-Request-Id, for finding the request in the application''s logs.';
COMMENT ON COLUMN rbac_break_glass_uses.incident_ref IS 'The session''s incident reference.';
COMMENT ON COLUMN rbac_break_glass_uses.actor IS 'The session''s grantee.';
COMMENT ON COLUMN rbac_break_glass_uses.scope IS 'The scope that the gate was asked for.';
COMMENT ON COLUMN rbac_break_glass_uses.method IS 'The HTTP method; INTROSPECT or WATCH for those calls.';
COMMENT ON COLUMN rbac_break_glass_uses.host IS 'The host that was asked for; for an introspection, the caller''s id.';
COMMENT ON COLUMN rbac_break_glass_uses.path IS 'The URI as it came, up to 2 KiB, without query values unless gate.record_query is set.';
COMMENT ON COLUMN rbac_break_glass_uses.client_ip IS 'Where the request came from.';
COMMENT ON COLUMN rbac_break_glass_uses.outcome IS 'allowed, or the code of the refusal. Allowed means authorised; the request may not have been served.';

CREATE TABLE IF NOT EXISTS breakglass_gate_heads (
    subject text PRIMARY KEY,
    hash    text NOT NULL
);

COMMENT ON TABLE breakglass_gate_heads IS 'The last batch read from each gate, so that a copy of an old batch adds no rows.';
COMMENT ON COLUMN breakglass_gate_heads.subject IS 'One run of one gate process.';
COMMENT ON COLUMN breakglass_gate_heads.hash IS 'What its next batch must link to.';
