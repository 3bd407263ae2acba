package view

import (
	"cmp"
	"slices"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/grant"
)

// Rewind returns a session as it stood at t, by the times that its events were signed with.
// The session must have been requested by then. A replay and the list both use it, so they agree.
func Rewind(s client.Session, t time.Time, reviewWithin time.Duration) client.Session {
	happened := func(at *time.Time) bool { return happenedBy(t, at) }
	s = rewindExtensions(s, t)
	if !happened(s.ReviewedAt) {
		s.ReviewedAt, s.ReviewedBy, s.ReviewNotes, s.ReviewOutcome = nil, "", "", ""
	}
	if !happened(s.IssuedAt) {
		s.IssuedAt, s.ExpiresAt = nil, nil
	}
	if !happened(s.EndedAt) {
		s.Status, s.EndedAt, s.ReviewDueAt, s.DeniedReason, s.RevokedBy, s.RevokeReason = string(grant.Pending), nil, nil, "", "", ""
		if happened(s.ExpiresAt) {
			s.Status, s.EndedAt, s.ReviewDueAt = string(grant.Expired), s.ExpiresAt, new(s.ExpiresAt.Add(reviewWithin))
		} else if s.IssuedAt != nil {
			s.Status = string(grant.Active)
		}
	}
	s.EndedByHolder = IsEndedByHolder(s)
	s.Alerts = rewindAlerts(s.Alerts, t, s.Status == string(grant.Pending))
	s.UseCount, s.LastUsedAt, s.RenewedBy = nil, nil, "" // a row does not say since when these hold
	return s
}

func happenedBy(t time.Time, at *time.Time) bool { return at != nil && !at.After(t) }

func rewindAlerts(alerts []client.Alert, t time.Time, isPending bool) []client.Alert {
	alerts = slices.Clone(alerts)
	for i, a := range alerts {
		// A failure has no time of its own in the tables, so it shows from the verdict on.
		if a.DeliveredAt != nil && !happenedBy(t, a.DeliveredAt) || a.DeliveredAt == nil && isPending {
			alerts[i] = client.Alert{Channel: a.Channel}
		}
	}
	return alerts
}

// rewindExtensions undoes, newest first, whatever extensions did after t.
func rewindExtensions(s client.Session, t time.Time) client.Session {
	var kept []client.Extension
	for _, x := range slices.Backward(s.Extensions) {
		if x.WithdrawnAt != nil && !happenedBy(t, x.WithdrawnAt) {
			x.Status, x.WithdrawnAt, s.ExpiresAt = string(grant.ExtensionGranted), nil, new(ExtendedUntil(x))
		}
		isPending := !happenedBy(t, x.DecidedAt)
		if isPending {
			x.Status, x.DecidedAt, x.DeniedReason, s.ExpiresAt = string(grant.ExtensionPending), nil, "", new(x.ExtendsFrom)
		}
		if happenedBy(t, &x.RequestedAt) {
			x.Alerts = rewindAlerts(x.Alerts, t, isPending)
			kept = slices.Insert(kept, 0, x)
		}
	}
	s.Extensions = kept
	return s
}

// SessionsAt returns the sessions as they stood at t, newest first.
func SessionsAt(st *grant.State, t time.Time) (sessions []client.Session) {
	for s := range st.Sessions() {
		if !s.Requested.At.After(t) {
			sessions = append(sessions, Rewind(Session(s), t, s.ReviewWithin))
		}
	}
	slices.SortFunc(sessions, func(a, b client.Session) int {
		return cmp.Or(b.RequestedAt.Compare(a.RequestedAt), cmp.Compare(b.SessionID, a.SessionID))
	})
	return sessions
}
