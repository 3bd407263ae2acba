package grant

import (
	"cmp"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
)

// The limits on what people type, in characters as a reader counts them.
const (
	MinReason   = 20
	MaxReason   = 4000
	minDistinct = 5
	maxLine     = 200
	maxNote     = 10_000
)

// One character can take any number of bytes, so each text has a bound in bytes too.
const (
	maxReasonBytes = 32 << 10
	maxLineBytes   = 2 << 10
	maxNoteBytes   = 64 << 10
)

// A RawTerms is a request or an ask as the caller typed it.
type RawTerms struct {
	Reason, IncidentRef, Scope, Grantee, Renews string
	TTLMinutes                                  *float64
}

// Terms checks a wish in full, and returns it as it would be granted.
func (p Policy) Terms(st *State, who Identity, wish RawTerms) (t events.Terms, err error) {
	scope, err := p.scope(who, wish.Scope)
	if err != nil {
		return t, err
	}
	if err := p.CheckMFA(who); err != nil {
		return t, err
	}
	t.Scope, t.Covers, t.Roles = scope.Name, scope.Covers, scope.Roles
	if t.Reason, err = Justification(wish.Reason); err != nil {
		return t, err
	}
	if t.IncidentRef, err = Label("incident_ref", wish.IncidentRef); err != nil {
		return t, err
	}
	if t.TTLMinutes, err = p.minutes("ttl_minutes", wish.TTLMinutes, scope.MaxTTLMinutes); err != nil {
		return t, err
	}
	if t.Grantee, err = grantee(st, who, wish.Grantee); err != nil {
		return t, err
	}
	t.Renews, err = renews(st, t.Grantee, wish.Renews)
	return t, err
}

// Request adds the policy in force to checked terms.
func (p Policy) Request(d events.GrantRequested, now time.Time) events.GrantRequested {
	d.Alerts, d.MaxMinutes = p.alertPolicy(now), p.maxMinutes(d.Terms)
	d.ReviewWithinSeconds = int64(p.ReviewWithin / time.Second)
	return d
}

func (p Policy) alertPolicy(now time.Time) events.AlertPolicy {
	return events.AlertPolicy{Channels: p.Quorum.Channels, Required: p.Quorum.Required, Deadline: now.Add(p.AlertTimeout)}
}

func (p Policy) scope(who Identity, name string) (Scope, error) {
	scope := p.Scopes[0]
	name = text.Fold(name)
	if name != "" {
		i := slices.IndexFunc(p.Scopes, func(s Scope) bool { return s.Name == name })
		if i >= 0 {
			scope = p.Scopes[i]
		} else if open := p.ScopesFor(who); len(open) > 0 {
			return scope, refusal.Field("scope", "%.64q does not exist; you may ask for %s", name, strings.Join(ScopeNames(open), ", "))
		}
	}
	if !who.In(scope.Eligible) {
		return scope, refusal.New(refusal.Forbidden, "scope %q requires one of the groups %s; %s",
			scope.Name, strings.Join(scope.Eligible, ", "), cmp.Or(who.Caveat, "ask someone eligible to name you as grantee"))
	}
	return scope, nil
}

// ScopeNames returns the name of each scope.
func ScopeNames(scopes []Scope) []string {
	names := make([]string, len(scopes))
	for i, s := range scopes {
		names[i] = s.Name
	}
	return names
}

func (p Policy) minutes(field string, asked *float64, limit int) (int, error) {
	if asked == nil {
		return min(p.DefaultTTLMinutes, limit), nil
	}
	if *asked != math.Trunc(*asked) || *asked < 1 || *asked > float64(limit) {
		return 0, refusal.Field(field, "must be a whole number from 1 to %d, not %v", limit, *asked)
	}
	return int(*asked), nil
}

func grantee(st *State, who Identity, asked string) (string, error) {
	if strings.TrimSpace(asked) == "" {
		return who.User, nil
	}
	name, err := UserName("grantee", asked)
	if err == nil && name != who.User && len(st.Person(name).Passkeys()) == 0 {
		err = refusal.Field("grantee", "%s has no passkey and could not claim the grant; have them enrol with an invite first", name)
	}
	return name, err
}

func renews(st *State, grantee, asked string) (string, error) {
	if strings.TrimSpace(asked) == "" {
		return "", nil
	}
	id, _ := SessionID(asked)
	if st.Session(id).Grantee != grantee {
		return "", refusal.Field("renews", "must be the id of an earlier session granted to %s", grantee)
	}
	return id, nil
}

// Justification checks the reason for a request, and returns it as it is stored.
func Justification(s string) (string, error) {
	s, characters, distinct, err := measure("reason", s, MaxReason, maxReasonBytes)
	switch {
	case err != nil:
		return "", err
	case characters < MinReason:
		return "", refusal.Field("reason", "has %d characters and needs at least %d; say what is broken and what you will do", characters, MinReason)
	case distinct < minDistinct:
		return "", refusal.Field("reason", "needs at least %d different letters or digits; say what is broken and what you will do", minDistinct)
	}
	// Dots and other filler make a short reason long without making it a reason.
	if said := ReasonLength(s); said < MinReason {
		return "", refusal.Field("reason", "has %d characters without its padding and needs at least %d; say what is broken and what you will do", said, MinReason)
	}
	return s, nil
}

// ReasonLength returns how many characters of a reason count toward the least that it needs.
func ReasonLength(s string) int {
	characters, _ := text.Count(text.Squeeze(WithoutTokens(s[:min(len(s), maxReasonBytes)])))
	return characters
}

// Label checks a field that holds one short line.
func Label(field, s string) (string, error) {
	s, characters, _, err := measure(field, s, maxLine, maxLineBytes)
	switch {
	case err != nil:
		return "", err
	case characters == 0:
		return "", refusal.Field(field, "is required")
	case !text.OneLine(s):
		return "", refusal.Field(field, "must be one line")
	}
	return s, nil
}

// UserName checks a field that names a person.
func UserName(field, s string) (string, error) {
	name, err := text.Name(s)
	if err != nil {
		return "", refusal.Field(field, "%v", err)
	}
	return name, nil
}

// Note checks and tidies a short free text, such as the reason for a revocation.
func Note(field, s string) (string, error) {
	s, characters, _, err := measure(field, s, maxNote, maxNoteBytes)
	if err == nil && characters == 0 {
		err = refusal.Field(field, "must not be blank")
	}
	return s, err
}

func measure(field, s string, maxCharacters, maxBytes int) (tidy string, characters, distinct int, err error) {
	if tidy, err = text.Tidy(s); err != nil {
		return "", 0, 0, refusal.Field(field, "%v", err)
	}
	if len(tidy) > maxBytes {
		return "", 0, 0, refusal.Field(field, "is %d bytes long, and the limit is %d", len(tidy), maxBytes)
	}
	tidy = WithoutTokens(tidy)
	characters, distinct = text.Count(tidy)
	if characters > maxCharacters {
		return "", 0, 0, refusal.Field(field, "has %d characters and may have at most %d", characters, maxCharacters)
	}
	return tidy, characters, distinct, nil
}
