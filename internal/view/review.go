package view

import (
	"slices"

	"github.com/breakglass/breakglass/client"
)

// WhyNotReview says why the API would refuse a review of s by this person, or returns "".
func WhyNotReview(s client.Session, me client.Me) string {
	switch can := func(permission string) bool { return slices.Contains(me.Permissions, permission) }; {
	case s.ReviewedAt != nil:
		return "it has been reviewed"
	case s.ReviewDueAt == nil:
		return "it is " + s.Status
	case !can("sessions.review"):
		return "you are not a reviewer"
	case me.User == s.ApprovedBy:
		return "you approved it"
	case Involves(s, me.User) && !can("sessions.review_own"):
		return "you requested, held or extended it"
	}
	return ""
}

// ReviewStatus says in a word or two where the review of s stands. It returns "" if none is due.
func ReviewStatus(s client.Session) string {
	switch {
	case s.ReviewOutcome == client.ReviewConcern:
		return "concern"
	case s.ReviewedAt != nil:
		return "reviewed"
	case s.ReviewDueAt != nil:
		return "waiting"
	}
	return ""
}
