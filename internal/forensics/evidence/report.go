package evidence

import (
	"fmt"
	"slices"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/forensics/audit"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
	"github.com/breakglass/breakglass/internal/view/summary"
)

type report struct {
	Scope
	Installation string                  `json:"installation"`
	MadeAt       time.Time               `json:"made_at"`
	Messages     uint64                  `json:"messages_in_log"`
	Faults       []audit.Finding         `json:"faults_in_log"`
	Restores     []audit.Restore         `json:"restores"`
	Acknowledged []audit.Acknowledgement `json:"acknowledged_damage"`
	Passkeys     []passkey               `json:"passkeys"`
	Sessions     []session               `json:"sessions"`
	Asks         []client.Ask            `json:"asks,omitempty"`
	SignIns      []change                `json:"fallback_sign_ins"`
	Changes      []change                `json:"credential_changes"`
	Config       *configReport           `json:"config,omitzero"`
}

type session struct {
	client.Session
	Allowed int            `json:"allowed_uses"`
	Refused int            `json:"refused_uses"`
	Tally   view.Tally     `json:"tally"`
	Uses    []client.Use   `json:"first_uses"`
	Summary sessionSummary `json:"summary"`
	builder summary.Builder
	// UsesUnknown means that the log was restored or damaged while the grant stood.
	UsesUnknown bool         `json:"later_uses_unknown"`
	Policy      policy       `json:"policy"`
	Timeline    []view.Entry `json:"-"`
	// Recordings names the bundle's files that hold them, if they were asked for.
	Recordings []string `json:"recordings,omitempty"`
}

// A sessionSummary is the part of a [client.Summary] that the rest of the report does not repeat.
type sessionSummary struct {
	Changes []client.SummaryLine `json:"changes"`
	Reads   []client.SummaryLine `json:"reads"`
	Flags   []client.SummaryLine `json:"flags"`
	Caveats []string             `json:"caveats,omitempty"`
}

func summaryOf(s client.Summary) sessionSummary {
	return sessionSummary{s.Changes, s.Reads, s.Flags, s.Caveats}
}

// HasConcern reports whether its reviewer raised a concern.
func (s session) HasConcern() bool { return s.ReviewOutcome == client.ReviewConcern }

// Unreviewed reports whether s is a grant that nobody has reviewed yet.
func (s session) Unreviewed() bool { return s.ReviewedAt == nil && s.Status != string(grant.Denied) }

// A change is something that happened to a person.
type change struct {
	Seq    uint64    `json:"seq"`
	At     time.Time `json:"at"`
	Type   string    `json:"type"`
	User   string    `json:"user"`
	Actor  string    `json:"actor"`
	Detail string    `json:"detail"`
	// Words say what Type does, for people.
	Words string `json:"-"`
}

// A policy is what the api applied to one request.
type policy struct {
	ReceiptsRequired    int `json:"receipts_required"`
	AlertWithinSeconds  int `json:"alert_within_seconds"`
	ReviewWithinSeconds int `json:"review_within_seconds"`
}

// ReviewWithin is in words.
func (p policy) ReviewWithin() string {
	return text.Span(time.Duration(p.ReviewWithinSeconds) * time.Second)
}

// A passkey is one that someone held in the period.
type passkey struct {
	User       string     `json:"user"`
	Name       string     `json:"name"`
	EnrolledAt time.Time  `json:"enrolled_at"`
	RemovedAt  *time.Time `json:"removed_at"`
	// InvitedBy is empty for an invite from the host. ApprovedBy names the passkey between that invite and this one, if any.
	InvitedBy  string `json:"invited_by"`
	ApprovedBy string `json:"approved_by_passkey,omitempty"`
}

// An exception is one kind of thing that an auditor looks at first.
type exception struct {
	Title string
	Cases []link
}

type link struct{ Anchor, Label string }

// Exceptions lists every kind, since that there was none of one is a finding too.
func (r report) Exceptions() []exception {
	sessions := func(title string, is func(session) bool) exception {
		e := exception{Title: title}
		for _, s := range r.Sessions {
			if is(s) {
				e.Cases = append(e.Cases, link{s.SessionID, s.IncidentRef + " (" + s.Grantee + ")"})
			}
		}
		return e
	}
	signIns, restores := exception{Title: "Fallback sign-ins"}, exception{Title: "Restores from a backup"}
	damage, faults := exception{Title: "Acknowledged damage"}, exception{Title: "Faults in the log"}
	for _, c := range r.SignIns {
		signIns.Cases = append(signIns.Cases, link{fmt.Sprint("seq-", c.Seq), c.User})
	}
	for _, restore := range r.Restores {
		restores.Cases = append(restores.Cases, link{fmt.Sprint("seq-", restore.Seq), restore.At.Format(time.DateOnly)})
	}
	for _, a := range r.Acknowledged {
		damage.Cases = append(damage.Cases, link{fmt.Sprint("seq-", a.Seq), a.At.Format(time.DateOnly)})
	}
	for i := range r.Faults {
		faults.Cases = append(faults.Cases, link{fmt.Sprint("fault-", i), fmt.Sprint("fault ", i+1)})
	}
	exceptions := []exception{
		sessions("Reviewed with a concern", session.HasConcern),
		sessions("Cut off by someone other than its grantee", func(s session) bool { return view.IsCutOff(s.Session) }),
		sessions("Not reviewed", session.Unreviewed),
		sessions("Review overdue", func(s session) bool { return s.Unreviewed() && s.dueBy(r.MadeAt) }),
		sessions("Reviewed late", func(s session) bool { return s.ReviewedAt != nil && s.dueBy(*s.ReviewedAt) }),
		sessions("Reviewed by its own requester or grantee, or by someone who extended it", session.SelfReviewed),
		sessions("Granted with fewer receipts than channels", session.MissedReceipts),
		sessions("Taken alone, in a scope that requires approval", session.WentAlone),
		signIns, restores, damage, faults,
	}
	if r.Config != nil {
		exceptions = append(exceptions, sessions("Granted under a change of the config that was undone or replaced within a day", r.Config.wasUndoneAfter))
	}
	return exceptions
}

func (s session) dueBy(t time.Time) bool { return s.ReviewDueAt != nil && !t.Before(*s.ReviewDueAt) }

// SelfReviewed reports whether the reviewer had a part in s.
func (s session) SelfReviewed() bool {
	return s.ReviewedAt != nil && view.Involves(s.Session, s.ReviewedBy)
}

// WentAlone reports whether s was granted on an ask that nobody approved.
func (s session) WentAlone() bool { return s.AskID != "" && s.ApprovedBy == "" && s.IssuedAt != nil }

// MissedReceipts reports whether s was granted or extended though some channel never accepted that alert in time.
func (s session) MissedReceipts() bool {
	missed := func(a client.Alert) bool { return a.DeliveredAt == nil }
	return (s.IssuedAt != nil && slices.ContainsFunc(s.Alerts, missed)) ||
		slices.ContainsFunc(s.Extensions, func(x client.Extension) bool { return view.WasGranted(x) && slices.ContainsFunc(x.Alerts, missed) })
}

// AddedMinutes is the sum of the extensions that are in force.
func (s session) AddedMinutes() int { return view.AddedMinutes(s.Session) }
