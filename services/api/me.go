package api

import (
	"strings"

	"github.com/breakglass/breakglass/client"
)

// me does not wait for the log, so that it can tell a sign-in problem from any other.
func (a *api) me(c *call, _ nothing) (client.Me, error) {
	person := a.Ledger.Person(c.who.User)
	me := client.Me{User: c.who.User, Groups: c.who.Groups, Method: c.who.Method, Passkeys: len(person.Passkeys())}
	for _, s := range a.Policy.ScopesFor(c.who) {
		me.Scopes = append(me.Scopes, client.Scope{
			Name: s.Name, DefaultTTLMinutes: min(a.Policy.DefaultTTLMinutes, s.MaxTTLMinutes), MaxTTLMinutes: s.MaxTTLMinutes, Approvers: strings.Join(s.Approvers, ", "),
		})
	}
	me.Caveat, me.Contact, me.RevokingGroups = c.who.Caveat, a.Policy.Contact, a.Policy.RevokingGroups()
	if err := a.Policy.CheckMFA(c.who); err != nil && len(me.Scopes) > 0 {
		me.Caveat = err.Error()
	}
	if damage := a.Ledger.Damaged(); damage != nil {
		me.Caveat = damage.Error()
	}
	permit := func(name string, has bool) {
		if has {
			me.Permissions = append(me.Permissions, name)
		}
	}
	permit("sessions.request", len(me.Scopes) > 0)
	permit("asks.approve", a.Policy.Approves(c.who))
	permit("sessions.read", a.Policy.ReadsAll(c.who))
	permit("sessions.revoke", c.who.In(a.Policy.RevokingGroups()))
	permit("sessions.watch", c.who.In(a.Policy.Watchers) || c.who.In(a.Policy.Reviewers))
	permit("sessions.review", c.who.In(a.Policy.Reviewers))
	permit("sessions.review_own", c.who.In(a.Policy.Reviewers) && a.Policy.AllowSelfReview)
	permit("auth.breakglass.admin", c.who.In(a.Policy.Admins))
	permit("auth.breakglass.login", a.passwords != nil && person.Password.Set.Happened())
	return me, nil
}
