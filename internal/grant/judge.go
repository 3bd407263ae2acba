package grant

import (
	"crypto/subtle"
	"math"
	"slices"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
)

// Allowed is the outcome of a use that is not refused. Any other outcome is a refusal's code.
const Allowed refusal.Code = "allowed"

// OutcomeNames lists what [State.Judge] can give.
func OutcomeNames() (names []string) {
	for _, code := range []refusal.Code{
		Allowed, refusal.TokenInvalid, refusal.GrantRevoked, refusal.GrantExpired, refusal.Forbidden, refusal.Unavailable, refusal.WrongScope, refusal.WrongHolder,
		refusal.Unrecordable, refusal.RecordLimit, refusal.RateLimited,
	} {
		names = append(names, string(code))
	}
	return names
}

// EndOfLog is a sequence after every event. A check at that position uses all that has been folded.
const EndOfLog uint64 = math.MaxUint64

// precedes reports whether an event has happened, and stands before seq.
func precedes(event, seq uint64) bool { return event != 0 && event < seq }

// CheckToken says whether the session's token with this number is live at a time, and at a position in the log.
// The session may be folded beyond seq: later events do not change the answer.
func (s Session) CheckToken(number int, at time.Time, seq uint64) refusal.Code {
	newest := 0
	for newest < len(s.Tokens) && precedes(s.Tokens[newest].Seq, seq) {
		newest++
	}
	switch {
	case !precedes(s.Issued.Seq, seq) || newest == 0 || number != newest:
		return refusal.TokenInvalid
	case precedes(s.Ended.Seq, seq) && s.Status == Revoked:
		return refusal.GrantRevoked
	case s.Orphaned != nil && s.Orphaned.EndsGrants && precedes(s.Orphaned.Seq, seq):
		return refusal.GrantRevoked
	case precedes(s.Ended.Seq, seq) || !at.Before(s.ExpiryAt(seq)):
		return refusal.GrantExpired
	case precedes(s.UnverifiableSeq, seq):
		return refusal.Unavailable
	}
	return Allowed
}

// CheckRelayedToken is [Session.CheckToken] for the targets, which also close once the grant has recorded too much.
func (s Session) CheckRelayedToken(number int, at time.Time, seq uint64) refusal.Code {
	outcome := s.CheckToken(number, at, seq)
	if outcome == Allowed && precedes(s.RecordLimitSeq, seq) {
		return refusal.RecordLimit
	}
	return outcome
}

// Judge says whether a use is allowed, given that its batch stands at seq.
// Later events do not change the answer, so the gate, the tables and a replay always agree.
func (s Session) Judge(use events.Use, seq uint64) refusal.Code {
	token := s.CheckToken(use.Token, use.At, seq)
	if use.Target != "" {
		token = s.CheckRelayedToken(use.Token, use.At, seq)
	}
	// The order of the reasons is part of the stored format, since each reader derives the outcome anew.
	switch {
	case token == refusal.TokenInvalid || token == refusal.GrantRevoked || token == refusal.GrantExpired:
		return token
	case use.MadeUpHeader != "":
		return refusal.Forbidden
	case token != Allowed:
		return token
	case use.Scope != "" && !s.Opens(use.Scope):
		return refusal.WrongScope
	case use.Holder != nil && *use.Holder != s.Grantee:
		return refusal.WrongHolder
	}
	return Allowed
}

// endsAccess reports whether a change to a session revokes it, or stops a token that worked before.
func endsAccess(before, after Session) bool {
	tokenWorks := func(s Session) bool { return s.CheckToken(len(before.Tokens), time.Time{}, EndOfLog) == Allowed }
	return (tokenWorks(before) && !tokenWorks(after)) || (before.Status != Revoked && after.Status == Revoked)
}

// Opens reports whether the grant is good for a scope.
func (s Session) Opens(scope string) bool {
	return scope == s.Scope || slices.Contains(s.Covers, scope) || slices.Contains(s.Covers, "*")
}

// TokenNumber returns which of the session's tokens this is, counting from 1, or 0 if it is none of them.
func (s Session) TokenNumber(token string) int {
	hash := []byte(HashToken(token))
	return 1 + slices.IndexFunc(s.Tokens, func(t Token) bool { return subtle.ConstantTimeCompare(hash, []byte(t.Hash)) == 1 })
}

// A JudgedUse is a use with its position in the log and its outcome.
type JudgedUse struct {
	events.Use
	Seq     uint64
	Index   int
	Outcome refusal.Code
	// Actor and IncidentRef are the session's.
	Actor, IncidentRef string
	// Result and ResultStatus say what its target answered, as the batch at ResultSeq has it. A [ResultJoiner] sets them.
	Result       string
	ResultStatus events.ResultStatus
	ResultSeq    uint64
	// Transaction is what became of a statement's write, as the batch at TransactionSeq has it.
	Transaction    events.TransactionOutcome
	TransactionSeq uint64
}

// Judge returns the uses in a batch and then those that its gate refused, less any that name a session which the log did not hold by then.
func (st *State) Judge(seq uint64, batch events.GrantUsed) []JudgedUse {
	judged := make([]JudgedUse, 0, len(batch.Uses)+len(batch.Refused))
	var s Session
	add := func(index int, use events.Use, refused refusal.Code) {
		if s.ID != use.Session {
			s = st.Session(use.Session)
		}
		if !s.Requested.Happened() || s.Requested.Seq >= seq {
			return
		}
		outcome := s.Judge(use, seq)
		if outcome == Allowed {
			outcome = refused
		}
		judged = append(judged, JudgedUse{Use: use, Seq: seq, Index: index, Outcome: outcome, Actor: s.Grantee, IncidentRef: s.IncidentRef})
	}
	for i, use := range batch.Uses {
		add(i, use, Allowed)
	}
	for i, r := range batch.Refused {
		code := refusal.Code(r.Code)
		if code == Allowed || code == "" {
			code = refusal.Forbidden
		}
		add(len(batch.Uses)+i, r.Use, code)
	}
	return judged
}
