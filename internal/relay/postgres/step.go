package postgres

import (
	"strings"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/sqltext"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

// A step is the messages that go to the server together: at most one statement, from its Parse to its Sync.
type step struct {
	wire     []byte
	expected []expectedReply
	// These say what it has so far.
	parse            *prepared
	bind             *pgproto3.Bind
	executes, synced bool
	mayCopy          bool
	// isSimple marks a Query, as opposed to the messages of the extended protocol.
	isSimple bool

	// statement is what it runs or prepares, if anything. Once that is on record, only the rest is kept of it.
	statement *statement
	requestID string
	permit    *relay.Permit
	bound     bool
	// deallocates is what it drops if it succeeds.
	deallocates sqltext.Deallocation
	// message is what it has the server run, and begun is set once the transaction has been told of that.
	message message
	begun   bool
	// refusal is set if the step stands in for a refused statement. The client gets it in place of the server's error.
	refusal error
	// isAhead marks a step of a [pipeline], and next is the one that was sent with it and follows it.
	isAhead bool
	next    *step

	// The rest is what the server made of it. Only over, wantsRows and copyIn are for use before done is closed.
	parsed, failed  bool
	status          events.ResultStatus
	tags            sqlrecord.Tags
	in, out         relay.StreamDigest
	over, wantsRows atomic.Bool
	copyIn          chan struct{}
	done            chan struct{}
}

// An expectedReply is owed for each message but a Flush.
type expectedReply struct {
	// kinds are those of the messages that can end it.
	kinds string
	// own marks the answer to a message of the relay's, which the client must not see.
	own bool
	// describes is the statement whose parameters' types it brings.
	describes *prepared
}

func newStep() *step {
	return &step{status: events.ResultOK, copyIn: make(chan struct{}, 1), done: make(chan struct{})}
}

// last returns the last of the steps that were sent together.
func (st *step) last() *step {
	for st.next != nil {
		st = st.next
	}
	return st
}

func (st *step) leaveUnknown(why string) {
	st.status = events.ResultUnknown
	st.tags.Add("unknown: " + why)
}

func (st *step) add(m pgproto3.FrontendMessage, a expectedReply) {
	st.wire, _ = m.Encode(st.wire) // it was decoded within the protocol's limits
	st.expected = append(st.expected, a)
}

// takes reports whether m can join the step.
func (st *step) takes(m pgproto3.FrontendMessage) bool {
	const maxMessages = 32
	if _, syncs := m.(*pgproto3.Sync); syncs || len(st.expected) == 0 {
		return true
	}
	if st.executes || len(st.expected) >= maxMessages || len(st.wire) > 2*sqlrecord.MaxMessage {
		return false
	}
	switch m := m.(type) {
	case *pgproto3.Describe:
		return true
	case *pgproto3.Parse, *pgproto3.Close:
		return st.statement == nil
	case *pgproto3.Bind:
		return st.bind == nil && (st.parse == nil || st.parse.Name == m.PreparedStatement)
	case *pgproto3.Execute:
		return st.bind != nil && st.bind.DestinationPortal == m.Portal
	}
	return false
}

// ends reports whether a message of this kind ends the answer.
func (a expectedReply) ends(kind byte) bool { return strings.IndexByte(a.kinds, kind) >= 0 }
