package cli

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"strings"
	"time"
	"unicode"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/rivo/uniseg"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/view"
)

// Local writes a time in the reader's zone, and names the zone.
func Local(t time.Time) string { return t.Local().Format("2006-01-02 15:04:05 MST") }

// Output is where a command's result goes, and in which form.
type Output struct {
	io.Writer
	JSON bool
}

// Print writes v as JSON if that was asked for, and otherwise calls forPeople.
func Print[T any](out Output, v T, forPeople func()) error {
	if out.JSON {
		return printJSON(out, v)
	}
	forPeople()
	return nil
}

// PrintToken writes the token alone, so that a shell can capture it.
func PrintToken(out Output, access client.Access) error {
	return Print(out, access, func() {
		if access.Token != "" {
			fmt.Fprintln(out, text.Visible(access.Token))
		}
	})
}

// printJSON writes v indented. It also escapes the control characters that JSON allows and a terminal obeys.
func printJSON[T any](w io.Writer, v T) error {
	content, err := json.Marshal(v, jsontext.WithIndent("  "), jsontext.AllowInvalidUTF8(true))
	if err != nil {
		return err
	}
	var b strings.Builder
	for _, r := range string(content) {
		if r >= unicode.MaxASCII && unicode.In(r, unicode.Cc, unicode.Bidi_Control) {
			fmt.Fprintf(&b, `\u%04x`, r)
		} else {
			b.WriteRune(r)
		}
	}
	_, err = fmt.Fprintln(w, b.String())
	return err
}

// PrintTable aligns rows by the width that they take on a terminal, with each cell made harmless.
func PrintTable(w io.Writer, indent string, rows [][]string) {
	var widths []int
	for _, row := range rows {
		for i := range row {
			if row[i] = text.Line(row[i], 2100); i == len(widths) {
				widths = append(widths, 0)
			}
			widths[i] = max(widths[i], uniseg.StringWidth(row[i]))
		}
	}
	for _, row := range rows {
		line := indent
		for i, cell := range row {
			line += cell + strings.Repeat(" ", widths[i]-uniseg.StringWidth(cell)+2)
		}
		fmt.Fprintln(w, strings.TrimRight(line, " "))
	}
}

// PrintSessions writes a line for each session.
func PrintSessions(w io.Writer, sessions []client.Session) {
	rows := [][]string{{"SESSION", "STATUS", "GRANTEE", "SCOPE", "REQUESTED", "INCIDENT", "REASON"}}
	for _, s := range sessions {
		rows = append(rows, []string{s.SessionID, s.Status, s.Grantee, s.Scope, Local(s.RequestedAt), text.Line(s.IncidentRef, 24), text.Line(s.Reason, 48)})
	}
	PrintTable(w, "", rows)
}

// PrintSession writes one session with its timeline.
func PrintSession(w io.Writer, s client.Session, history []client.Event) {
	printFacts(w, s)
	printTimeline(w, s, history)
}

func reviewWords(s client.Session) string {
	if s.ReviewOutcome == client.ReviewConcern {
		return s.ReviewedBy + " raised a CONCERN: " + text.Line(s.ReviewNotes, 300)
	}
	return "by " + s.ReviewedBy
}

func printFacts(w io.Writer, s client.Session) {
	rows := [][]string{{"Session", s.SessionID}, {"Status", s.Status}, {"Requester", s.Requester}, {"Grantee", s.Grantee}, {"Scope", s.Scope}, {"Incident", s.IncidentRef}}
	if len(s.Opens) > 0 {
		rows = append(rows, []string{"Opens", strings.Join(s.Opens, ", ")})
	}
	if s.Renews != "" {
		rows = append(rows, []string{"Renews", s.Renews})
	}
	if s.RenewedBy != "" {
		rows = append(rows, []string{"Renewed by", s.RenewedBy})
	}
	if s.AskID != "" {
		rows = append(rows, []string{"Approved by", cmp.Or(s.ApprovedBy, "NOBODY: its asker went on alone")})
	}
	if s.Status == "active" {
		rows = append(rows, []string{"Expires", Local(*s.ExpiresAt)})
	}
	if s.ReviewDueAt != nil && s.ReviewedAt == nil {
		rows = append(rows, []string{"Review by", Local(*s.ReviewDueAt)})
	}
	if s.ReviewedAt != nil {
		rows = append(rows, []string{"Review", reviewWords(s)})
	}
	PrintTable(w, "", rows)
	fmt.Fprintf(w, "\nReason\n  │ %s\n", strings.ReplaceAll(text.Visible(s.Reason), "\n", "\n  │ "))
}

func printTimeline(w io.Writer, s client.Session, history []client.Event) {
	fmt.Fprint(w, "\nTimeline\n")
	var rows [][]string
	for _, e := range view.Timeline(s, history) {
		rows = append(rows, []string{Local(e.At), e.What, e.Detail})
	}
	PrintTable(w, "  ", rows)
}

// PrintUses writes a line for each use. It cuts no path, whose target may be at its end. If it folds, discovery is only counted.
func PrintUses(w io.Writer, noun string, uses []client.Use, folds bool) {
	fmt.Fprintf(w, "\n%s\n", text.Plural(len(uses), noun))
	folded := 0
	for _, u := range uses {
		if folds && view.IsFolded(u) {
			folded++
			continue
		}
		words := view.Action(u) + " from " + u.ClientIP
		if u.Target != "" {
			words = u.Target + ": " + view.Action(u) + strings.TrimSuffix(" → "+view.Result(view.Typed(u)), " → ")
		}
		fmt.Fprintf(w, "  %s  %-13s  %s\n", Local(u.At), text.Line(u.Outcome, 40), text.Line(words, math.MaxInt))
	}
	if folded > 0 {
		fmt.Fprintf(w, "  and %s, which --json lists\n", text.Plural(folded, "discovery call"))
	}
}

// PrintMoment writes the sessions as they stood at a time, those with access first.
func PrintMoment(w io.Writer, at time.Time, sessions []client.Session) {
	var active, others []client.Session
	for _, s := range sessions {
		if s.Status == "active" {
			active = append(active, s)
		} else {
			others = append(others, s)
		}
	}
	fmt.Fprintf(w, "At %s: %s active, of %s until then.\n\n", Local(at), text.Plural(len(active), "grant"), text.Plural(len(sessions), "session"))
	PrintSessions(w, append(active, others...))
}
