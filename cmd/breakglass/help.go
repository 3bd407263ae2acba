package main

// These describe the commands that are hard or impossible to undo.

const restoreHelp = `Restore a backup into an empty store.

First stop every breakglass process, point the config at an empty data_dir or
NATS, and put the installation's keys in keys_dir. The backup contains no keys.
The whole file is checked first, and an existing event log is never overwritten.

Everything that happened after the backup is lost, including any revocation.
The restore therefore ends every grant, sign-in and open invite. Passkeys and
passwords that were removed after the backup work again. Ops is sent the list,
and should confirm each one with its owner.

If the restore is interrupted, run the same command again.`

const acknowledgeHelp = `Record that the event log is damaged, so that access can resume.

Run it with --dry-run first, to see what is lost. On a NATS cluster, replace the
bad node instead: the other nodes have good copies.

This repairs nothing, and cannot be undone. The acknowledgement stays in the log,
ops is notified, and "verify" fails until an auditor accepts it with --accept.

If a revocation may be among the lost events, this ends every grant, sign-in and
open invite. It also withdraws each passkey and password whose removal may be
lost. In a terminal it asks about each one. In a script, it withdraws all of
those that --keep does not name.`

const keygenHelp = `Generate the signing keys that are missing, including those of SSH targets.
Existing keys are not changed.

With --replace, retire one service role's key and generate a new one. Stop every
copy of that role first, and give every process the new trusted.json before the
role starts again. Ops is notified. Replacing the api's key also ends every
sign-in and open invite.`

const recordingsHelp = `Show how full the recordings are. With a flag, resize them or drop the oldest.

--drop-before erases recordings permanently, and so does --resize if the config's
recordings.keep is shorter than before. To keep a copy, first run
"breakglass backup --recordings". Each change is recorded in the event log, and
ops is notified.`

const rebuildHelp = `Rebuild the Postgres tables from the event log.

Every row is replaced in one transaction, so this is safe while the service runs.
If the tables contain events that are not in the log, they are first copied to
tables whose names end in _aside_<time>.`
