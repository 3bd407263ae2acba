package grant

import (
	"crypto/subtle"
	"slices"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
)

// Allowed is the outcome of a use that is not refused. Any other outcome is a refusal's code.
const Allowed refusal.Code = "allowed"

// OutcomeNames lists what [State.Judge] can give.
func OutcomeNames() (names []string) {
	for _, code := range []refusal.Code{
		Allowed, refusal.TokenInvalid, refusal.GrantRevoked, refusal.GrantExpired, refusal.Forbidden, refusal.Unavailable, refusal.WrongScope, refusal.WrongHolder,
		refusal.Unrecordable, refusal.RecordLimit,
	} {
		names = append(names, string(code))
	}
	return names
}

// Judge returns the outcome of a use whose batch stands at seq. s may be folded beyond seq:
// later events do not change the answer, so the gate, the tables and a replay always agree.
func (s Session) Judge(use events.Use, seq uint64) refusal.Code {
	before := func(at uint64) bool { return at != 0 && at < seq }
	newestToken := 0
	for newestToken < len(s.Tokens) && before(s.Tokens[newestToken].Seq) {
		newestToken++
	}
	switch {
	case !before(s.Issued.Seq) || newestToken == 0 || use.Token != newestToken:
		return refusal.TokenInvalid
	case before(s.Ended.Seq) && s.Status == Revoked:
		return refusal.GrantRevoked
	case s.Orphaned != nil && s.Orphaned.EndsGrants && before(s.Orphaned.Seq):
		return refusal.GrantRevoked
	case before(s.Ended.Seq) || !use.At.Before(s.ExpiresAt):
		return refusal.GrantExpired
	case use.MadeUpHeader != "":
		return refusal.Forbidden
	case before(s.UnverifiableSeq):
		return refusal.Unavailable
	case use.Target != "" && before(s.RecordLimitSeq):
		return refusal.RecordLimit
	case use.Scope != "" && !s.Opens(use.Scope):
		return refusal.WrongScope
	case use.Holder != nil && *use.Holder != s.Grantee:
		return refusal.WrongHolder
	}
	return Allowed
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

// A JudgedUse is a use with its place in the log and its outcome.
type JudgedUse struct {
	events.Use
	Seq     uint64
	Index   int
	Outcome refusal.Code
	// Actor and IncidentRef are the session's.
	Actor, IncidentRef string
	// Result is what its target answered, as the batch at ResultSeq says. A [ResultJoiner] sets both.
	Result    string
	ResultSeq uint64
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
