package console

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/view/summary"
)

// A summaryCard is what the template for a summary is given.
type summaryCard struct {
	client.Summary
	// Trouble says why there is no summary.
	Trouble error
	// ShowsWho is set if the uses are of several people.
	ShowsWho bool
}

// A lineList is some lines of a summary.
type lineList struct {
	Lines                []client.SummaryLine
	ShowsWho, ShowsPlace bool
}

// List returns what the template for some lines is given.
func (c summaryCard) List(lines []client.SummaryLine) lineList {
	return lineList{lines, c.ShowsWho, true}
}

// ListAt is [summaryCard.List] for lines that stand under the name of their place.
func (c summaryCard) ListAt(at changesAt) lineList { return lineList{at.Lines, c.ShowsWho, false} }

// A changeGroup is the changes that have one effect, with each place's together.
type changeGroup struct {
	Heading string
	Places  []changesAt
}

type changesAt struct {
	Place string
	Lines []client.SummaryLine
}

// ChangeGroups leaves out those that are empty.
func (c summaryCard) ChangeGroups() (groups []changeGroup) {
	for _, kind := range []struct{ effect, heading string }{
		{client.EffectLasted, "Changed"}, {client.EffectUnknown, "May have changed"}, {client.EffectNone, "No effect"},
	} {
		group := changeGroup{Heading: kind.heading}
		for _, l := range summary.WithEffect(c.Changes, kind.effect) {
			place := summary.Place(l)
			i := slices.IndexFunc(group.Places, func(at changesAt) bool { return at.Place == place })
			if i < 0 {
				i, group.Places = len(group.Places), append(group.Places, changesAt{Place: place})
			}
			group.Places[i].Lines = append(group.Places[i].Lines, l)
		}
		if group.Places != nil {
			groups = append(groups, group)
		}
	}
	return groups
}

// Overview is for changes that may not fit on the first screen.
func (c summaryCard) Overview() string {
	if len(c.Changes) <= 3 {
		return ""
	}
	return summary.Overview(c.Changes)
}

var errSummaryTooSlow = errors.New("it takes too long for this page; `breakglass show` and `breakglass incident` wait for it")

// summaryCard does not wait long on a page that has a grant to revoke.
func (v *visit) summaryCard(isUrgent bool, summarise func(context.Context) (client.Summary, error)) summaryCard {
	limit := 30 * time.Second
	if isUrgent {
		limit = 2 * time.Second
	}
	ctx, cancel := context.WithTimeout(v.r.Context(), limit)
	defer cancel()
	sum, err := summarise(ctx)
	if err != nil && ctx.Err() != nil {
		err = errSummaryTooSlow
	}
	return summaryCard{Summary: sum, Trouble: err}
}

func (v *visit) summaryOf(session string, isUrgent bool, option client.SummaryOption) summaryCard {
	return v.summaryCard(isUrgent, func(ctx context.Context) (client.Summary, error) { return v.api.Summary(ctx, session, option) })
}
