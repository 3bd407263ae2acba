package oidc

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/identity"
)

// claims are read by name, since the config chooses the names and providers differ in the types.
type claims map[string]json.RawMessage

// find takes a name as it stands, or else as a path like "realm_access.roles", whose steps may have dots of their own.
func (c claims) find(name string) json.RawMessage {
	if raw := c[name]; raw != nil && string(raw) != "null" {
		return raw
	}
	for i := strings.LastIndexByte(name, '.'); i >= 0; i = strings.LastIndexByte(name[:i], '.') {
		var within claims
		if json.Unmarshal(c[name[:i]], &within) != nil {
			continue
		}
		if raw := within.find(name[i+1:]); raw != nil {
			return raw
		}
	}
	return nil
}

// word returns a claim that is a string or a boolean, or "".
func (c claims) word(name string) (s string) {
	raw := c.find(name)
	if json.Unmarshal(raw, &s) != nil && (string(raw) == "true" || string(raw) == "false") {
		return string(raw)
	}
	return s
}

// list returns the names in a claim that is one name, a list of names or of objects that have one, or an object whose keys are the names.
func (c claims) list(name string) (list []string) {
	if one := c.word(name); one != "" {
		return []string{one}
	}
	var (
		items []json.RawMessage
		keyed claims
	)
	raw := c.find(name)
	_, _ = json.Unmarshal(raw, &items), json.Unmarshal(raw, &keyed) // it is at most one of them
	for _, item := range items {
		var (
			plain  string
			object claims
		)
		_, _ = json.Unmarshal(item, &plain), json.Unmarshal(item, &object)
		list = append(list, cmp.Or(plain, object.word("name"), object.word("display"), object.word("value")))
	}
	for key, value := range keyed {
		if affirms(value) {
			list = append(list, key)
		}
	}
	return list
}

// affirms reports whether the value beside a group's name is true, or says where the person holds it. One that is empty, or has flags of its own, may mean no.
func affirms(value json.RawMessage) bool {
	var (
		places []string
		byID   map[string]string
	)
	if json.Unmarshal(value, &places) == nil {
		return len(places) > 0
	}
	return string(value) == "true" || (json.Unmarshal(value, &byID) == nil && len(byID) > 0)
}

func (c claims) unverified() bool { return strings.EqualFold(c.word("email_verified"), "false") }

// user returns a claim that is a string, a number, or a list of one string.
func (c claims) user(name string) string {
	var (
		number json.Number
		list   []string
	)
	raw := c.find(name)
	if json.Unmarshal(raw, &list) == nil && len(list) == 1 {
		return list[0]
	}
	_ = json.Unmarshal(raw, &number)
	return cmp.Or(c.word(name), number.String())
}

// names lists the claims for a person to read, with the paths into those that are objects. It shows no value.
func (c claims) names(prefix string, depth int) (names []string) {
	for _, name := range slices.Sorted(maps.Keys(c)) {
		var within claims
		if depth > 0 && json.Unmarshal(c[name], &within) == nil && len(within) > 0 {
			names = append(names, within.names(prefix+name+".", depth-1)...)
		} else {
			names = append(names, prefix+name)
		}
	}
	return names
}

func (c claims) String() string { return text.Line(strings.Join(c.names("", 2), ", "), 500) }

// groups splits only where the config says to: otherwise a group called "a,admins" would pass for another.
func (m *method) groups(c claims) []string {
	if one := c.word(m.GroupsClaim); one != "" && m.GroupsSeparator != "" {
		var quoted []string
		if json.Unmarshal([]byte(one), &quoted) == nil {
			return quoted
		}
		return identity.SplitGroups(strings.Trim(one, "[]"), string(m.GroupsSeparator))
	}
	return c.list(m.GroupsClaim)
}

func (m *method) whyNoGroups(c claims) string {
	raw := c.find(m.GroupsClaim)
	switch {
	case raw == nil && (c.find("_claim_names."+m.GroupsClaim) != nil || c.word("hasgroups") == "true"):
		return "your token names no groups, because you are in more than the provider puts in one; have it send only the groups assigned to this application"
	case raw == nil:
		return fmt.Sprintf("you have no groups: the provider sent no %q claim (auth.oidc.groups_claim). It sent %v", m.GroupsClaim, c)
	}
	return fmt.Sprintf("you have no groups: the provider's %q claim (auth.oidc.groups_claim) names none. It sent %v", m.GroupsClaim, c)
}

// identity returns the person whom the claims describe.
func (m *method) identity(c claims) (grant.Identity, error) {
	user := c.user(m.UserClaim)
	if user == "" {
		return grant.Identity{}, refusal.New(refusal.Unauthenticated, "the provider sent no %q claim, which is your user name (auth.oidc.user_claim). It sent %v", m.UserClaim, c)
	}
	if m.UserClaim == "email" && !m.TrustUnverifiedEmail && c.unverified() {
		return grant.Identity{}, refusal.New(refusal.Unauthenticated, "the provider has not verified your email address; if it never does, see auth.oidc.trust_unverified_email")
	}
	who, err := identity.Asserted(name, user, m.groups(c))
	if len(who.Groups) == 0 {
		who.Caveat = m.whyNoGroups(c)
	}
	methods := []string{c.word("amr")}
	_ = json.Unmarshal(c.find("amr"), &methods) // or it is that one word
	who.MFA = strings.EqualFold(c.word("mfa_verified"), "true") ||
		slices.ContainsFunc(methods, func(method string) bool { return slices.Contains(m.MFAMethods, setting.Name(text.Fold(method))) })
	return who, err
}
