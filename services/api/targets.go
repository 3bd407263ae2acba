package api

import (
	"slices"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/grant"
)

func (a *api) allTargets() []client.Target {
	if a.CurrentTargets != nil {
		return a.CurrentTargets()
	}
	return a.Targets
}

type targetsQuery struct {
	Destination string `query:"destination" doc:"LOGIN@HOST or LOGIN@HOST+PORT. Each SSH target says if it would refuse that."`
}

func (a *api) targets(c *call, in targetsQuery) (list client.TargetList, err error) {
	scopes := a.Policy.ScopesFor(c.who)
	// Someone who was made a grantee may ask for nothing, and still needs to know where to connect.
	a.Ledger.View(func(st *grant.State) {
		for _, s := range st.Live() {
			if s.Grantee == c.who.User {
				scopes = append(scopes, grant.Scope{Name: s.Scope, Covers: s.Covers})
			}
		}
	})
	for _, t := range a.allTargets() {
		for _, scope := range scopes {
			if scope.Opens(t.Scope) && !slices.Contains(t.OpenedBy, scope.Name) {
				t.OpenedBy = append(t.OpenedBy, scope.Name)
			}
		}
		if in.Destination != "" && a.Unlisted != nil {
			t.Unlisted = a.Unlisted(t.Name, in.Destination)
		}
		if t.OpenedBy != nil {
			list.Targets = append(list.Targets, t)
		}
	}
	return list, nil
}
