package grant

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
)

// An Identity is a person as the api sees them. User and Groups are folded.
type Identity struct {
	User   string
	Groups []string
	Method string
	// MFA means that whoever signed the person in says that they used a second factor.
	MFA bool
	// Fallback means that the sign-in went round the identity provider.
	Fallback bool
	// Until is when the sign-in ends, if it has an end of its own.
	Until time.Time
	// Proof ties a cookie to the secret that it was made from, for methods that check it again.
	Proof string
	// Lineage names the cookie in use and those that it was made from, which must all still stand.
	Lineage []string
	// Caveat says why the person may lack a group that they expect.
	Caveat string
	// GroupsUnknown means that the provider could not be asked for them.
	GroupsUnknown bool `json:",omitzero"`
}

// In reports whether the person is in any of the groups.
func (id Identity) In(groups []string) bool {
	return slices.ContainsFunc(id.Groups, func(g string) bool { return slices.Contains(groups, g) })
}

// The ways to sign in whose accounts belong to no one person.
const (
	EmergencyMethod = "emergency"
	OutageMethod    = "ldap-outage"
)

// IsShared reports whether several people may know this account's secret.
func (id Identity) IsShared() bool { return id.Method == EmergencyMethod || id.Method == OutageMethod }

// A Policy is the installation's settings as decisions need them. The fold never sees it.
type Policy struct {
	Eligible, Readers, Reviewers, Revokers, Watchers, Admins []string
	// People gives groups to those whom the config names.
	People map[string][]string
	// Contact is whom to turn to when a request is denied.
	Contact string

	Scopes            []Scope // the first is the default
	DefaultTTLMinutes int
	AllowExtension    bool
	AllowSelfReview   bool
	ReviewWithin      time.Duration

	// MFARequired applies to the people in MFAGroups, or to everyone if there are none.
	MFARequired bool
	MFAGroups   []string

	Quorum       Quorum
	AlertTimeout time.Duration
}

// A Scope is something that access can be granted to.
type Scope struct {
	Name          string
	Eligible      []string
	Roles         []string
	Covers        []string
	MaxTTLMinutes int
	// Approvers is nil unless a grant takes a second person. With no AloneAfter, it always does.
	Approvers          []string
	AskTTL, AloneAfter time.Duration
}

// Opens reports whether a grant of s is good for a scope.
func (s Scope) Opens(scope string) bool {
	return Session{Terms: events.Terms{Scope: s.Name, Covers: s.Covers}}.Opens(scope)
}

// WithGroups adds the groups that the config gives a person. A fallback account has only its own:
// an admin can set a password for any name, and must not come by that name's groups.
func (p Policy) WithGroups(who Identity) Identity {
	if named := p.People[who.User]; named != nil && !who.Fallback {
		who.Groups = slices.Compact(slices.Sorted(slices.Values(slices.Concat(who.Groups, named))))
		if !who.GroupsUnknown {
			who.Caveat = ""
		}
	}
	return who
}

// Groups returns every group that the policy names.
func (p Policy) Groups() []string {
	all := slices.Concat(p.Eligible, p.Readers, p.Reviewers, p.Revokers, p.Watchers, p.Admins, p.MFAGroups)
	for _, s := range p.Scopes {
		all = slices.Concat(all, s.Eligible, s.Approvers)
	}
	slices.Sort(all)
	return slices.Compact(all)
}

// RevokingGroups returns those whose members may revoke every session.
func (p Policy) RevokingGroups() []string {
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(p.Revokers, p.Eligible, p.Reviewers))))
}

// WhyNotRevoke tells someone who may not revoke what it would take.
func (p Policy) WhyNotRevoke(who Identity) string {
	has := "no group"
	if len(who.Groups) > 0 {
		has = text.Line(strings.Join(who.Groups, ", "), 200)
	}
	return fmt.Sprintf("revoking someone else's session requires one of the groups %s, and %s has %s. Ask a member to revoke it now. To be allowed in future, have one of your groups added to policy.revokers",
		strings.Join(p.RevokingGroups(), ", "), who.User, has)
}

// CheckMFA exempts a fallback sign-in: the provider that would assert a second factor is down.
func (p Policy) CheckMFA(who Identity) error {
	applies := len(p.MFAGroups) == 0 || who.In(p.MFAGroups) || who.GroupsUnknown
	if p.MFARequired && applies && !who.MFA && !who.Fallback {
		return refusal.New(refusal.MFARequired, "requesting access requires a second factor, and this %s sign-in had none; sign in again with a second factor", who.Method)
	}
	return nil
}

// ScopesFor returns the scopes that who may request.
func (p Policy) ScopesFor(who Identity) []Scope {
	return slices.DeleteFunc(slices.Clone(p.Scopes), func(s Scope) bool { return !who.In(s.Eligible) })
}

// ReadsAll reports whether who may read every session.
func (p Policy) ReadsAll(who Identity) bool {
	return who.In(p.Eligible) || who.In(p.Readers) || who.In(p.Reviewers) || who.In(p.Revokers) || who.In(p.Watchers)
}

// MayRead reports whether who may see s.
func (p Policy) MayRead(who Identity, s Session) bool { return p.ReadsAll(who) || p.MayRevoke(who, s) }

// MayReadRecordings reports whether who may see what passed in s, which holds secrets and customers' data.
// A watcher may only while the grant is active.
func (p Policy) MayReadRecordings(who Identity, s Session, now time.Time) bool {
	isActive := s.At(now).Status == Active && s.Orphaned == nil
	return who.In(p.Reviewers) || who.User == s.Grantee || (who.In(p.Watchers) && isActive)
}

// MayRevokeAllOf reports whether who may end every session of a grantee, whatever its scope.
func (p Policy) MayRevokeAllOf(who Identity, grantee string) bool {
	return who.User == grantee || who.In(p.RevokingGroups())
}

// MayRevoke reports whether who may end s. A scope's own list narrows who opens it, not who closes it.
func (p Policy) MayRevoke(who Identity, s Session) bool {
	return s.Involves(who.User) || who.In(p.Eligible) || who.In(p.Reviewers) || who.In(p.Revokers) ||
		slices.ContainsFunc(p.ScopesFor(who), func(scope Scope) bool { return scope.Name == s.Scope })
}
