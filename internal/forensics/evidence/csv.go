package evidence

import (
	"encoding/csv"
	"fmt"
	"io"
	"strings"
	"time"
	"unicode"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/view/summary"
)

// A table is a CSV file that is safe to open in a spreadsheet.
type table struct{ *csv.Writer }

func newTable(w io.Writer, header string) table {
	_, _ = io.WriteString(w, "\uFEFF") // without it Excel reads UTF-8 as a code page; a failure comes again at close
	t := table{csv.NewWriter(w)}
	t.row(strings.Fields(header)...)
	return t
}

func (t table) row(cells ...string) {
	for i, cell := range cells {
		cells[i] = text.Visible(cell)
		// A cell that starts with one of these is run as a formula. The apostrophe keeps it text.
		if start := []rune(strings.TrimLeftFunc(cells[i], unicode.IsSpace) + " ")[0]; strings.ContainsRune("=+-@＝＋－＠", start) {
			cells[i] = "'" + cells[i]
		}
	}
	_ = t.Write(cells) // a failure comes again at close
}

func (t table) close() error {
	t.Flush()
	return t.Error()
}

func stamp(t *time.Time) string {
	if t == nil {
		return ""
	}
	return t.UTC().Format(time.RFC3339Nano)
}

func (r report) writeSessions(w io.Writer) error {
	t := newTable(w, `session_id status requester grantee scope incident_ref reason renews method client_ip requested_at receipts
		issued_at expires_at ended_at denied_reason revoked_by revoke_reason allowed_uses refused_uses reviewed_at reviewed_by review_notes
		roles receipts_required later_uses_unknown ask_id approved_by opens extended_minutes extensions review_outcome ended_by_holder changes flags`)
	for _, s := range r.Sessions {
		var receipts []string
		for _, a := range s.Alerts {
			if a.DeliveredAt != nil {
				receipts = append(receipts, a.Channel+" "+a.MessageID+" at "+stamp(a.DeliveredAt))
			}
		}
		var extensions []string
		for _, x := range s.Extensions {
			extensions = append(extensions, fmt.Sprintf("%s: %d min, requested by %s at %s: %s", x.Status, x.Minutes, x.Requester, stamp(&x.RequestedAt), x.Reason))
		}
		t.row(s.SessionID, s.Status, s.Requester, s.Grantee, s.Scope, s.IncidentRef, s.Reason, s.Renews, s.Method, s.ClientIP, stamp(&s.RequestedAt),
			strings.Join(receipts, "\n"), stamp(s.IssuedAt), stamp(s.ExpiresAt), stamp(s.EndedAt), s.DeniedReason, s.RevokedBy, s.RevokeReason,
			fmt.Sprint(s.Allowed), fmt.Sprint(s.Refused), stamp(s.ReviewedAt), s.ReviewedBy, s.ReviewNotes,
			strings.Join(s.Roles, ", "), fmt.Sprint(s.Policy.ReceiptsRequired), fmt.Sprint(s.UsesUnknown), s.AskID, s.ApprovedBy,
			strings.Join(s.Opens, ", "), fmt.Sprint(s.AddedMinutes()), strings.Join(extensions, "\n"),
			s.ReviewOutcome, fmt.Sprint(s.EndedByHolder), inWords(s.Summary.Changes), inWords(s.Summary.Flags))
	}
	return t.close()
}

func inWords(lines []client.SummaryLine) string {
	var words []string
	for _, l := range lines {
		words = append(words, text.Line(summary.Words(l), 300)) // so that a hundred fit in a spreadsheet's cell
	}
	return strings.Join(words, "\n")
}

func writeChanges(w io.Writer, changes []change) error {
	t := newTable(w, "seq at type user actor detail")
	for _, c := range changes {
		t.row(fmt.Sprint(c.Seq), stamp(&c.At), c.Type, c.User, c.Actor, c.Detail)
	}
	return t.close()
}
