package view

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
)

// Extension returns x as the API shows it.
func Extension(x grant.Extension) client.Extension {
	return client.Extension{
		Round: x.Number, Status: string(x.Status), Requester: x.Requester, Minutes: x.Minutes, Reason: x.Reason, Method: x.Caller.Method, ClientIP: x.Caller.ClientIP,
		RequestedAt: x.Requested.At, AlertDeadline: x.Deadline, Alerts: alerts(x.Round, x.Status == grant.ExtensionDenied, x.Decided.At),
		ExtendsFrom: x.From, DecidedAt: optional(x.Decided.At), DeniedReason: x.Denial.Reason, WithdrawnAt: optional(x.Withdrawn.At),
	}
}

// ExtendedUntil returns the expiry that x asks for.
func ExtendedUntil(x client.Extension) time.Time {
	return x.ExtendsFrom.Add(time.Duration(x.Minutes) * time.Minute)
}

// WasGranted reports whether x moved the expiry, even if it was withdrawn later.
func WasGranted(x client.Extension) bool {
	return grant.Extension{Status: grant.ExtensionStatus(x.Status)}.WasGranted()
}

// AddedMinutes returns the sum of the extensions that are in force.
func AddedMinutes(s client.Session) (minutes int) {
	for _, x := range s.Extensions {
		if x.Status == string(grant.ExtensionGranted) {
			minutes += x.Minutes
		}
	}
	return minutes
}

// Involves reports whether user requested, holds or extended s.
func Involves(s client.Session, user string) bool {
	return user == s.Requester || user == s.Grantee ||
		slices.ContainsFunc(s.Extensions, func(x client.Extension) bool { return x.Requester == user && WasGranted(x) })
}

// Offer returns the part of an offer that is the same for every caller.
func Offer(s grant.Session) client.ExtensionOffer {
	return client.ExtensionOffer{
		UsedFrom: s.Reach.ClientIPs, UsedFromIncomplete: !s.TracksAllUses() || len(s.Reach.ClientIPs) >= grant.MaxClientIPs, LatestExpiry: optional(s.LatestExpiry()),
	}
}

// UsedFrom lists the addresses from which a grant has been used.
func UsedFrom(offer client.ExtensionOffer) string {
	list := strings.Join(offer.UsedFrom, ", ")
	switch {
	case list == "" && offer.UsedFromIncomplete:
		return "no address that is known"
	case list == "":
		return "no address so far"
	case offer.UsedFromIncomplete:
		return list + ", and possibly others"
	}
	return list
}

// Destination names a target and its host.
func Destination(d events.Destination) string {
	if d.Target == "" || d.Host == "" || d.Host == d.Target {
		return text.Line(max(d.Target, d.Host), 80)
	}
	return fmt.Sprintf("%s (%s)", d.Target, text.Line(d.Host, 80))
}

// ClaimWarning says what a claim will cut, given a session's recordings. Web requests have none, so there may be more.
func ClaimWarning(recordings []client.Recording) string {
	connections, targets := map[string]bool{}, []string{}
	for _, r := range recordings {
		if r.EndedAt == nil {
			connections[r.ConnectionID], targets = true, append(targets, r.Target)
		}
	}
	const warning = "A new token stops the current one. That closes every connection which uses it, rolls back their open transactions, and stops their commands."
	if len(connections) == 0 {
		return warning
	}
	slices.Sort(targets)
	return fmt.Sprintf("%s Open now: %s to %s.", warning, text.Plural(len(connections), "connection"), text.Line(strings.Join(slices.Compact(targets), ", "), 200))
}
