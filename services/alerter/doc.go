// Package alerter tells ops. It delivers each request's alert, and records the receipts that the granter waits for.
// It also sends the notices, which hold up no grant. A notice is either an alarm, which needs a person now, or a
// follow-up, such as "granted" or "revoked".
//
// # Invariants
//
//   - A receipt is recorded only after the provider has accepted the message. One that counts toward a grant comes
//     only from an account that is known to deliver.
//   - Delivery is at least once. A crash or a retry may repeat a message, and never loses one.
//   - There is no queue. The work that is owed is derived from the ledger's state, so whatever a crash left undone
//     is found again at the next start.
//   - An alert is retried until its request's deadline, or until the provider refuses it for good.
//     A notice is retried until it is accepted.
//   - Every attempt waits for its turn from the channel's scheduler: alerts, then alarms, then follow-ups.
//   - Notices about one topic arrive in order. A message that is refused holds up no other topic.
//   - Any number of copies may run. They elect one to send, which only saves duplicates: nothing is unsafe if two do.
//
// # Goroutines
//
// One loop plans the work (see [ledger.Ledger.Reconcile]), and each alert or topic on each channel is a job with
// a goroutine of its own, though a backlog waits in the channel's lanes without one. An alert's job starts one more for each attempt, so that a provider which hangs can be
// tried again alongside. Others announce this copy to the rest, check each channel, watch the log's size, and report
// damage to the log, or a log that stores nothing.
//
// # Locks
//
// The election has a mutex, and so has each scheduler. Either may be taken while the ledger's lock is held.
// Neither is held during I/O, or while another lock is taken.
package alerter
