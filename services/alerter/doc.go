// Package alerter tells ops. It delivers each request's alert, and records the receipts that the granter waits for.
// Afterwards it sends the follow-ups, such as "granted" and "revoked", which hold nothing up.
//
// # Invariants
//
//   - A receipt is recorded only after the provider has accepted the message.
//   - Delivery is at least once. A crash or a retry may repeat a message, and never loses one.
//   - There is no queue. The work that is owed is derived from the ledger's state, so whatever a crash left undone
//     is found again at the next start.
//   - An alert is retried until its request's deadline, or until the provider refuses it for good.
//     A follow-up is retried until it is accepted.
//   - Follow-ups are paced and give way to alerts, since they share the provider's rate limit.
//   - Any number of copies may run. They elect one to send, which only saves duplicates: nothing is unsafe if two do.
//
// # Goroutines
//
// One loop plans the work (see [ledger.Ledger.Reconcile]), and each alert or follow-up on each channel is a job with
// a goroutine of its own. An alert's job starts one more for each attempt, so that a provider which hangs can be
// tried again alongside. Others announce this copy to the rest, check each channel, watch the log's size, and report
// damage to the log.
//
// # Locks
//
// The election has a mutex, and so has each channel's count of alerts in flight. The election's is taken while a plan
// holds the ledger's lock. Neither is held during I/O, or while another lock is taken.
package alerter
