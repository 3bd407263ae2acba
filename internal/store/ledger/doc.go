// Package ledger keeps a process's view of the log. It follows the stream, folds it with the rules of package grant,
// and appends the events that are decided against that state. The roles in one process share a ledger, and know
// nothing else of each other.
//
// A stray is a message on the stream that is no valid event. A placeholder stands for a message that the stream has
// lost. A census is NATS's own count of the messages on each subject.
//
// # Invariants
//
//   - The state is the fold of the log up to [Ledger.Seq], in stream order. It leaves out the gates' batches of uses.
//   - An append is guarded by its subject's last sequence, and that is the only lock between processes. One call of
//     [Ledger.Append] never stores two events, even if the outcome of a write was unclear.
//   - A read is believed only within a lease from the leader that answered it. An append that ends access returns
//     only once every older lease has run out, so no gate can miss it afterwards. Nothing is written without a lease.
//   - After each reconnection, nothing is read or written until the log is shown to be the same one, with no
//     restore under way.
//   - If the log may have lost an event, the ledger is damaged. [Ledger.TrustedSession] then fails, and
//     [Ledger.Append] takes only the events that safeWhileDamaged lists, none of which can lead to a grant.
//
// # Goroutines
//
// [Ledger.Run] is the only one that changes the state. It starts one more, which writes the bookmark. Each call of
// [Ledger.Reconcile] plans on its caller's goroutine, and runs each job on a new one, or in a [Lane]. Everything else runs on its
// caller's.
//
// # Locks
//
// The order is: a subject's writer.lock, then Ledger.mu, then reconciler.mu or Lane.mu. Only the first is held during I/O.
// Decisions, plans and the functions given to [Ledger.View] run under Ledger.mu, so they must be quick and must not
// call the ledger, apart from [Ledger.Damaged] and [Ledger.Unreported].
package ledger
