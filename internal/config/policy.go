package config

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
)

// Policy is [policy].
type Policy struct {
	Eligible             setting.Names    `toml:"eligible,required"`
	Readers              setting.Names    `toml:"readers"`
	Reviewers            setting.Names    `toml:"reviewers,required"`
	Revokers             setting.Names    `toml:"revokers"`
	Watchers             setting.Names    `toml:"watchers"`
	Admins               setting.Names    `toml:"admins"`
	DefaultTTLMinutes    *int             `toml:"default_ttl_minutes"`
	MaxTTLMinutes        int              `toml:"max_ttl_minutes" default:"240"`
	AllowExtension       bool             `toml:"allow_extension"`
	AllowSelfReview      bool             `toml:"allow_self_review"`
	ReviewWithin         setting.Duration `toml:"review_within" default:"72h"`
	MaxRequestsPerMinute int              `toml:"max_requests_per_minute" default:"10"`
	Contact              string           `toml:"contact"`
	Scopes               []Scope          `toml:"scopes"`
	People               []Person         `toml:"people"`
}

// Person is one [[policy.people]], for a provider that sends no groups.
type Person struct {
	Name   setting.Name  `toml:"name,required"`
	Groups setting.Names `toml:"groups,required"`
}

// Scope is one [[policy.scopes]].
type Scope struct {
	Name          setting.Name     `toml:"name,required"`
	Eligible      setting.Names    `toml:"eligible"`
	Roles         []string         `toml:"roles"`
	Covers        setting.Names    `toml:"covers"`
	MaxTTLMinutes *int             `toml:"max_ttl_minutes"`
	Approvers     setting.Names    `toml:"approvers"`
	AskTTL        setting.Duration `toml:"ask_ttl" default:"30m"`
	AloneAfter    setting.Duration `toml:"alone_after"`
}

// Scope names stand in a URL path, and roles in a comma-separated header.
var (
	scopeName = regexp.MustCompile(`^[a-z0-9][a-z0-9_.:-]{0,63}$`)
	roleName  = regexp.MustCompile(`^[!-+\--~]{1,64}$`)
)

// Validate is called by the decoder.
func (p *Policy) Validate() error {
	var ps setting.Problems
	ps.Within("max_ttl_minutes", p.MaxTTLMinutes, 1, grant.MaxTTLMinutes)
	ceiling := min(max(p.MaxTTLMinutes, 1), grant.MaxTTLMinutes)
	if p.DefaultTTLMinutes != nil {
		ps.Within("default_ttl_minutes", *p.DefaultTTLMinutes, 1, ceiling)
	}
	ps.Within("max_requests_per_minute", p.MaxRequestsPerMinute, 1, 1_000_000)
	if len(p.Contact) > 300 || !text.OneLine(p.Contact) {
		ps.Add("contact", "must be one line of at most 300 bytes")
	}
	for i, s := range p.Scopes {
		key := fmt.Sprintf("scopes[%d].", i)
		if !scopeName.MatchString(string(s.Name)) {
			ps.Add(key+"name", "must be up to 64 letters, digits and the characters _ . : -")
		}
		if p.scopeIndex(s.Name) < i {
			ps.Add(key+"name", "repeats %q", s.Name)
		}
		if s.Eligible != nil && len(s.Eligible) == 0 {
			ps.Add(key+"eligible", "is empty; leave it out to use policy.eligible")
		}
		if slices.ContainsFunc(s.Roles, func(role string) bool { return !roleName.MatchString(role) }) {
			ps.Add(key+"roles", "must each be up to 64 ASCII characters, with no space or comma")
		}
		for _, covered := range s.Covers {
			if covered != "*" && p.scopeIndex(covered) < 0 {
				ps.Add(key+"covers", `names %q, which is neither a scope nor "*"`, covered)
			}
		}
		p.checkApprovers(&ps, key, s)
		if s.MaxTTLMinutes != nil {
			ps.Within(key+"max_ttl_minutes", *s.MaxTTLMinutes, 1, ceiling)
		}
	}
	return ps.Err()
}

func (p *Policy) checkApprovers(ps *setting.Problems, key string, s Scope) {
	ps.AtMost(key+"ask_ttl", s.AskTTL, 24*time.Hour)
	switch alone := time.Duration(s.AloneAfter); {
	case s.Approvers != nil && len(s.Approvers) == 0:
		ps.Add(key+"approvers", "is empty, so nobody could approve; leave it out for a scope that needs no approval")
	case alone == 0:
	case s.Approvers == nil:
		ps.Add(key+"alone_after", "is only for a scope with approvers")
	case alone%time.Second != 0 || s.AloneAfter >= s.AskTTL:
		ps.Add(key+"alone_after", "must be whole seconds, and less than ask_ttl, which is %v", time.Duration(s.AskTTL))
	}
	for _, other := range p.Scopes {
		covered := slices.Contains(s.Covers, other.Name) || slices.Contains(s.Covers, "*")
		switch {
		case !covered || other.Approvers == nil:
		case s.Approvers == nil:
			ps.Add(key+"covers", "opens %q, which requires approval; give %q approvers of its own", other.Name, s.Name)
		case s.AloneAfter != 0 && (other.AloneAfter == 0 || s.AloneAfter < other.AloneAfter):
			ps.Add(key+"alone_after", "would let one person open %q sooner than that scope itself does", other.Name)
		}
	}
}

func (p *Policy) scopeIndex(name setting.Name) int {
	return slices.IndexFunc(p.Scopes, func(s Scope) bool { return s.Name == name })
}

// Rules returns the settings as the grant rules take them.
func (c *Config) Rules() grant.Policy {
	p := c.Policy
	rules := grant.Policy{
		Eligible: p.Eligible.Strings(), Readers: p.Readers.Strings(), Reviewers: p.Reviewers.Strings(), Admins: p.Admins.Strings(),
		Revokers: p.Revokers.Strings(), Watchers: p.Watchers.Strings(), People: map[string][]string{}, Contact: p.Contact,
		DefaultTTLMinutes: *cmp.Or(p.DefaultTTLMinutes, new(60)), AllowExtension: p.AllowExtension, AllowSelfReview: p.AllowSelfReview,
		ReviewWithin: time.Duration(p.ReviewWithin), AlertTimeout: time.Duration(c.Alerts.Timeout),
		MFARequired: c.Auth.MFARequired, MFAGroups: c.Auth.MFARequiredGroups.Strings(), Quorum: c.Alerts.Quorum(),
	}
	for _, person := range p.People {
		rules.People[string(person.Name)] = append(rules.People[string(person.Name)], person.Groups.Strings()...)
	}
	if len(p.Scopes) == 0 {
		p.Scopes = []Scope{{Name: "org", Roles: []string{"admin"}}}
	}
	for _, s := range p.Scopes {
		if s.Eligible == nil {
			s.Eligible = p.Eligible
		}
		scope := grant.Scope{
			Name: string(s.Name), Eligible: s.Eligible.Strings(), Roles: s.Roles, Covers: s.Covers.Strings(),
			MaxTTLMinutes: *cmp.Or(s.MaxTTLMinutes, &p.MaxTTLMinutes),
		}
		if s.Approvers != nil {
			scope.Approvers, scope.AskTTL, scope.AloneAfter = s.Approvers.Strings(), time.Duration(s.AskTTL), time.Duration(s.AloneAfter)
		}
		rules.Scopes = append(rules.Scopes, scope)
	}
	return rules
}
