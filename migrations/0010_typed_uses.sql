-- +goose Up
ALTER TABLE rbac_break_glass_uses
    ADD COLUMN IF NOT EXISTS class         text    NOT NULL DEFAULT '',
    ADD COLUMN IF NOT EXISTS may_write     boolean NOT NULL DEFAULT false,
    ADD COLUMN IF NOT EXISTS result_status text    NOT NULL DEFAULT '',
    ADD COLUMN IF NOT EXISTS recording_id  text    NOT NULL DEFAULT '',
    ADD COLUMN IF NOT EXISTS transaction_outcome text NOT NULL DEFAULT '';

COMMENT ON COLUMN rbac_break_glass_uses.class IS 'What kind of action it was: connection, request, statement, shell, command or file. It is empty only in a row that an older projector wrote, until the tables are rebuilt.';
COMMENT ON COLUMN rbac_break_glass_uses.may_write IS 'It may have changed something, for any reason. Use this column, and not write, to find the writes.';
COMMENT ON COLUMN rbac_break_glass_uses.result_status IS 'What came of an allowed use of a target: ok, failed, cut (ended early) or unknown. It is empty while there is no result.';
COMMENT ON COLUMN rbac_break_glass_uses.recording_id IS 'The recording that holds the use''s content. It is empty if there is none.';
COMMENT ON COLUMN rbac_break_glass_uses.transaction_outcome IS 'For an allowed statement that may write: committed, rolled_back, mixed (some of several statements in one message) or unknown. It is empty while the transaction is open, and stays empty if the gate died first.';
