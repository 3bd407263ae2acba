package console

import (
	"context"
	"errors"
	"time"

	"github.com/breakglass/breakglass/client"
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
	Lines    []client.SummaryLine
	ShowsWho bool
}

// List returns what the template for some lines is given.
func (c summaryCard) List(lines []client.SummaryLine) lineList { return lineList{lines, c.ShowsWho} }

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
