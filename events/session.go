package events

import "time"

// Terms are a request as it will be granted: what the passkey signs and ops is told.
type Terms struct {
	Grantee     string   `json:"grantee"`
	Scope       string   `json:"scope"`
	Covers      []string `json:"covers"`
	Roles       []string `json:"roles"`
	TTLMinutes  int      `json:"ttl_minutes"`
	IncidentRef string   `json:"incident_ref"`
	Reason      string   `json:"reason"`
	Renews      string   `json:"renews,omitempty"`
}

// A Caller says how an event's actor was signed in, and from where.
type Caller struct {
	Method   string   `json:"method"`
	Groups   []string `json:"groups"`
	ClientIP string   `json:"client_ip"`
}

// An AlertPolicy says which receipts a request needs, and by when.
type AlertPolicy struct {
	Channels []string  `json:"channels"`
	Required int       `json:"required"`
	Deadline time.Time `json:"deadline"`
}

// GrantRequested opens a session. It carries the policy that was applied to it,
// so that a changed setting cannot rewrite history.
type GrantRequested struct {
	data
	Terms
	Caller              Caller      `json:"caller"`
	Alerts              AlertPolicy `json:"alerts"`
	ReviewWithinSeconds int64       `json:"review_within_seconds"`
	// TokenHash is absent when the grantee is someone else, who must claim.
	TokenHash string `json:"token_hash,omitempty"`
	StepUp    StepUp `json:"step_up"`
	// AskID names the grantee's ask that this answers, in a scope that takes a second person.
	AskID string `json:"ask_id,omitempty"`
	// Opens names the targets that the scope opened at the time.
	Opens []string `json:"opens,omitempty"`
	// MaxMinutes is how long extensions could make the grant, by the policy of the time. It is 0 if they were not allowed.
	MaxMinutes int `json:"max_minutes,omitzero"`
}

// AlertDelivered is a receipt: the provider accepted the alert.
type AlertDelivered struct {
	data
	Channel   string `json:"channel"`
	MessageID string `json:"message_id"`
	Detail    string `json:"detail,omitempty"`
	// OwnID means that the provider gives no ids, and accepted ours.
	OwnID bool `json:"own_id,omitzero"`
	// LiveAccount is an HMAC of the provider's account. The first receipts from an account that was seen to deliver have it.
	LiveAccount string `json:"live_account,omitempty"`
	// Round is that of the extension whose alert it was, or 0 for the request's.
	Round int `json:"round,omitzero"`
}

// AlertFailed records why a channel has not accepted the alert.
type AlertFailed struct {
	data
	Channel string `json:"channel"`
	Error   string `json:"error"`
	// Final means that the alerter has stopped trying.
	Final bool `json:"final"`
	// Permanent means that the provider refused in a way that only a person can mend.
	Permanent bool `json:"permanent,omitzero"`
	// Round is as in [AlertDelivered].
	Round int `json:"round,omitzero"`
}

// GrantIssued is the verdict that opens access.
type GrantIssued struct {
	data
	ExpiresAt time.Time `json:"expires_at"`
}

// GrantDenied is the other verdict.
type GrantDenied struct {
	data
	Code   string `json:"code"`
	Reason string `json:"reason"`
}

// GrantClaimed gives the grantee a token, in place of any earlier one.
type GrantClaimed struct {
	data
	Caller    Caller `json:"caller"`
	TokenHash string `json:"token_hash"`
	StepUp    StepUp `json:"step_up"`
}

// GrantRevoked ends a grant early, or withdraws a request that has no verdict yet.
type GrantRevoked struct {
	data
	Reason string `json:"reason"`
}

// GrantExpired notes that a grant ran out. The grant ends on time with or without it.
type GrantExpired struct{ data }

// GrantReviewed closes an ended session.
type GrantReviewed struct {
	data
	Notes           string `json:"notes"`
	AllowSelfReview bool   `json:"allow_self_review"`
	// Outcome is missing if the reviewer gave none, as none could in older releases.
	Outcome ReviewOutcome `json:"outcome,omitzero"`
}

// A ReviewOutcome is a reviewer's judgement of a session.
type ReviewOutcome string

// The outcomes of a review.
const (
	ReviewOK      ReviewOutcome = "ok"
	ReviewConcern ReviewOutcome = "concern"
)

// ReviewOverdue is the one reminder of a review that has not come in time.
type ReviewOverdue struct{ data }

// NoticeSent marks that a channel accepted the follow-up about an earlier event on the subject.
type NoticeSent struct {
	data
	About     string `json:"about"`
	Channel   string `json:"channel"`
	MessageID string `json:"message_id"`
	// Last means that no other channel is owed this follow-up, but for those in [ChannelsListed].
	Last bool `json:"last"`
	// LiveAccount is as in [AlertDelivered].
	LiveAccount string `json:"live_account,omitempty"`
}
