package grant

import (
	"slices"
	"strings"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
)

// Review closes s on behalf of who.
func (p Policy) Review(s Session, who Identity, notes string, outcome events.ReviewOutcome, now time.Time) (events.Data, error) {
	if !who.In(p.Reviewers) {
		return nil, p.WhyNotReview()
	}
	if who.User == s.ApprovedBy() { // whatever allow_self_review says
		return nil, refusal.New(refusal.Forbidden, "you cannot review a session that you approved")
	}
	notes, err := Note("review_notes", notes)
	if err != nil {
		return nil, err
	}
	if outcome != "" && outcome != events.ReviewOK && outcome != events.ReviewConcern {
		return nil, refusal.Field("review_outcome", "must be %s or %s", events.ReviewOK, events.ReviewConcern)
	}
	if err := s.checkReview(who.User, p.AllowSelfReview, now); err != nil {
		return nil, err
	}
	return events.GrantReviewed{Notes: notes, AllowSelfReview: p.AllowSelfReview, Outcome: outcome}, nil
}

// WhyNotReview is the refusal for someone who is not a reviewer.
func (p Policy) WhyNotReview() error {
	return refusal.New(refusal.Forbidden, "reviewing requires one of the groups %s", strings.Join(p.Reviewers, ", "))
}

func (s Session) checkReview(user string, allowSelf bool, now time.Time) error {
	switch {
	case s.Involves(user) && !allowSelf:
		return refusal.New(refusal.Forbidden, "a session must be reviewed by someone who is neither its requester nor its grantee, and who did not extend it")
	case s.Reviewed.Happened():
		return refusal.New(refusal.Conflict, "the session was reviewed already, by %s", s.ReviewedBy)
	case !s.At(now).AwaitsReview():
		return refusal.New(refusal.Conflict, "the session is %s; only an expired or revoked one is reviewed", s.Status)
	}
	return nil
}

// Involves reports whether user requested, holds or extended s.
func (s Session) Involves(user string) bool {
	return user == s.Requester || user == s.Grantee ||
		slices.ContainsFunc(s.Extensions, func(x Extension) bool { return x.Requester == user && x.WasGranted() })
}

// AwaitsReview reports whether s has ended and nobody has reviewed it.
func (s Session) AwaitsReview() bool {
	return (s.Status == Expired || s.Status == Revoked) && !s.Reviewed.Happened()
}

// ReviewDue returns when the review of an ended session becomes overdue.
func (s Session) ReviewDue() time.Time { return s.Ended.At.Add(s.ReviewWithin) }

// Remind returns the reminder that s is due, or nil.
func (s Session) Remind(now time.Time) events.Data {
	s = s.At(now)
	if !s.AwaitsReview() || s.Reminded || now.Before(s.ReviewDue()) {
		return nil
	}
	return events.ReviewOverdue{}
}

// IsConcern reports whether d is a review that raises a concern.
func IsConcern(d events.Data) bool {
	review, _ := d.(events.GrantReviewed)
	return review.Outcome == events.ReviewConcern
}
