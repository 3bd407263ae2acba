package console

import (
	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
)

// A livePage is the parts of a session's page that a browser fetches again whenever the log has more.
// None of them requires Postgres.
type livePage struct {
	client.Session
	Timeline []view.Entry
	Card     summaryCard
	MayPlay  bool
}

func (p *livePage) load(v *visit) (history []client.Event, err error) {
	p.Session, err = v.api.Session(v.r.Context(), v.r.PathValue("id"))
	if err != nil {
		return nil, err
	}
	history, err = v.api.Events(v.r.Context(), p.SessionID)
	p.Timeline = view.Timeline(p.Session, history)
	p.MayPlay = v.Can("sessions.review") || v.Me.User == p.Grantee || (v.Can("sessions.watch") && grant.Status(p.Status) == grant.Active)
	return history, err
}

func now(v *visit) (p livePage, err error) {
	if _, err := p.load(v); err != nil || p.IssuedAt == nil {
		return p, err
	}
	p.Card = v.summaryOf(p.SessionID, true, client.WithoutCommands)
	return p, nil
}

// Newest returns the last few uses, newest first.
func (p livePage) Newest() (uses []client.Use) {
	const shown = 6
	for i := len(p.Card.Latest) - 1; i >= 0 && len(uses) < shown; i-- {
		uses = append(uses, p.Card.Latest[i])
	}
	return uses
}
