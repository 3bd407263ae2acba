// Package grant holds the rules: who may have a grant, when it is issued, and what it allows.
//
// The rules have two parts. A decision takes the state and a command, and returns an event or a refusal.
// The fold, [State.Admit], takes the state and a message of the log, and makes the next state. Every role, every
// replay and every audit folds with this one function, so they all agree.
//
// # Invariants
//
//   - Nothing here does I/O or reads a clock. A rule that needs the time takes it as an argument.
//   - The fold trusts no writer. It skips a message that is unsigned, that does not link to the one before it on its
//     subject, or that the rules forbid where it stands.
//   - A session gets one verdict. It is issued only if the required channels accepted its alert before the deadline.
//     The same holds for each extension, which has a [Round] of alerts of its own.
//   - A use is judged by the expiry and the token that were in force at its position in the log.
//   - The outcome of a use is not stored. [Session.Judge] derives it from the events that precede the use's batch,
//     so a revocation that came first always wins.
//   - If a skipped message may have been a revocation, its session's tokens stop working.
//   - An event that has been released always folds the same way.
//
// # Goroutines and locks
//
// There are none. A [State] is not safe for concurrent use, and the ledger guards its own. A [Session] or a [Person]
// that the state returns is a snapshot: the fold copies a slice before it changes one.
package grant
