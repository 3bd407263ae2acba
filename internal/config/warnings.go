package config

import (
	"slices"
	"strings"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/disk"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/identity/ldap"
)

// A Warning is a setting that works, and is unwise. `serve` logs each at its start, and `doctor` shows them.
type Warning struct{ Key, Detail, Remedy string }

// Warnings returns those that concern a process with these roles.
func (c *Config) Warnings(roles ...events.Role) (warnings []Warning) {
	warn := func(applies bool, key, detail, remedy string) {
		if applies {
			warnings = append(warnings, Warning{key, detail, remedy})
		}
	}
	api, gate := slices.Contains(roles, events.API), slices.Contains(roles, events.Gate)
	warn(api && c.Auth.Proxy != nil && c.Auth.Proxy.Secret == "", "auth.proxy",
		"it has no secret, so whoever reaches the service through a plain proxy at those addresses can sign in as anyone, in any group",
		"set auth.proxy.secret and have the sign-in proxy send it as X-Proxy-Secret; if there is no such proxy, remove [auth.proxy]")
	bare := slices.DeleteFunc(c.Rules().Groups(), ldap.IsDN)
	warn(api && c.Auth.LDAP != nil && c.Auth.LDAP.URL != "" && c.Auth.LDAP.GroupBase == "" && len(bare) > 0, "auth.ldap.group_base",
		"it is not set, so a group anywhere in the directory counts if it is called "+strings.Join(bare, " or "),
		`set it to where your own groups are, or name each by its whole DN, like "cn=platform-admins,ou=groups,dc=example,dc=com"`)
	warn(api && gate && c.Server.GateListen == "", "server.gate_listen",
		"the gate answers at the console's address, so a proxy that publishes one publishes both, and a grantee can record uses that never happened",
		"set it to a private address, and point your applications' proxies there")
	scopes := grant.ScopeNames(c.Rules().Scopes)
	for _, name := range c.Gate.CORSPreflight.Strings() {
		warn(api && gate && !slices.Contains(scopes, name), "gate.cors_preflight", "it names "+name+", which is not a scope in the policy", "check its spelling")
	}
	for _, s := range c.Policy.Scopes {
		warn(api && s.Approvers != nil && s.AloneAfter == 0, "scope "+string(s.Name),
			"it has approvers and no alone_after, so everyone is locked out of it while none of them can be reached", "set alone_after, unless that is what you mean")
	}
	warn(api && c.Server.MetricsListen == "", "server.metrics_listen",
		"/metrics is at the console's address, and needs no sign-in", "set it to a private address")
	warn(slices.Contains(roles, events.Granter) && !bool(c.Alerts.Given), "alerts",
		"this granter trusts the api to say which channels must accept an alert", "give it an [alerts] section with the same `require` as the api, and set any variable that this uses; it needs no secret")
	warn(gate && c.NATS.URL != "" && c.NATS.MaxLogSize == 0, "nats.max_log_size",
		"it is not set, and NATS does not report its storage limit, so nothing warns before the event log is full; a full log also stops revoking",
		"set it to less than each node's max_file_store, which by default is 75% of its free disk")
	for _, t := range c.Served() {
		if gate && t.Provider().Warning() != "" {
			warn(true, "target "+string(t.Name), t.Provider().Warning(), "see docs/targets/overview.md")
		}
	}
	for _, jump := range c.UsedJumps() {
		warn(gate && disk.IsOpenToAll(string(jump.IdentityFile)), "jump "+string(jump.Name), string(jump.IdentityFile)+" is open to every user", "chmod 600 it")
	}
	for _, t := range c.Targets {
		warn(api && t.OutOfReach(c.Server.PublicURL), "target "+string(t.Name),
			"it listens only on "+t.Listen+", and people are sent to "+t.PublicAddress(c.Server.PublicURL),
			"set its address to that of a proxy or tunnel that leads there, or listen beyond loopback")
	}
	return warnings
}
