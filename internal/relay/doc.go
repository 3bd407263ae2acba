// Package relay lets a stock client reach a target with a grant's token, while the gate holds the real credential.
// This package authenticates clients, records what they do, and ends their connections when their grant ends.
// Each sub-package speaks one protocol.
//
// # Life cycle
//
// Every protocol follows the same steps. On HTTP they are repeated for each request.
//
//	protocol, target := Choose[P](client, key)     // only where several targets can share an address
//	conn, err := client.Open(ctx, request)         // checks the token, and allows nothing
//	permit, err := conn.Authorize(action, content) // the use is on disk, and the log allowed it
//	err = upstream.Forward(permit, send)           // the only way to send a client's input on
//	permit.Finish(result)                          // queues what came of the use
//	conn.Close(why)
//
// # Invariants
//
//   - A client's input reaches an [Upstream] only with a [Permit], and only [Conn.AuthorizeAll] makes one.
//   - Authorizing covers what had arrived by then. Later input, such as keystrokes or COPY rows, waits for a check
//     with the log that began after it arrived. So nothing that is sent after a revocation is forwarded.
//   - When a token stops working, the context of each of its connections is cancelled. The protocol then stops the
//     work on the target, and reports it if it cannot.
//   - Content is stored before the use that refers to it.
//   - Every permit gets a result. [Conn.Close] supplies those that the protocol did not.
//   - A protocol reserves memory with [Conn.Reserve] before it reads anything large.
//   - A protocol reaches its upstream only through the [Dialer] of its [Site], which may lead through a jump host.
//   - A [Target] never changes. A reload makes new ones, and a connection keeps its own unless the new one forbids it.
//   - A panic ends one connection. Protocols start goroutines and timers only through a [Supervisor].
//
// # Goroutines
//
// One goroutine watches all tokens (watch.go), and one stores the results that no use has carried along
// (results.go). Each address has one that accepts clients, and each client has one that runs [Protocol.Serve].
// A recording stores its last part on a goroutine of its own, which the server waits for when it stops.
//
// # Locks
//
// Recording.storing is held while a recording waits for the gate, and comes before all other locks. Server.mu is
// held while the watcher reads the gate's cache, and while a reload compares providers. No other lock is held during
// a call to the gate or to a protocol, or while another is taken, apart from the budget's own, which come last.
package relay
