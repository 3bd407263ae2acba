package alerter

import (
	"fmt"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
)

func (a *alerter) extensionAlert(d *messageBuilder, st *grant.State, s grant.Session, x grant.Extension) {
	d.Type, d.Actor = events.TypeOf(events.ExtensionRequested{}), x.Requester
	whose := "their " + s.Scope + " access"
	if x.Requester != s.Grantee {
		whose = fmt.Sprintf("the %s access of %s", s.Scope, s.Grantee)
	}
	d.headline("🚨 %s: %s asks to extend %s by %s (%s)", d.title(st, s, x.Round, x.Requester), x.Requester, whose, minutes(x.Minutes), s.IncidentRef)
	if s.Live() {
		d.otherSessions(st, "Also holds", s.Grantee, s.ID)
	}
	a.describeExtension(d, s, x)
	d.newPasskeyOf("the one used by", st.Person(x.Requester), x.StepUp.CredentialID, x.Requested.At)
}

func (a *alerter) describeExtension(d *messageBuilder, s grant.Session, x grant.Extension) {
	d.fact("Who", x.Requester)
	d.fact("For", s.Grantee)
	d.scope(s.Terms)
	d.opens(s)
	d.fact("Granted at", clock(s.Issued.At))
	d.fact("Extends", fmt.Sprintf("from %s to %s", clock(x.From), clock(x.Until())))
	d.fact("Incident", s.IncidentRef)
	d.fact("From", origin(x.Caller))
	d.fact("Token used from", view.UsedFrom(view.Offer(s)))
	d.fact("Asked at", clock(x.Requested.At))
	d.quote("Reason, as typed", x.Reason)
	d.LinkLabel, d.Link = "Open the session", a.link(s)
	d.Reference = fmt.Sprintf("Session %s, extension %d", s.ID, x.Number)
}

// extensionNotice tells of a verdict or a withdrawal, and of how the grant stands now.
func extensionNotice(d *messageBuilder, s grant.Session, x grant.Extension, event events.Data) {
	standing := "that grant has ended"
	if s.At(d.now).Live() {
		standing = fmt.Sprintf("%s has %s access until %s", s.Grantee, s.Scope, clock(s.ExpiresAt))
	}
	switch _, isWithdrawal := event.(events.ExtensionWithdrawn); {
	case isWithdrawal:
		d.headline("Break-glass extension withdrawn: %s (%s)", standing, s.IncidentRef)
		d.fact("Why withdrawn", "its verdict reached the log only after its requester had been told that it failed")
	case x.WasGranted():
		d.headline("Extended by %s: %s", minutes(x.Minutes), standing)
	default:
		d.headline("Break-glass extension denied: %s (%s)", standing, s.IncidentRef)
		d.fact("Why denied", x.Denial.Reason)
	}
}
