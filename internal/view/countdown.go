package view

import (
	"fmt"
	"time"

	"github.com/breakglass/breakglass/internal/base/text"
)

// WarningLead is how long before a grant's end its grantee is warned.
const WarningLead = 5 * time.Minute

// A Countdown decides what a grantee is told as their grant runs out: one warning for each expiry,
// and a notice when an extension has made that warning untrue.
type Countdown struct {
	Session string
	// warnedOf is the expiry that the last warning named, or zero if no warning stands.
	warnedOf time.Time
}

// Next returns what to say now, or "". It calls isExtensible only for a warning.
func (c *Countdown) Next(now, expiresAt time.Time, isExtensible func() bool) string {
	left, at := expiresAt.Sub(now), expiresAt.UTC().Format("15:04:05 UTC")
	wasWarned := !c.warnedOf.IsZero()
	switch {
	case left <= 0 || expiresAt.Equal(c.warnedOf) || (left > WarningLead && !wasWarned):
		return ""
	case left > WarningLead:
		c.warnedOf = time.Time{}
		return "the grant has been extended, and now ends at " + at
	}
	c.warnedOf = expiresAt
	span := "under a minute"
	if left >= time.Minute {
		span = text.Span(left)
	}
	warning := fmt.Sprintf("the grant ends in %s, at %s, and its connections will then close. ", span, at)
	if isExtensible() {
		return warning + "To keep them open, run this in another terminal: breakglass extend " + c.Session
	}
	return warning + "It cannot be extended, so finish or save your work now"
}
