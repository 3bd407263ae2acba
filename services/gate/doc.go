// Package gate decides whether a request may use a grant, and records the use before it answers. It serves proxies
// (forward auth), programs (introspection and watches) and its own relays to targets. It needs the log and nothing
// else: no Postgres and no other role.
//
// # Invariants
//
//   - One function, decide, can allow a use. It first stores the use, then waits until its ledger has read that
//     batch back, and then judges the use at the batch's position. A revocation that came first therefore wins.
//   - The cached state can refuse a use, but never allow one.
//   - Every judgement reads its session through one function, judge, which refuses while the log is damaged.
//   - An unknown token is refused with no record, so that an unauthenticated client cannot fill the log. A real
//     token's refusals are recorded up to a quota, and counted beyond it.
//   - A batch's content is stored in the recordings before the batch is stored in the log.
//   - After a write whose outcome is unclear, a recorder moves to a new subject, so that a batch which is stored
//     late cannot break the chain of hashes.
//
// # Goroutines
//
// A request is decided on its caller's goroutine, which adds the use to a batch and waits. Each of the two recorders,
// one for proxies and one for relays, has a goroutine that stores one batch at a time. Others report the counted
// refusals and each grant's first uses, check each target, measure the recordings, and report work that could not be stopped. A session with a
// fresh check under way has one that reads the log for all of its connections.
//
// # Locks
//
// The recorders, the quotas, the shared checks, the first uses and the stop failures each have one mutex. None is
// held during I/O, during a call to the ledger, or while another is taken.
package gate
