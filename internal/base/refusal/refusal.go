// Package refusal names the ways in which a call can be turned down.
// Rules return a refusal; the HTTP layer alone picks its status.
package refusal

import (
	"errors"
	"fmt"
)

// A Code is the stable name of a refusal.
type Code string

// The codes. docs/reference/api.md says when each is given.
const (
	Malformed         Code = "malformed"
	Unauthenticated   Code = "unauthenticated"
	Forbidden         Code = "forbidden"
	NotFound          Code = "not_found"
	Conflict          Code = "conflict"
	TooLarge          Code = "too_large"
	Invalid           Code = "invalid"
	RateLimited       Code = "rate_limited"
	Unavailable       Code = "unavailable"
	StepUpRequired    Code = "step_up_required"
	StepUpFailed      Code = "step_up_failed"
	StepUpUsed        Code = "step_up_used"
	PasskeyRequired   Code = "passkey_required"
	MFARequired       Code = "mfa_required"
	ApprovalRequired  Code = "approval_required"
	AlertNotDelivered Code = "alert_not_delivered"

	TokenRequired Code = "token_required"
	TokenInvalid  Code = "token_invalid"
	GrantExpired  Code = "grant_expired"
	GrantRevoked  Code = "grant_revoked"
	WrongScope    Code = "wrong_scope"
	WrongHolder   Code = "wrong_holder"
	Unrecordable  Code = "unrecordable"
	RecordLimit   Code = "record_limit"

	BadGateway     Code = "bad_gateway"
	GatewayTimeout Code = "gateway_timeout"
)

// An Error is a refusal whose detail is fit to show to the caller.
type Error struct {
	Code   Code
	Detail string
	Field  string
	// Cause is logged, never shown.
	Cause error
}

func (e *Error) Error() string { return e.Detail }
func (e *Error) Unwrap() error { return e.Cause }

// New returns a refusal. The detail should say what to do.
func New(code Code, format string, args ...any) error {
	return &Error{Code: code, Detail: fmt.Sprintf(format, args...)}
}

// Field refuses the value of one field, and starts the detail with its name.
func Field(name, format string, args ...any) error {
	return &Error{Code: Invalid, Field: name, Detail: name + " " + fmt.Sprintf(format, args...)}
}

// Down refuses because something that the call depends on cannot be reached.
func Down(what string, cause error) error {
	return &Error{Code: Unavailable, Detail: what + " is unavailable; try again shortly", Cause: cause}
}

// LogDown refuses because the log cannot be reached.
func LogDown(cause error) error { return Down("the event log (NATS)", cause) }

// CodeOf returns the code of the refusal in err, or "" if there is none.
func CodeOf(err error) Code {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Code
	}
	return ""
}
