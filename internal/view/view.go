// Package view shows the state as the API, the tables and people see it, so that they all agree.
package view

import (
	"fmt"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
)

// Session returns s as the API, the tables and a replay all show it.
func Session(s grant.Session) client.Session {
	v := client.Session{
		SessionID: s.ID, Status: string(s.Status), Requester: s.Requester, Grantee: s.Grantee,
		Scope: s.Scope, Covers: s.Covers, Roles: s.Roles, TTLMinutes: s.TTLMinutes,
		Reason: s.Reason, IncidentRef: s.IncidentRef, Renews: s.Renews, Method: s.Caller.Method, ClientIP: s.Caller.ClientIP,
		RenewedBy: s.RenewedBy, AskID: s.AskID, ApprovedBy: s.ApprovedBy(), RequestedAt: s.Requested.At, AlertDeadline: s.Deadline,
		IssuedAt: optional(s.Issued.At), ExpiresAt: optional(s.ExpiresAt), EndedAt: optional(s.Ended.At),
		DeniedReason: s.Denial.Reason, RevokedBy: s.RevokedBy, RevokeReason: s.RevokeReason,
		ReviewedAt: optional(s.Reviewed.At), ReviewedBy: s.ReviewedBy, ReviewNotes: s.ReviewNotes, ReviewOutcome: string(s.ReviewOutcome),
		Opens: s.Targets, Alerts: alerts(s.Round, s.Status == grant.Denied, s.Ended.At),
	}
	v.EndedByHolder = IsEndedByHolder(v)
	if s.Status == grant.Expired || s.Status == grant.Revoked {
		v.ReviewDueAt = new(s.ReviewDue())
	}
	for _, x := range s.Extensions {
		v.Extensions = append(v.Extensions, Extension(x))
	}
	return v
}

// IsEndedByHolder reports whether s was revoked by its own grantee.
func IsEndedByHolder(s client.Session) bool {
	return s.Status == string(grant.Revoked) && s.RevokedBy == s.Grantee
}

// IsCutOff reports whether someone other than its grantee revoked s after it was issued.
func IsCutOff(s client.Session) bool {
	return s.Status == string(grant.Revoked) && s.IssuedAt != nil && !IsEndedByHolder(s)
}

// Status is a session's status for people. It tells a grant that its grantee finished from one that was cut off.
func Status(s client.Session) string {
	switch {
	case IsCutOff(s):
		return "cut off by " + s.RevokedBy
	case IsEndedByHolder(s) && s.IssuedAt != nil:
		return "finished by the grantee"
	}
	return s.Status
}

func alerts(r grant.Round, isDenied bool, decidedAt time.Time) (list []client.Alert) {
	for _, a := range r.Alerts {
		if isDenied && !a.Delivered() && a.Error == "" && !decidedAt.Before(r.Deadline) {
			a.Error = grant.NoAnswer
		}
		list = append(list, client.Alert{Channel: a.Channel, DeliveredAt: optional(a.DeliveredAt), MessageID: a.MessageID, Error: a.Error})
	}
	return list
}

// Standing says in one line how a session has ended, and whether its grantee has others. It holds names as they are.
func Standing(st *grant.State, s grant.Session, now time.Time) string {
	if left := len(st.LiveSessionsOf(s.Grantee, now)); left > 0 {
		return fmt.Sprintf("%s ⚠️ At %s, %s still held %s.", ending(s), now.Format("15:04:05 UTC"), s.Grantee, text.Plural(left, "other grant"))
	}
	return ending(s)
}

func ending(s grant.Session) string {
	at := s.Ended.At.UTC().Format("15:04:05 UTC")
	switch s.Status {
	case grant.Revoked:
		return "✅ Revoked by " + s.RevokedBy + " at " + at + "."
	case grant.Denied:
		return "✅ Denied at " + at + ": no access was granted."
	}
	return "✅ Expired at " + at + "."
}

// Passkey returns one of p's passkeys as the API shows it.
func Passkey(p grant.Person, k grant.Passkey) client.Passkey {
	return client.Passkey{
		ID: k.CredentialID, User: p.Name, Name: k.Name, Synced: k.BackedUp, EnrolledAt: k.Enrolled.At, LastUsedAt: optional(k.LastUsedAt),
	}
}

// Credential returns p's password as the API shows it.
func Credential(p grant.Person, now time.Time) client.Credential {
	c := client.Credential{ActorID: p.Name, Groups: p.Password.Groups, SetAt: p.Password.Set.At, SetBy: p.Password.SetBy}
	if now.Before(p.Password.LockedUntil) {
		c.LockedUntil = &p.Password.LockedUntil
	}
	return c
}

// Event returns an event as the API shows it.
func Event(e events.Event) (client.Event, error) {
	data, err := json.Marshal(e.Data)
	return client.Event{Seq: e.Seq, Type: events.TypeOf(e.Data), At: e.At, Actor: e.Actor, Data: data}, err
}

func optional(t time.Time) *time.Time {
	if t.IsZero() {
		return nil
	}
	return &t
}
