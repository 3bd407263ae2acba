package events

import (
	"strconv"
	"time"
)

// ExtensionRequested asks to move the expiry of an active grant. Like a request, it waits for its own alert.
type ExtensionRequested struct {
	data
	// Round counts the session's extensions from 1. The request itself is round 0.
	Round   int         `json:"round"`
	Minutes int         `json:"minutes"`
	Reason  string      `json:"reason"`
	Caller  Caller      `json:"caller"`
	Alerts  AlertPolicy `json:"alerts"`
	StepUp  StepUp      `json:"step_up"`
}

// Approval implements [Approved].
func (d ExtensionRequested) Approval(s Subject) (StepUp, Intent) {
	return d.StepUp, Intent{"extend", s.Key(), strconv.Itoa(d.Minutes), d.Reason}
}

// GrantExtended is the verdict that moves the expiry.
type GrantExtended struct {
	data
	Round     int       `json:"round"`
	ExpiresAt time.Time `json:"expires_at"`
}

// ExtensionDenied is the verdict that leaves the grant as it was.
type ExtensionDenied struct {
	data
	Round  int    `json:"round"`
	Code   string `json:"code"`
	Reason string `json:"reason"`
}

// ExtensionWithdrawn undoes a [GrantExtended] that reached the log after its caller had been told that it failed.
type ExtensionWithdrawn struct {
	data
	Round int `json:"round"`
}
