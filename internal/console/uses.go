package console

import (
	"slices"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/view"
)

// A useGroup is the uses of one connection to a target, or those that a proxy asked about.
type useGroup struct {
	Target, ConnectionID string
	Uses                 []useRow

	isInTransaction bool
}

// A useRow is a use, and its place in a transaction block.
type useRow struct {
	client.Use
	Begins, InTransaction bool
}

func byConnection(uses []client.Use) (groups []useGroup) {
	for _, u := range uses {
		i := slices.IndexFunc(groups, func(g useGroup) bool { return g.ConnectionID == u.ConnectionID })
		if i < 0 {
			i, groups = len(groups), append(groups, useGroup{Target: u.Target, ConnectionID: u.ConnectionID})
		}
		g := &groups[i]
		begins, ends := view.TransactionEdges(u)
		g.Uses = append(g.Uses, useRow{Use: u, Begins: begins && !g.isInTransaction, InTransaction: begins || g.isInTransaction})
		g.isInTransaction = (begins || g.isInTransaction) && !ends
	}
	return groups
}
